"""The whole controller in continuous time, for the averaged solution and for its poles.

It shares no stepping code with the sampled controller, so comparing the two checks both.
"""
