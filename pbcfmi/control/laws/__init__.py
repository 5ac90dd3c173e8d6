"""The control laws. The fields of each are the keys of a scenario's [controller] table."""
