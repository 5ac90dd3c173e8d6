"""Is the FMU the plant that the Python model describes?"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pbcfmi.analysis.certificate import GLOBAL, LOCAL, NONE
from pbcfmi.analysis.findings import Summary
from pbcfmi.bench.bench import Bench
from pbcfmi.core.arrays import Array
from pbcfmi.core.errors import InputError, RunError
from pbcfmi.core.units import show
from pbcfmi.fmi.archive import MODEL_EXCHANGE, Archive
from pbcfmi.fmi.exchange import Tolerances
from pbcfmi.plants.derived import Derived
from pbcfmi.plants.dynamics import MovingPlant
from pbcfmi.plants.plant import Plant
from pbcfmi.results.tables import percent
from pbcfmi.simulation.probe import Probe, Record
from pbcfmi.simulation.replay import Replay

WINDOW = 1000
# Fractions of a state's range. A run's steps are as long as the integrator's tolerance of 1e-9 lets
# them be, over a window; a probe's are so short that only rounding is left.
_IN_A_RUN, _IN_A_PROBE, _IF_STIFF = 1e-4, 1e-8, 1e-5
_FOREIGN_IN_A_RUN, _FOREIGN_IN_A_PROBE = 1e-2, 2e-5
# Modelica's ideal switches have a resistance when closed and a conductance when open.
_WITH_SWITCHES = 1e-5
_RESOLUTION, _FOREIGN_RESOLUTION = 0.03, 0.005
_ROWS = 8000
_LEFT_OVER = 0.03  # of the error, at most, for one parameter to have explained it


class _Distance(NamedTuple):
    where: str
    fraction: float
    state: str
    allowed: float


def plant_check(bench: Bench, run: Replay | None = None) -> dict[str, Any]:
    """Test whether the FMU is the Python model, by a probe and by the `run` if there was one."""
    if bench.origin.switched:  # which a run's comparison tests, since it is not that model
        bench = bench.averaged()
    plant, archive, distances, notes = bench.plant, Archive(bench.fmu.path), [], []
    ours = (archive.description.generationTool or "").startswith("pbcfmi")
    is_exact = ours or archive.choose_interface(bench.origin.interface) == MODEL_EXCHANGE
    is_exact &= all(
        archive.variables[bench.origin.name_of(z)].type != "Float32" for z in plant.states
    )
    if (bench.solver_tolerance or 0) > Tolerances().explicit:
        is_exact = False
    in_a_run, record = _IN_A_RUN if is_exact else _FOREIGN_IN_A_RUN, None
    try:
        record, allowed, solver_error = _probed(Probe(bench), plant, is_exact)
    except (InputError, RunError) as error:
        notes.append(f"A probe of it did not run: {error}")
    else:
        if bench.modulator and not bench.blocks and archive.description.numberOfEventIndicators:
            allowed = max(allowed, _WITH_SWITCHES)
        replay = Replay(
            MovingPlant(plant, record.actual), record.u[0], len(record.times), bench.blocks
        )
        replay(record.times, record.z, record.u)
        spans = _spans(plant, replay.extremes, 1e-3)
        distances.append(_distance("in a probe", plant, replay.extremes[0] / spans, allowed))
        # A solver's error grows with its step, by the first power at the least.
        in_a_run = max(in_a_run, 10 * solver_error * max(1.0, bench.clock.step / record.step))
    if run:
        nominal = {
            v.name: float(v.nominal or 1)
            for v in archive.description.modelVariables
            if v.derivative is None
        }
        floors = np.array([nominal.get(bench.origin.name_of(name), 1.0) for name in plant.states])
        fractions = run.extremes[0] / np.maximum(_spans(plant, run.extremes, 1e-2), 1e-2 * floors)
        distances.insert(0, _distance("in the run", plant, fractions, in_a_run))
    if isinstance(plant, Derived):
        notes.append(
            "The model is derived from the same source: this tests the exporter, not the modelling."
        )
    if not (is_exact or bench.is_approximate):
        notes.append("What is allowed is for the FMU's own solver.")

    passed = all(d.fraction <= d.allowed for d in distances) if distances else None
    suspect = None
    if passed is False and record:
        suspect = find_suspect(plant, record, spans)
        notes.insert(
            0, suspect[1] if suspect else "No one parameter explains it: compare their equations."
        )
    if passed is False and not bench.is_approximate and bench.origin.is_the_users:
        notes.append('If the model is only for the design, set plant.match = "approximate".')
    parts = (
        f"{percent(d.fraction)} of {d.state}'s range {d.where}"
        + f" ({percent(d.allowed)} allowed)" * (not bench.is_approximate)
        for d in distances
    )
    return {
        "passed": passed,
        **({"is_approximate": True} if bench.is_approximate else {}),
        "max_share": min(max(d.fraction for d in distances), 1e300) if distances else None,
        "suspect": suspect[0] if suspect else None,
        "allowed": {d.where.rpartition(" ")[2]: d.allowed for d in distances},
        "text": " ".join([f"they differ by {', and by '.join(parts)}."] * bool(distances) + notes),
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
    solver_error = float(
        (np.abs(coarse.z[:count] - fine.z[::2][:count]) / _spans(plant, extremes, 1e-3)).max()
    )
    # A fixed internal step gives the same error at both.
    solver_error = max(solver_error, 2 * probe.slave.internal_step * probe.fastest)
    return fine, max(_FOREIGN_IN_A_PROBE, 10 * solver_error), solver_error


def _spans(plant: Plant, extremes: Array, least: float) -> Array:
    """Return each state's range, but at least that fraction of the largest state in its unit."""
    _, low, high = extremes
    sizes, units = np.maximum(-low, high), np.array(list(plant.states.values()))
    like = np.array([sizes[units == unit].max() for unit in units])
    return np.maximum(high - low, least * like) + np.finfo(float).tiny


