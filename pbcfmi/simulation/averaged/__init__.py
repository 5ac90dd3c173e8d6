"""The averaged solution: the Python model under the continuous law.

It shares no stepping code with the sampled controller or the FMU, so comparing them checks both.
"""
