"""What each part must withstand, from the switched converter's periodic steady states."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pbcfmi.analysis.periodic import Periodic
from pbcfmi.bench.bench import Bench
from pbcfmi.bench.designing import prepare
from pbcfmi.bench.region import Frozen
from pbcfmi.core.arrays import Vector
from pbcfmi.core.errors import InputError, quietly
from pbcfmi.core.units import show
from pbcfmi.loop.rig import Waveforms
from pbcfmi.results.tables import Rows

_POINTS = 8000
"""A step is sampled at this many points, which give the RMS of a 5 % pulse to within 0.2 %."""
_LEAKAGE = 1e-4  # in A
_OF_A_PART = {
    "peak voltage": ("V", "peak"),
    "voltage ripple": ("V", "ripple"),
    "mean current": ("A", "mean"),
    "RMS current": ("A", "RMS"),
    "peak current": ("A", "peak"),
    "current ripple": ("A", "ripple"),
}


class Figures(NamedTuple):
    """The mean, RMS, peak and peak-to-peak ripple of one waveform, all as magnitudes."""

    mean: float
    RMS: float
    peak: float
    ripple: float

    @classmethod
    def of(cls, times: Vector, x: Vector) -> "Figures":
        # The step begins with the value with which it ends.
        t, y = np.append(0.0, times), np.append(x[-1], x)
        mean, square = (float(np.trapezoid(power, t) / t[-1]) for power in (y, y * y))
        return cls(abs(mean), square**0.5, float(np.abs(x).max()), float(np.ptp(x)))


class Stress(NamedTuple):
    worst: dict[str, Figures]
    """The greatest of each figure over the operating points, for each signal."""
    where: dict[str, str]
    """The point at which each signal's RMS is greatest."""
    points: int
    left_out: list[str]
    """The points that have no stable periodic steady state."""


def stress_of(bench: Bench) -> Stress:
    """Evaluate the run's operating points and the corners of the range, under PWM."""
    if bench.is_a_system or not (bench.laws or bench.runs_on_its_pulses):
        raise InputError("it is known only for one converter, under a control law")
    if not bench.origin.drawn and not all(
        a >= 0 and b <= 1 for a, b in bench.plant.controls.values()
    ):
        raise InputError("this plant has no switched model")
    with quietly():
        if bench.laws and not bench.modulator:
            document = replace(bench.document, table=bench.resolved)
            bench = prepare(document, {"controller.modulation": "pwm"}, bench.origin.exporter)
        each, left_out = dict[str, dict[str, Figures]](), []
        for point in filter(bench.is_visited_or_a_corner, bench.places):
            is_unstable = bench.laws and bench.assess(point).is_unstable_when_sampled
            if is_unstable or not (periodic := bench.periodic_at(point)):
                left_out.append(bench.places[point])
            else:
                each[bench.places[point]] = dict(_figures(bench, periodic, point))
    if not each:
        raise InputError("no stable periodic steady state was found")
    names = next(iter(each.values()))
    worst = {n: Figures(*np.max([at[n] for at in each.values()], axis=0)) for n in names}
    where = {n: max(each, key=lambda place: each[place][n].RMS) for n in names}
    return Stress(worst, where, len(each), left_out)


def _figures(bench: Bench, periodic: Periodic, point: Frozen) -> Iterator[tuple[str, Figures]]:
    from pbcfmi.circuits.switched import probes  # it needs SymPy, which is slow to import

    flow, drawn, origin = periodic.flow, bench.origin.drawn, bench.origin
    rig = replace(flow.rig, points=_POINTS)
    if drawn:
        drawn = replace(drawn, circuit=replace(drawn.circuit, is_probed=True))
        source = (
            {"switched": drawn.gated_source(origin.done)}
            if origin.switched
            else {"fmu": drawn.source}
        )
        first = bench.actual.at(bench.clock.start)
        changed = {n: x for n, x in point.actual.items() if n not in rig.inputs and x != first[n]}
        probed = replace(bench, origin=replace(origin, **source)).with_parameters(changed)  # type: ignore[arg-type]
        signals = [name for branch in drawn.circuit.whole.branches for name in probes(branch.name)]
        rig = replace(rig, open_plant=partial(bench.open_plant, probed), signals=signals)
    waves: Waveforms = replace(flow, rig=rig).waveforms(
        flow.inner(periodic.orbit.w), periodic.orbit.u
    )
    for name, x in zip(rig.signals, waves.values.T, strict=True):
        yield name, Figures.of(waves.times, x)


def stress_rows(bench: Bench, stress: Stress) -> Rows:
    """Return a row for each part of a netlist, or else for each of the plant's signals."""
    from pbcfmi.circuits.switched import probes

    if not (drawn := bench.origin.drawn):
        units: Mapping[str, str] = {**bench.plant.states, **bench.plant.outputs}
        rows = [["signal", *Figures._fields, "greatest RMS"]]
        for name, figures in stress.worst.items():
            rows.append([name, *(show(x, units[name], 3) for x in figures), stress.where[name]])
        return rows
    rows = [["part", *_OF_A_PART, "greatest RMS current"]]
    for branch in sorted(drawn.circuit.whole.branches, key=lambda b: "SDLC".find(b.kind) % 9):
        voltage, current = probes(branch.name)
        by_unit = {"V": stress.worst[voltage], "A": stress.worst[current]}
        if by_unit["A"].peak < _LEAKAGE and branch.name.endswith(("_body", "_breakdown")):
            continue  # this diode within a device never conducts
        cells = []
        for unit, kind in _OF_A_PART.values():
            x = getattr(by_unit[unit], kind)
            # What is this far below the peak is the error of the sum, as in a capacitor's mean.
            is_nothing = x < 1e-7 or (kind == "mean" and x < 1e-3 * by_unit[unit].peak)
            cells.append(show(0.0 if is_nothing else x, unit, 3))
        rows.append([branch.name, *cells, stress.where[current]])
    return rows