def _distance(where: str, plant: Plant, fractions: Array, allowed: float) -> _Distance:
    return _Distance(where, float(fractions.max()), list(plant.states)[fractions.argmax()], allowed)


def find_suspect(plant: Plant, record: Record, spans: Array) -> tuple[str, str] | None:
    """Return the parameter that best explains a failed plant check, and a sentence about it.

    Single steps are fitted, since their error is smooth in a parameter.
    """
    fixed, rows = record.actual.fixed, slice(_ROWS)

    def residual(changes: dict[str, float]) -> Array:
        changed = MovingPlant(plant, replace(record.actual, fixed={**fixed, **changes}))
        replay = Replay(changed, record.u[0], 1)
        return (replay(record.times[rows], record.z[rows], record.u[rows]) / spans).ravel()

    unchanged, fits = residual({}), list[tuple[float, str, float]]()
    with np.errstate(all="ignore"):
        for turns in (1, 30):  # one turn shows the likely ones
            names = [name for _, name, _ in sorted(fits)[:3]] or list(plant.parameters)
            fits = [_fit(residual, unchanged, name, fixed[name], turns) for name in names]
    if not fits or not min(fits)[0] <= _LEFT_OVER * np.linalg.norm(unchanged):
        return None
    (_, name, value), unit = min(fits), plant.parameters[min(fits)[1]][1]
    change = value / fixed[name] - 1 if fixed[name] else np.inf
    how = f"{show(value, unit, 3)}, and not {show(fixed[name], unit, 3)}"
    if abs(change) < 0.995:
        digits = 1 if abs(change) >= 9.5e-4 else 3
        how = f"{abs(100 * change):.{digits}f} % {'larger' if change > 0 else 'smaller'}"
    return name, f"The FMU behaves as if {name} were {how}."


def _fit(
    residual: Callable[[dict[str, float]], Array], error: Array, name: str, value: float, turns: int
) -> tuple[float, str, float]:
    """Fit one parameter by the Gauss-Newton method. Returns the error left, its name and value."""
    left = float(np.linalg.norm(error))
    for _ in range(turns):
        increment = 1e-5 * abs(value) or 1e-9
        slope = (residual({name: value + increment}) - error) / increment
        if not slope @ slope > 0:
            break
        change = -(slope @ error) / (slope @ slope)
        left = float(np.linalg.norm(error + change * slope))
        # An inductance may not pass through 0.
        value = max(value + change, 0.2 * value) if value > 0 else value + change
        if turns == 1 or abs(change) < 1e-7 * abs(value):
            break
        left = float(np.linalg.norm(error := residual({name: value})))
    return left if np.isfinite(left) else np.inf, name, value
