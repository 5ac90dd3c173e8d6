"""The stages `build` and `design`, which turn a parsed scenario into a test bench."""
