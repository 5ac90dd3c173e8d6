"""Finding M dz/dt = f(z, u) and the outputs in Modelica equations."""
