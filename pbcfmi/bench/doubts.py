"""Warnings about a model that may not be what the user meant, and about an unstable loop."""

from pathlib import Path

import numpy as np

from pbcfmi.analysis.assessment import Assessment
from pbcfmi.bench.bench import Assessed, Bench
from pbcfmi.control.laws.pbc import Pbc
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
    if len(controls) > len(bench.plant.setpoints):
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
        table.get("model") in ("vsc_hvdc", "dc_grid")
        and "three_phase" not in table
        and not is_bundled
    ):
        logger.warning(
            "as in the paper, this VSC's AC power is 3/2 of its DC power. Set plant.three_phase = "
            "true for a physical one, or false to keep the paper's without this note."
        )


def max_step(bench: Bench, assessed: Assessed) -> float | None:
    """Return the edge of stability, or None if an interval is stable at no step."""
    longest = max(bench.clock.stop - bench.clock.start, bench.clock.step)
    steps = [assessment.max_step(longest) for assessment in dict.fromkeys(a for _, a in assessed)]
    return None if None in steps else min(filter(None, steps))


def sampling_warning(bench: Bench) -> str | None:
    """Say where the loop is unstable, if it is anywhere, and what would cure that."""
    assessed = bench.assessed
    for start, a in assessed:
        if a.is_unstable_when_sampled and a.model != Assessment.model and not a.is_unstable:
            return f"the switched loop is unstable from t = {start:g} s: {a.verdict.reason}."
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
    if any(isinstance(law, Pbc) and law.sampling == "explicit" for law in bench.laws):
        remedies.insert(0, 'set controller.sampling = "centred"')
    return (
        f"the sampled loop is unstable from t = {start:g} s (spectral radius "
        f"{a.spectral_radius:.4g}). To cure it, {', or '.join(remedies)}."
    )
