"""Is the FMU the plant that the Python model describes?"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pbcfmi.analysis.certificate import GLOBAL, LOCAL, NONE
from pbcfmi.analysis.findings import Summary
from pbcfmi.compiler.cache import BUILTIN
from pbcfmi.core.errors import InputError, RunError
from pbcfmi.core.timing import Array
from pbcfmi.cosim.archive import MODEL_EXCHANGE, Archive
from pbcfmi.cosim.tolerances import Tolerances
from pbcfmi.plants.derived import Derived
from pbcfmi.plants.plant import Plant
from pbcfmi.results.tables import percent
from pbcfmi.scenario.plant_fmu import PlantFmu, build_plant
from pbcfmi.scenario.scenario import Scenario
from pbcfmi.simulation.moving_plant import MovingPlant
from pbcfmi.simulation.probe import Probe, Record
from pbcfmi.simulation.replay import Replay
from pbcfmi.simulation.suspect import find_suspect

WINDOW = 1000
# Shares of a state's range. A run's steps are as long as the integrator's tolerance of 1e-9 lets
# them be, over a window; a probe's are so short that only rounding is left.
_IN_A_RUN, _IN_A_PROBE, _IF_STIFF = 1e-4, 1e-8, 1e-5
_FOREIGN_IN_A_RUN, _FOREIGN_IN_A_PROBE = 1e-2, 2e-5
# Modelica's ideal switches have a resistance when closed and a conductance when open.
_WITH_SWITCHES = 1e-5
_RESOLUTION, _FOREIGN_RESOLUTION = 0.03, 0.005


class _Distance(NamedTuple):
    where: str
    share: float
    state: str
    allowed: float


def plant_check(scenario: Scenario, fmu: PlantFmu, run: Replay | None = None) -> dict[str, Any]:
    """Judge whether the FMU is the Python model, by a probe and by the `run` if there was one."""
    if scenario.origin.switched:  # which a run's comparison tests, since it is not that model
        scenario = scenario.averaged()
        fmu = build_plant(scenario.origin, BUILTIN)
    plant, archive, found, notes = scenario.plant, Archive(fmu.path), [], []
    ours = (archive.description.generationTool or "").startswith("pbcfmi")
    is_exact = ours or archive.choose_interface(scenario.origin.interface) == MODEL_EXCHANGE
    is_exact &= all(
        archive.variables[scenario.origin.name_of(z)].type != "Float32" for z in plant.states
    )
    if (scenario.solver_tolerance or 0) > Tolerances().explicit:
        is_exact = False
    in_a_run, record = _IN_A_RUN if is_exact else _FOREIGN_IN_A_RUN, None
    try:
        record, allowed, own = _probed(Probe(scenario, fmu), plant, is_exact)
    except (InputError, RunError) as error:
        notes.append(f"A probe of it did not run: {error}")
    else:
        if scenario.pwm and not scenario.blocks and archive.description.numberOfEventIndicators:
            allowed = max(allowed, _WITH_SWITCHES)
        replay = Replay(
            MovingPlant(plant, record.actual), record.u[0], len(record.times), scenario.blocks
        )
        replay(record.times, record.z, record.u)
        spans = _spans(plant, replay.extremes, 1e-3)
        found.append(_distance("in a probe", plant, replay.extremes[0] / spans, allowed))
        # A solver's error grows with its step, by the first power at the least.
        in_a_run = max(in_a_run, 10 * own * max(1.0, scenario.clock.step / record.step))
    if run:
        nominal = {
            v.name: float(v.nominal or 1)
            for v in archive.description.modelVariables
            if v.derivative is None
        }
        floors = np.array(
            [nominal.get(scenario.origin.name_of(name), 1.0) for name in plant.states]
        )
        shares = run.extremes[0] / np.maximum(_spans(plant, run.extremes, 1e-2), 1e-2 * floors)
        found.insert(0, _distance("in the run", plant, shares, in_a_run))
    if isinstance(plant, Derived):
        notes.append(
            "The model is derived from the same source: this tests the exporter, not the modelling."
        )
    if not is_exact:
        notes.append("What is allowed is for the FMU's own solver.")

    passed = all(d.share <= d.allowed for d in found) if found else None
    suspect = None
    if passed is False and record:
        suspect = find_suspect(plant, record, spans)
        notes.insert(
            0, suspect[1] if suspect else "No one parameter explains it: compare their equations."
        )
    parts = (
        f"{percent(d.share)} of {d.state}'s range {d.where} ({percent(d.allowed)} allowed)"
        for d in found
    )
    return {
        "passed": passed,
        "max_share": min(max(d.share for d in found), 1e300) if found else None,
        "suspect": suspect[0] if suspect else None,
        "allowed": {d.where.rpartition(" ")[2]: d.allowed for d in found},
        "text": " ".join([f"they differ by {', and by '.join(parts)}."] * bool(found) + notes),
    }


def withhold_certificates(intervals: Sequence[Summary], reason: str) -> None:
    """Take the certificates out of the verdicts, since they would be for another plant."""
    for row in intervals:
        if row["verdict"] in (GLOBAL, LOCAL):
            row["verdict"], row["reason"] = NONE, reason


def _probed(probe: Probe, plant: Plant, is_exact: bool) -> tuple[Record, float, float]:
    """Probe the FMU. Also return the error that is allowed, and that of the FMU's own solver."""
    if is_exact:
        record = probe.run(_RESOLUTION)
        is_stiff = record.step * probe.fastest > 1.01 * _RESOLUTION
        return record, _IF_STIFF if is_stiff else _IN_A_PROBE, 0.0
    coarse, fine = probe.run(_FOREIGN_RESOLUTION), probe.run(_FOREIGN_RESOLUTION, finer=2)
    extremes = np.array([0 * fine.z[0], fine.z.min(axis=0), fine.z.max(axis=0)])
    count = min(len(coarse.z), len(fine.z[::2]))
    own = float(
        (np.abs(coarse.z[:count] - fine.z[::2][:count]) / _spans(plant, extremes, 1e-3)).max()
    )
    # A fixed internal step gives the same error at both.
    own = max(own, 2 * probe.slave.internal_step * probe.fastest)
    return fine, max(_FOREIGN_IN_A_PROBE, 10 * own), own


def _spans(plant: Plant, extremes: Array, least: float) -> Array:
    """Return each state's range, but at least that share of the largest state in its unit."""
    _, low, high = extremes
    sizes, units = np.maximum(-low, high), np.array(list(plant.states.values()))
    like = np.array([sizes[units == unit].max() for unit in units])
    return np.maximum(high - low, least * like) + np.finfo(float).tiny


def _distance(where: str, plant: Plant, shares: Array, allowed: float) -> _Distance:
    return _Distance(where, float(shares.max()), list(plant.states)[shares.argmax()], allowed)
