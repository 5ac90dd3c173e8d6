"""The built-in exporter: rumoca flattens, SymPy solves, Zig compiles."""
