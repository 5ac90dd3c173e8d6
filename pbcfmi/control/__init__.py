"""Control laws, the blocks that sample them, and the slaves that run those."""
