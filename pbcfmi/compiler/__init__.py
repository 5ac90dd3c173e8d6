"""From Modelica to an FMU: OpenModelica or the built-in exporter, behind one cache."""
