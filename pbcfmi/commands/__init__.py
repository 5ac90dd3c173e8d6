"""The commands, as functions. Only these know all the other packages."""
