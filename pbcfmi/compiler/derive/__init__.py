"""Finding the port-Hamiltonian form in Modelica equations."""
