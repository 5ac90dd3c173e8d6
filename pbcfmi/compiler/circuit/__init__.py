"""From a SPICE netlist or an LTspice schematic to an averaged model, and to a switched one.

text ─ cards ─► parts ─ stage ─► network ─ conduction, tableau ─► averaged Modelica
                   └─── gates ─► timing ───────────────────────► switched FMU
"""

SUFFIXES = (".cir", ".net", ".asc", ".sp", ".spice", ".ckt")
