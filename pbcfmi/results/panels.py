"""What to draw, apart from how: the picture and the report show the same panels."""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from pbcfmi.core.arrays import Array
from pbcfmi.core.units import prefixed
from pbcfmi.results.layout import Layout
from pbcfmi.results.log import Log, thin
from pbcfmi.scenario.spec import DEVIATION, PEAK, SETTLING, Requirement

# Okabe and Ito's palette, which stays distinct under colour blindness.
COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"]
REFERENCE_COLOUR, RIPPLE_COLOUR, LIMIT_COLOUR = "#B8B8B8", "#CDE5F5", "#B2182B"


@dataclass(frozen=True)
class Line:
    kind: str
    """One of co-simulation, ripple, reference, set-point, limit and error."""
    name: str
    colour: str
    times: Array
    values: Array


@dataclass(frozen=True)
class Panel:
    title: str
    lines: list[Line]
    unit: str
    error_unit: str | None


Limits = Mapping[str, Sequence[tuple[Array, Array]]]
"""The lines that each signal must keep within, as times and values."""


def limit_lines(
    requirements: Iterable[Requirement], signals: Log, starts: Sequence[float]
) -> Limits:
    lines: dict[str, list[tuple[Array, Array]]] = defaultdict(list)
    times = signals["time"]
    for requirement in requirements:
        bounds = lines[requirement.signal]
        if requirement.kind == PEAK:
            # Only a side that the signal goes to is drawn, or the plot would be mostly empty.
            values = signals[requirement.signal]
            sides = [side for side in (1, -1) if (side * values).max() > 0.3 * np.abs(values).max()]
            bounds += [
                (times[[0, -1]], np.full(2, side * requirement.limit.number)) for side in sides
            ]
        elif requirement.kind in (DEVIATION, SETTLING):
            wanted = signals[f"{requirement.signal}_ref"]
            size = requirement.band or requirement.limit
            wait = requirement.limit.number if requirement.band else 0.0
            for start, end in itertools.pairwise([*starts, np.inf]):
                if (rows := (start + wait <= times) & (times < end)).any():
                    centre = wanted[rows]
                    bounds += [(times[rows], centre + side * size.at(centre)) for side in (1, -1)]
    return lines


def panels(
    layout: Layout, signals: Log, reference: Log | None, limits: Limits, buckets: int
) -> tuple[list[Panel], str]:
    """Return them in engineering units, with the regulated signals first, and the unit of time."""
    times = signals["time"]
    time_scale, time_unit = (
        prefixed(float(np.abs(times).max()) * 4, "s") if np.abs(times).max() < 1 else (1.0, "s")
    )
    made = []
    groups = sorted(
        layout.groups().items(), key=lambda group: set(group[1]).isdisjoint(layout.setpoints)
    )
    held = [*layout.inputs, *layout.of_the_law]
    for title, names in [*groups, *layout.groups(held).items()]:
        compared = None if names[0] in held else reference
        stems = list(dict.fromkeys(name.partition("[")[0] for name in names))
        raw = []
        for k, name in enumerate(names):
            colour = COLOURS[
                (stems.index(name.partition("[")[0]) if len(stems) > 1 else k) % len(COLOURS)
            ]
            simulated = (times, signals[name]) if name in held else layout.averaged(signals, name)
            series = {"co-simulation": simulated}
            if layout.switched and name in layout.measured:
                series["ripple"] = times, signals[name]
            if compared is not None:
                series["reference"] = compared["time"], compared[name]
                series["error"] = layout.error(signals, compared, name)
            if name in layout.setpoints:
                series["set-point"] = times, signals[f"{name}_ref"]
            raw += [(kind, name, colour, *thin(t, x, buckets)) for kind, (t, x) in series.items()]
            raw += [("limit", name, colour, *thin(t, x, buckets)) for t, x in limits.get(name, ())]

        scales = {}
        for is_error in (False, True):
            sizes = [np.abs(x).max() for kind, *_, x in raw if (kind == "error") == is_error]
            scales[is_error] = prefixed(float(max(sizes, default=0)), layout.units[names[0]])
        lines = [
            Line(kind, n, c, t / time_scale, x / scales[kind == "error"][0])
            for kind, n, c, t, x in raw
        ]
        made.append(
            Panel(title, lines, scales[False][1], None if compared is None else scales[True][1])
        )
    return made, time_unit
