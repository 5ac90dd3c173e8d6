"""One module for each command, which only reads its flags, calls and prints."""
