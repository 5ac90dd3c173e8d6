"""Warnings about a model that may not be what the user meant, and about an unstable loop."""

import math
from pathlib import Path

import numpy as np

from pbcfmi.analysis.assessment import Assessment
from pbcfmi.bench.bench import Assessed, Bench
from pbcfmi.bench.held import NoLinearModelError
from pbcfmi.control.laws.pbc import Pbc
from pbcfmi.control.modulators.modulator import FREQUENCY
from pbcfmi.core.errors import logger
from pbcfmi.core.units import show
from pbcfmi.plants.dissipation import squared_controls
from pbcfmi.scenario.document import BUNDLED

_IMBALANCE = 0.01


def note_doubtful_models(bench: Bench) -> None:
    """A command calls this once, however many benches it builds."""
    if drawn := bench.origin.drawn:
        logger.info("%s: %s", drawn.circuit.file, " ".join(drawn.circuit.remarks))
        for warning in drawn.warnings():
            logger.warning("%s", warning)
    _note_the_papers_power(bench)
    if not (bench.laws and bench.has_model):
        return
    loop, controls = bench.loop_at(bench.clock.start), bench.plant.controls
    if len(controls) > len(bench.plant.setpoints) and not bench.is_a_system:
        _note_unequal_phases(bench)
    limits = np.array(list(controls.values()))
    for j in squared_controls(loop.model, loop.z_star, loop.u_star, limits):
        logger.warning(
            "the model has a loss in the square of %(u)s, so it was probably averaged wrongly. "
            "That happens when a voltage across an ESR is averaged first. Write the equations of "
            "the two circuits, and take %(u)s·f_on + (1 − %(u)s)·f_off.",
            {"u": list(controls)[j]},
        )


def _note_unequal_phases(bench: Bench) -> None:
    start, worst = max(bench.assessed, key=lambda pair: pair[1].imbalance or 0.0)
    if (worst.imbalance or 0.0) > _IMBALANCE:
        currents, is_blind = worst.phase_currents, not bench.plant._phases_share
        logger.warning(
            "from t = %g s the phases carry unequal currents, up to %.1f %% off their mean: %s. "
            "To share them, %s.",
            *(start, 100 * (worst.imbalance or 0.0)),
            ", ".join(f"{name} = {show(current, 'A', 3)}" for name, current in currents.items()),
            "measure each under the type pbc" if is_blind else 'set controller.estimator = "auto"',
        )


def _note_the_papers_power(bench: Bench) -> None:
    table = bench.resolved["plant"]
    is_bundled = bench.document.label in BUNDLED and not Path(bench.document.label).exists()
    if (
        table.get("model") in ("vsc_hvdc", "vsc_weak_grid", "dc_grid")
        and "three_phase" not in table
        and not is_bundled
    ):
        logger.warning(
            "as in the paper, this VSC's AC power is 3/2 of its DC power. Set plant.three_phase = "
            "true for a physical one, or false to keep the paper's without this note."
        )


def assessed_if_possible(bench: Bench) -> Assessed:
    """A run needs no linear model, so it goes on without one."""
    try:
        return bench.assessed
    except NoLinearModelError as error:
        logger.warning("the loop has no margins: %s", error)
        return []


def max_step(bench: Bench, assessed: Assessed) -> float | None:
    """Return the edge of stability, or None if an interval is stable at no step."""
    longest = max(bench.clock.stop - bench.clock.start, bench.clock.step)
    steps = [assessment.max_step(longest) for assessment in dict.fromkeys(a for _, a in assessed)]
    return None if None in steps else min(filter(None, steps))


def sampling_warning(bench: Bench) -> str | None:
    """Say where the loop is unstable, if it is anywhere, and what would cure that."""
    assessed = assessed_if_possible(bench)
    for start, a in assessed:
        if a.is_unstable_when_sampled and a.model != Assessment.model and not a.is_unstable:
            loop = "switched loop" if bench.modulator else "loop"
            return f"the {loop} is unstable from t = {start:g} s: {a.verdict.reason}."
        if a.is_unstable:
            return (
                f"the loop is unstable from t = {start:g} s, at any step. "
                "See `pbcfmi check`, and change the gains."
            )
    if not (failing := [(start, a) for start, a in assessed if a.is_unstable_when_sampled]):
        return None
    (start, a), limit = failing[0], max_step(bench, failing)
    remedies = [
        f"lower step below {show(limit, 's', 3)}" if limit else "lower the step",
        "lower the gains",
    ]
    if limit and bench.is_a_system:
        remedies[0] = f"make each step {bench.clock.step / limit:.3g} times shorter"
    if any(isinstance(law, Pbc) and law.sampling == "explicit" for law in bench.laws):
        remedies.insert(0, 'set controller.sampling = "centred"')
    return (
        f"the sampled loop is unstable from t = {start:g} s (spectral radius "
        f"{a.spectral_radius:.4g}). To cure it, {', or '.join(remedies)}."
    )


def timer_steps(bench: Bench) -> tuple[str, float] | None:
    """Return the first regulated signal, and the most that one count of the timer moves it."""
    modulator, moves = bench.modulator, []
    if not (modulator and modulator.counts and bench.laws):
        return None
    name = next(iter(bench.plant.setpoints))
    for periodic in filter(None, map(bench.periodic_at, [*bench.visited, *bench.region])):
        whole = periodic.orbit.u[0] ** 2 * bench.period if modulator.type == FREQUENCY else 1
        moves.append(abs(periodic.gain(name)) * whole / modulator.counts)
    return (name, max(moves)) if moves else None


def timer_warning(bench: Bench) -> str | None:
    """Say if the timer is too coarse for the ADC.

    An integrator settles only on a count that puts the signal within the ADC's step of its
    set-point. If one count moves it farther than that step, there may be no such count.
    """
    if not (bench.modulator and (steps := timer_steps(bench))):
        return None
    (name, moved), structure = steps, bench.structures[0]
    sensor = (
        structure.sensors.names[structure.sensors.regulated[0]]
        if structure.acts_on_errors
        else name
    )
    if not 0 < (resolution := bench.sensor.resolution_of(sensor)) < moved:
        return None
    unit, enough = bench.plant.setpoints[name][1], bench.modulator.counts * moved / resolution
    return (
        f"the timer is too coarse for the ADC, which causes a limit cycle: one count moves {name} "
        f"by up to {show(moved, unit, 3)}, and the ADC resolves {show(resolution, unit, 3)}. "
        f"Give the timer at least {math.ceil(enough)} counts, or the ADC fewer bits."
    )
