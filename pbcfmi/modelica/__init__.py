"""Compiles a Modelica model into an FMU, by OpenModelica or by the built-in exporter."""
