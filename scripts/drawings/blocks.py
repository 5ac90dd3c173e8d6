"""The block diagram of the controller, and the flow of data through the package."""

from collections.abc import Mapping, Sequence
from itertools import pairwise

import schemdraw.elements as parts
from schemdraw import Drawing, flow

Point = tuple[float, float]
WIDTH, HEIGHT = 3.2, 1.5
YOURS, OURS, OPTIONAL = "#fdf0d5", "#dceaf7", "#f2f2f2"


def _boxes(d: Drawing, boxes: Mapping[str, tuple[float, float, str]]) -> None:
    for text, (x, y, colour) in boxes.items():
        box = flow.Box(w=WIDTH, h=HEIGHT).right().anchor("center").at((x, y))
        d.add(box.fill(colour).label(text, fontsize=11))


def _arrow(d: Drawing, points: Sequence[Point], label: str = "", loc: str = "top") -> None:
    for start, end in pairwise(points[:-1]):
        d.add(parts.Line().endpoints(start, end))
    d.add(parts.Arrow().endpoints(*points[-2:]).label(label, loc=loc, fontsize=11))


def _between(d: Drawing, x: float, end: float, y: float, label: str = "") -> None:
    """Draw an arrow between the boxes whose middles are at x and at `end`."""
    side = WIDTH / 2 if end > x else -WIDTH / 2
    _arrow(d, [(x + side, y), (end - side, y)], label, "top")


def controller(d: Drawing) -> None:
    _boxes(
        d,
        {
            "Ramp": (0, 0, OPTIONAL),
            "Operating point\n$f(z^*, u^*) + e = 0$": (4.4, 0, OURS),
            "Passive output\n$y = G^T (z - z^*)$": (9, 0, OURS),
            "PID with leakage,\nand saturation": (13.4, 0, OURS),
            "Current limit,\nand supervisor": (17.8, 0, OPTIONAL),
            "Estimator of\nline and load": (4.4, -3, OPTIONAL),
            "Observer of the\nother states": (9, -3, OPTIONAL),
            "Sensors": (13.4, -3, YOURS),
            "Delay, PWM\nand converter": (17.8, -3, YOURS),
        },
    )
    _arrow(d, [(-3.4, 0), (-WIDTH / 2, 0)], "set-point")
    for x, end, label in ((0, 4.4, ""), (4.4, 9, "$z^*$"), (9, 13.4, "$y$"), (13.4, 17.8, "")):
        _between(d, x, end, 0, label)
    for x, end, label in ((17.8, 13.4, ""), (13.4, 9, ""), (9, 4.4, "$z$")):
        _between(d, x, end, -3, label)
    _arrow(d, [(17.8, -0.75), (17.8, -2.25)], "$u$")
    _arrow(d, [(9, -2.25), (9, -0.75)], "$z$")
    _arrow(d, [(4.4, -2.25), (4.4, -0.75)], "$e$")
    _arrow(d, [(4.4, 0.75), (4.4, 1.7), (13.4, 1.7), (13.4, 0.75)], "$u^*$")


def data_flow(d: Drawing) -> None:
    _boxes(
        d,
        {
            "Netlist or\nschematic": (0, 3, YOURS),
            "Averaged model\nin Modelica": (5, 3, OURS),
            "Plant FMU": (10, 3, OURS),
            "Co-simulation": (15, 3, OURS),
            "Logs, plots\nand verdict": (20, 3, OURS),
            "Scenario": (0, 0, YOURS),
            "Python model,\nand gains": (5, 0, OURS),
            "Controller": (10, 0, OURS),
            "C, FMU or SSP": (15, 0, OURS),
            "Stability\nand margins": (10, -2.5, OURS),
        },
    )
    for x, label in ((0, "averaging"), (5, "build"), (10, ""), (15, "run")):
        _between(d, x, x + 5, 3, label)
    for x, label in ((0, ""), (5, ""), (10, "export")):
        _between(d, x, x + 5, 0, label)
    _arrow(d, [(0, 3.75), (0, 4.9), (10, 4.9), (10, 3.75)])
    d.add(parts.Label().at((5, 5.2)).label("with PWM: the switched circuit itself", fontsize=11))
    _arrow(d, [(5, 2.25), (5, 0.75)])
    _arrow(d, [(10, 0.75), (10, 1.5), (15, 1.5), (15, 2.25)])
    _arrow(d, [(10, -0.75), (10, -1.75)], "check")
