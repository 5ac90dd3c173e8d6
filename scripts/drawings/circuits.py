"""The circuits of the bundled plants, and that of the tutorial."""

from collections.abc import Sequence
from itertools import pairwise

import schemdraw.elements as parts
from schemdraw import Drawing

HEIGHT = 3.0


def _along(d: Drawing, part: parts.Element, x: float, end: float, label: str = "") -> None:
    """Draw a part in the upper wire. Its label stands above it."""
    d.add(
        part.endpoints((x, HEIGHT), (end, HEIGHT)).label(label, loc="top" if end > x else "bottom")
    )


def _across(d: Drawing, part: parts.Element, x: float, label: str, top: float = HEIGHT) -> None:
    """Draw a part from the lower wire up. Its label stands to its right."""
    d.add(part.endpoints((x, 0), (x, top)).label(label, loc="bottom"))


def _wire(d: Drawing, *points: Sequence[float]) -> None:
    for start, end in pairwise(points):
        d.add(parts.Line().endpoints(start, end))


def _output(d: Drawing, x: float, sign: str = "") -> None:
    """Draw the capacitor and the load of a DC-DC converter, and close the lower wire."""
    _across(d, parts.Capacitor(), x, f"$C$, $G$\n${sign}v_C$")
    _across(d, parts.RBox(), x + 2.8, "$i_0$, $G_0$, $P_0$")
    _wire(d, (x, HEIGHT), (x + 2.8, HEIGHT))
    _wire(d, (0, 0), (x + 2.8, 0))


def _bridge(d: Drawing, x: float, label: str) -> None:
    """Draw a box that is 2.4 wide. On its AC side, one phase stands for all three."""
    _wire(d, (x, -0.4), (x + 2.4, -0.4), (x + 2.4, HEIGHT + 0.4), (x, HEIGHT + 0.4), (x, -0.4))
    d.add(parts.Label().at((x + 1.2, HEIGHT / 2)).label(label))


def _grid(d: Drawing, x: float, label: str = "$L$, $R$\n$i_d$, $i_q$") -> None:
    _along(d, parts.Inductor(), x, x + 3, label)
    _across(d, parts.SourceSin(), x + 3, "$V_d$")
    _wire(d, (x, 0), (x + 3, 0))


def boost(d: Drawing) -> None:
    _across(d, parts.SourceV(), 0, "$v_0$")
    _along(d, parts.Inductor(), 0, 3, "$L$, $R$\n$i_L$")
    _across(d, parts.Switch(), 3, "$u$")
    _along(d, parts.Switch(), 3, 6, "$1 - u$")
    _output(d, 6)


def buck(d: Drawing) -> None:
    _across(d, parts.SourceV(), 0, "$v_0$")
    _along(d, parts.Switch(), 0, 3, "$u$")
    _across(d, parts.Switch(), 3, "$1 - u$")
    _along(d, parts.Inductor(), 3, 6, "$L$, $R$\n$i_L$")
    _output(d, 6)


def buck_boost(d: Drawing) -> None:
    _across(d, parts.SourceV(), 0, "$v_0$")
    _along(d, parts.Switch(), 0, 3, "$u$")
    _across(d, parts.Inductor(), 3, "$L$, $R$\n$i_L$")
    _along(d, parts.Switch(), 3, 6, "$1 - u$")
    _output(d, 6, "-")


def interleaved_boost(d: Drawing) -> None:
    upper = HEIGHT + 1.8
    _across(d, parts.SourceV(), 0, "$v_0$")
    _along(d, parts.Inductor(), 0, 2.6, "$i_L[1]$")
    _across(d, parts.Switch(), 2.6, "$u[1]$")
    _wire(d, (2.6, HEIGHT), (5, HEIGHT))
    _along(d, parts.Switch(), 5, 7.5, "$1 - u[1]$")
    d.add(parts.Inductor().endpoints((0, upper), (2.6, upper)).label("$i_L[2]$"))
    d.add(parts.Switch().endpoints((5, upper), (7.5, upper)).label("$1 - u[2]$"))
    _across(d, parts.Switch(), 4.6, "$u[2]$", HEIGHT - 0.2)
    _wire(d, (0, HEIGHT), (0, upper))
    _wire(d, (2.6, upper), (5, upper))
    _wire(d, (4.6, upper), (4.6, HEIGHT + 0.2))
    _wire(d, (7.5, upper), (7.5, HEIGHT))
    _output(d, 7.5)


