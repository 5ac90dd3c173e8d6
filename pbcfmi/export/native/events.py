"""A schedule as an FMU."""

from collections.abc import Sequence

import numpy as np

from pbcfmi.compiler.builtin.discrete import Discrete, Variable
from pbcfmi.core.c_text import DOUBLE
from pbcfmi.core.timing import Clock, Curve
from pbcfmi.export.native.templates import experiment, template


def events_model(
    outputs: Sequence[Variable], curve: Curve, leads: Sequence[float], clock: Clock
) -> Discrete:
    """A column of `curve` for each output, taken at the share `leads` of the coming step."""

    def table(rows: np.ndarray) -> str:
        return "{\n" + "".join(f"    {DOUBLE.initialiser(row)},\n" for row in rows) + "}"

    model = template("events_model.c").substitute(
        knots=len(curve.times),
        times=table(curve.times),
        values=table(curve.values),
        slopes=table(curve.slopes) if curve.slopes.any() else "{{0}}",
        leads=DOUBLE.initialiser(leads),
    )
    about = "The scenario's inputs and set-points. After a step, it gives those for the next one."
    return Discrete(
        "events", about, experiment(clock), outputs, model, template("events_step.c").template
    )
