"""Reads a SPICE netlist or an LTspice schematic, and writes its averaged and its switched model.

text ─ spice ─► parts ─ stage ─► network ─ conduction, tableau ─► averaged Modelica
                   └── drives ─► gates ────────────────────────► switched FMU
"""

SUFFIXES = (".cir", ".net", ".asc", ".sp", ".spice", ".ckt")
