"""`pbcfmi new FILE`: a whole scenario for a netlist, a schematic or a Modelica model."""