def inverter(d: Drawing) -> None:
    _across(d, parts.SourceI(), 0, "$i_0$")
    _across(d, parts.Capacitor(), 2.4, "$C$, $G$\n$v_1$")
    _wire(d, (0, HEIGHT), (4.8, HEIGHT))
    _wire(d, (0, 0), (4.8, 0))
    _bridge(d, 4.8, "VSC\n$u_d$, $u_q$")
    _grid(d, 7.2)


def vsc_hvdc(d: Drawing) -> None:
    _across(d, parts.SourceV(), -1, "$V_2$")
    for k, y in enumerate((HEIGHT + 2.2, HEIGHT + 1.1, HEIGHT), 1):
        d.add(parts.Inductor().endpoints((-1, y), (2.4, y)).label(f"$i_T[{k}]$"))
    _wire(d, (-1, HEIGHT), (-1, HEIGHT + 2.2))
    _wire(d, (2.4, HEIGHT + 2.2), (2.4, HEIGHT), (4.8, HEIGHT))
    _across(d, parts.Capacitor(), 2.4, "$C$, $G$\n$v_1$")
    _wire(d, (-1, 0), (4.8, 0))
    _bridge(d, 4.8, "VSC\n$u_d$, $u_q$")
    _grid(d, 7.2)


def grid_forming(d: Drawing) -> None:
    _across(d, parts.SourceV(), 0, "$V_{dc}$")
    _wire(d, (0, HEIGHT), (2, HEIGHT))
    _wire(d, (0, 0), (2, 0))
    _bridge(d, 2, "VSC\n$u_d$, $u_q$")
    _along(d, parts.Inductor(), 4.4, 7.4, "$L$, $R$\n$i_d$, $i_q$")
    _across(d, parts.Capacitor(), 7.4, "$C$, $G$\n$v_d$, $v_q$")
    _across(d, parts.RBox(), 10.2, "$G_0$, $i_0$")
    _wire(d, (7.4, HEIGHT), (10.2, HEIGHT))
    _wire(d, (4.4, 0), (10.2, 0))


def mmc(d: Drawing) -> None:
    """Draw one of the three legs."""
    for side, arm in ((1, "u"), (-1, "l")):
        ends = sorted([(0, 0), (0, 4 * side)], key=lambda point: point[1])
        d.add(parts.SourceV().endpoints(*ends).label("$V_{dc}/2$"))
        _wire(d, (0, 4 * side), (3, 4 * side))
        cells = parts.RBox().endpoints((3, 4 * side), (3, 2 * side))
        d.add(cells.label(f"$m_{arm}\\,v_{arm}$\n$C$, $G$", loc="top"))
        coil = parts.Inductor().endpoints((3, 2 * side), (3, 0))
        d.add(coil.label(f"$L$, $R$\n$i_{arm}$", loc="top"))
    d.add(parts.Inductor().endpoints((3, 0), (7.5, 0)).label("$L_f$, $R_f$\n$i$"))
    d.add(parts.SourceSin().endpoints((7.5, -2.5), (7.5, 0)).label("$V_d$", loc="bottom"))
    d.add(parts.Dot(open=True).at((7.5, -2.5)).label("floating star point", loc="bottom"))
    _wire(d, (0, 0), (-1.2, 0))
    d.add(parts.Ground().at((-1.2, 0)))


def tutorial(d: Drawing) -> None:
    _across(d, parts.SourceV(), 0, "Vin\n24 V")
    _along(d, parts.Switch(), 0, 3, "S1")
    _across(d, parts.Schottky(), 3, "D1")
    _along(d, parts.Inductor(), 3, 5.5, "L1\n100 µH")
    _along(d, parts.Resistor(), 5.5, 8, "Rwinding\n45 mΩ")
    _across(d, parts.Resistor(), 8, "Resr\n40 mΩ", 1.7)
    d.add(parts.Capacitor().endpoints((8, 1.7), (8, HEIGHT)).label("C1\n470 µF", loc="bottom"))
    _along(d, parts.Line(), 8, 11, "out")
    _across(d, parts.Resistor(), 11, "Rload\n4 Ω")
    _wire(d, (0, 0), (11, 0))


CIRCUITS = (boost, buck, buck_boost, interleaved_boost, inverter, vsc_hvdc, grid_forming, mmc)
