"""What `region` returns: its starts, its Lyapunov function, and their picture."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from numpy.typing import ArrayLike

from pbcfmi.analysis.attraction import LevelSet
from pbcfmi.commands.region.starts import OUTCOMES
from pbcfmi.core.arrays import Array, Matrix, Vector
from pbcfmi.core.errors import InputError, suggest
from pbcfmi.core.units import prefixed, show
from pbcfmi.results.panels import COLOURS
from pbcfmi.results.plot import label, style

_MARKS = dict(
    zip(OUTCOMES, zip("oxs^", (COLOURS[k] for k in (0, 1, 3, 4)), strict=True), strict=True)
)
_CERTIFIED: dict[str, Any] = {"facecolor": "#CDEBDD", "edgecolor": COLOURS[2]}
_PATHS = 12


@dataclass(frozen=True)
class Plane:
    names: tuple[str, str]
    ends: Matrix
    """A row of the lowest and the highest value for each of the two states."""
    weights: Vector
    """The roots of their inductances or capacitances."""
    first: Mapping[str, float]
    """Where each state and each integrator starts, unless it is one of the two."""
    units: Mapping[str, str]

    def rows(self, named: Mapping[str, Any]) -> Matrix:
        """Return x = (z, s) for each entry of these values."""
        columns = np.broadcast_arrays(*{**self.first, **named}.values())
        return np.stack([column.ravel() for column in columns], axis=1).astype(float)

    def mesh(self, count: int) -> dict[str, Matrix]:
        axes = np.meshgrid(*(np.linspace(low, high, count) for low, high in self.ends))
        return dict(zip(self.names, axes, strict=True))

    def thinned(self, path: Matrix) -> Matrix:
        """Return the two states of a path, at points that are about evenly spaced along it."""
        points = path[:, list(map(list(self.units).index, self.names))]
        within = np.clip(points, *(self.ends.T + [[-1], [1]] * np.ptp(self.ends, axis=1)))
        moves = np.linalg.norm(np.diff(within, axis=0) / np.ptp(self.ends, axis=1), axis=1)
        length = np.append(0.0, np.nan_to_num(moves).cumsum())
        kept = np.unique(np.floor(300 * length), return_index=True)[1]
        return points[np.append(kept[:3000], min(kept[:3000][-1] + 1, len(points) - 1))]


class Region:
    """What `region` returns. Printed, it says how large the region is."""

    starts: pd.DataFrame
    """A row for each start: its two states, `lyapunov`, `certified`, `converges` and `outcome`."""
    level: float | None
    """The loop is certified to converge from wherever `lyapunov` is at most this, in J."""

    def __init__(
        self,
        title: str,
        plane: Plane,
        certified: LevelSet | None,
        reason: str,
        starts: pd.DataFrame,
        paths: Sequence[Matrix],
    ) -> None:
        self._title, self._plane, self._certified, self._reason = title, plane, certified, reason
        self.starts, self._paths = starts, paths
        self.level = float(certified.level) if certified else None

    def lyapunov(self, values: Mapping[str, ArrayLike] | None = None, **named: ArrayLike) -> Array:
        """Return V in J, at states and integrators that are given by their names in a run's log.

        They may be numbers or arrays. Those that are left out are as at the start of a run here.
        """
        if not self._certified:
            raise InputError(f"there is no Lyapunov function, since {self._reason}.")
        given, known = {**(values or {}), **named}, self._plane.first
        if unknown := [name for name in given if name not in known]:
            raise InputError(f"V does not depend on '{unknown[0]}'. {suggest(unknown[0], known)}")
        shape = np.broadcast_shapes(*map(np.shape, given.values()))
        return self._certified.function(self._plane.rows(given)).reshape(shape)[()]

    def plot(self) -> Figure:
        """Draw the certified set, the outcome of each start, and some trajectories."""
        plane, figure = self._plane, Figure((7.0, 5.8), dpi=150, layout="constrained")
        each = zip(plane.names, plane.ends, strict=True)
        scales, units = zip(
            *(prefixed(np.abs(e).max(), plane.units[n]) for n, e in each), strict=True
        )
        axes, keys = figure.add_subplot(), list[Any]()
        if self._certified:
            mesh = plane.mesh(301)
            x, y = (values / scale for values, scale in zip(mesh.values(), scales, strict=True))
            fraction = self.lyapunov(mesh) / self._certified.level
            axes.contourf(x, y, fraction, [-1, 1], colors=[_CERTIFIED["facecolor"]])
            if fraction.min() < 1 < fraction.max():
                axes.contour(x, y, fraction, [1], colors=[_CERTIFIED["edgecolor"]], linewidths=1.2)
            keys.append(Patch(**_CERTIFIED, label="certified"))
        for k in self._shown_paths():
            colour = _MARKS[self.starts["outcome"][k]][1]
            axes.plot(*(self._paths[k] / scales).T, color=colour, lw=0.7, alpha=0.7)
        for word, rows in self.starts.groupby("outcome"):
            (marker, colour), points = (
                _MARKS[str(word)],
                rows[list(plane.names)].to_numpy() / scales,
            )
            keys += axes.plot(*points.T, marker, color=colour, ms=3, label=word, clip_on=False)
        steady = np.divide([plane.first[name] for name in plane.names], scales)
        keys += axes.plot(*steady, "*", color="black", ms=10, label="steady state", zorder=5)
        style(axes)
        (left, right), (bottom, top) = plane.ends / np.array(scales)[:, None]
        axes.set(xlim=(left, right), ylim=(bottom, top))
        axes.set_xlabel(label(plane.names[0], units[0]), fontsize=9)
        axes.set_ylabel(label(plane.names[1], units[1]), fontsize=9)
        axes.set_title(self._title, fontsize=10, loc="left", parse_math=False)
        figure.legend(handles=keys, loc="outside lower center", ncols=4, frameon=False, fontsize=8)
        return figure

    def __repr__(self) -> str:
        lines = [f"No start is certified, since {self._reason}."]
        if self._certified:
            lines = [self._size_of(self._certified)]
        if len(self.starts):
            counts = self.starts["outcome"].value_counts()
            others = ", ".join(f"{word}: {n}" for word, n in counts.items() if word != OUTCOMES[0])
            converging, certified = self.starts[["converges", "certified"]].sum()
            lines.append(
                f"Of {len(self.starts)} starts, {converging} converge and {certified} are certified"
                + (f" ({others})." if others else ".")
            )
        return "\n".join(lines)

    def _size_of(self, certified: LevelSet) -> str:
        if certified.level == np.inf:
            return f"Every start is certified, by {certified.kind}."
        lines = [f"It is certified where V ≤ {show(certified.level, 'J', 3)}, by {certified.kind}."]
        for name, ends in zip(self._plane.names, self._plane.ends, strict=True):
            values = np.union1d(np.linspace(ends[0], ends[1], 20001), self._plane.first[name])
            if len(inside := values[self.lyapunov({name: values}) <= certified.level]):
                low, high = (show(x, self._plane.units[name], 4) for x in inside[[0, -1]])
                beyond = " or more" if {*inside[[0, -1]]} & {*ends} else ""
                lines.append(f"By itself, {name} may start from {low} to {high}{beyond}.")
        return "\n".join(lines)

    def _shown_paths(self) -> list[int]:
        """Choose starts that lie apart, with some of each outcome."""
        points = self.starts[list(self._plane.names)].to_numpy() / np.ptp(self._plane.ends, axis=1)
        steady = [self._plane.first[name] for name in self._plane.names]
        from_there = np.linalg.norm(points - steady / np.ptp(self._plane.ends, axis=1), axis=1)
        nearest_first = self.starts.iloc[np.argsort(from_there, kind="stable")]
        chosen = nearest_first.groupby("outcome").head(2).index.tolist()
        while 0 < len(chosen) < min(_PATHS, len(points)):
            distances = np.linalg.norm(points[:, None] - points[chosen], axis=2).min(axis=1)
            chosen.append(int(distances.argmax()))
        return chosen
