"""The blocks of a sampled controller.

A block is NumPy code with typed settings and a typed state. That one source runs on floats in a
debugger, and on symbols for the compiled step, the linearisation and the exported C.
"""
