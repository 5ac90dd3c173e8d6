"""The whole controller in continuous time, for the averaged solution and for steady states.

It shares no stepping code with the sampled controller, so comparing the two checks both.
"""
