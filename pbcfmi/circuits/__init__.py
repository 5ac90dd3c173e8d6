"""Reads a SPICE netlist or an LTspice schematic, and writes its averaged and its switched model.

text ─ cards ─► parts ─ stage ─► network ─ conduction, tableau ─► averaged Modelica
                   └─── gates ─► timing ───────────────────────► switched FMU
"""

SUFFIXES = (".cir", ".net", ".asc", ".sp", ".spice", ".ckt")
