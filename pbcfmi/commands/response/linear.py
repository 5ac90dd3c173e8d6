"""`pbcfmi.linearise`: a scenario's sampled loop, for python-control."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pbcfmi.analysis.assessment import Assessment
from pbcfmi.bench.bench import Bench
from pbcfmi.bench.designing import prepare
from pbcfmi.bench.region import Frozen
from pbcfmi.commands.check import probed_file
from pbcfmi.core.errors import InputError, RunError, about, logger, require
from pbcfmi.core.units import to_si
from pbcfmi.loop.small_signal import SmallSignal
from pbcfmi.results.verdict import fails, plant_answer
from pbcfmi.scenario.document import Given


def linearise(
    scenario: Given, *, set: Mapping[str, Any] | None = None, time: float | str | None = None
) -> Any:
    """Return the sampled closed loop at its equilibrium, for python-control.

    Args:
        scenario: A file, a bundled name, or a dict of the scenario's tables.
        set: Changes to the scenario, by dotted keys such as "controller.K_P".
        time: The instant in s whose inputs and set-points count. The default is the start.

    Returns:
        A discrete `StateSpace`, in deviations and in SI. Its inputs are the plant's, each set-point
        as `NAME_ref`, and `NAME_added` for each control. Its outputs are the plant's states,
        outputs and controls. Its `name` says which model it is of, "averaged", "switched" or "FMU".

    Examples:
        >>> linearise("buck-load-step").output_labels
        ['i_L', 'v_C', 'u']
    """
    control = require("control", "control", "linearise")
    model, assessment = small_signal(prepare(scenario, set), time)
    A, B, C, D = model.matrices
    inputs, outputs, states = (
        [name.replace(".", "_") for name in names]  # python-control reads a dot as a path
        for names in (model.inputs, model.outputs, model.loop.plant.states)
    )
    states += [f"inner[{k}]" for k in range(len(A) - len(states))]
    names = {"inputs": inputs, "outputs": outputs, "states": states}
    return control.ss(np.eye(len(A)) + A, B, C, D, model.h, name=assessment.model, **names)


def point_at(bench: Bench, time: float | str | None) -> tuple[float, Frozen]:
    """Return the time in s, which is the start unless one is given, and the values then."""
    clock = bench.clock
    with about("time"):
        t = clock.start if time is None else to_si(time, "s")
        if not clock.start <= t <= clock.stop:
            raise InputError(f"{t:g} s is outside the run. Give {clock.start:g} to {clock.stop:g}.")
    at = float(clock.snap(t))
    return t, Frozen(bench.actual.at(at), bench.nominal.at(at), {})


def small_signal(bench: Bench, time: float | str | None) -> tuple[SmallSignal, Assessment]:
    """Linearise the loop, with its inputs and set-points as they are at `time` or at the start."""
    label = bench.document.label
    if not bench.laws:
        raise InputError(
            f"{label}: a linear model needs a control law. Choose a built-in controller.type."
        )
    t, point = point_at(bench, time)
    assessment = bench.assess(point)
    x = assessment.at.state if assessment.at else None
    if x is None or assessment.beyond_the_model or assessment.spectral_radius == np.inf:
        raise RunError(
            f"{label}: there is no linear model at t = {t:g} s: {assessment.verdict.reason}. "
            "Choose another time or set-point."
        )
    if (probed := probed_file(bench)) and fails(probed):
        raise RunError(
            f"{label}: its linear model would not be {probed['file']}'s. {plant_answer(probed)}"
        )
    if assessment.note:
        logger.warning("%s.", assessment.note)
    return SmallSignal.of(assessment.loop, x), assessment
