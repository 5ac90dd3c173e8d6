"""Finding M dz/dt = f(z, u) and the outputs in Modelica equations."""

BRING_THE_GATE_OUT = (
    "Bring the gate out: declare `input Boolean gate`, use it in place of the comparison with the "
    "carrier, and name it in plant.controls."
)
