"""The cases of a sweep: every point of a grid, times seeded draws."""

import itertools
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from pbcfmi.bench.bench import Bench
from pbcfmi.bench.designing import prepare
from pbcfmi.core import limits
from pbcfmi.core.errors import InputError, about, suggest
from pbcfmi.core.settings import flatten
from pbcfmi.core.units import split_unit, to_si
from pbcfmi.scenario.changes import ESTIMATE, PLANT
from pbcfmi.scenario.document import Document, parse_value

Case = dict[str, Any]


class Cases:
    def __init__(
        self, document: Document, vary: Mapping[str, Any], samples: int, seed: int, exporter: str
    ) -> None:
        if not vary:
            raise InputError(
                "nothing is varied. Name a key, as in --vary controller.K_P=1e-6,1e-5."
            )
        self.axes: dict[str, list[Any]] = {}
        """The keys on the grid. The others are drawn."""
        spreads: dict[str, str] = {}
        for key, given in vary.items():
            with about(f"--vary {key}"):
                if isinstance(given, str) and given.strip().startswith(("uniform:", "normal:")):
                    spreads[key] = given.strip()
                else:
                    self.axes[key] = _values(given)
        if spreads and (samples < 1 or seed < 0):
            raise InputError("--samples must be 1 or more, and --seed 0 or more. Correct them.")
        count = math.prod(map(len, self.axes.values())) * (samples if spreads else 1)
        if count > limits.SWEEP_CASES:
            raise InputError(
                f"the sweep has {count:,} cases, past the limit of {limits.SWEEP_CASES:,}. "
                "Split it."
            )

        self.fixed: Case = {}
        """What every case sets besides."""
        draws = (
            self._draw(prepare(document, None, exporter), spreads, samples, seed)
            if spreads
            else [{}]
        )
        grid = itertools.product(*self.axes.values())
        self.cases = [
            dict(zip(self.axes, point, strict=True)) | draw for point in grid for draw in draws
        ]

    def _draw(
        self, bench: Bench, spreads: Mapping[str, str], samples: int, seed: int
    ) -> list[Case]:
        nominal, columns = flatten(bench.resolved), {}
        nominal = {
            ESTIMATE + n: x for n, x in bench.nominal.at(bench.clock.start).items()
        } | nominal
        for number, (key, spread) in enumerate(spreads.items()):
            with about(f"--vary {key}"):
                if not isinstance(centre := nominal.get(key), float):
                    numbers = (name for name, value in nominal.items() if isinstance(value, float))
                    raise InputError(
                        f"the scenario has no such number to draw around. {suggest(key, numbers)}"
                    )
                kind, _, size = spread.partition(":")
                if not size.strip().endswith("%") or (fraction := to_si(size, "")) < 0:
                    raise InputError(f"'{size}' is no tolerance. Write it as in {kind}:10%.")
            # A stream for each key, so that more samples leave the earlier ones as they were.
            random = np.random.default_rng([seed, number])
            unit = (
                random.uniform(-1, 1, samples) if kind == "uniform" else random.normal(size=samples)
            )
            columns[key] = (centre * (1 + fraction * unit)).tolist()
            # A tolerance is what the controller does not know.
            if (
                key.startswith(PLANT)
                and (estimate := ESTIMATE + key.removeprefix(PLANT)) in nominal
            ):
                is_told = bench.laws and math.isfinite(
                    nominal[estimate]
                )  # a stiff grid's SCR is not
                self.fixed |= {estimate: nominal[estimate]} if is_told else {}
        if not self.axes and all(key.startswith(PLANT) for key in spreads):
            self.fixed |= _automatic_design(bench)
        return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _automatic_design(bench: Bench) -> Case:
    """Return an "auto" design, so that all the parts that are drawn get the one controller."""
    names = {name.partition(".")[0] for name in bench.designed}
    if names.isdisjoint(("estimator", "voltage_loop")):
        return {}
    return {f"controller.{name}": bench.resolved["controller"][name] for name in sorted(names)}


def in_si(value: Any) -> Any:
    """Return a quantity as its number for the table, and anything else as it was given."""
    quantity = split_unit(value) if isinstance(value, str) else None
    return quantity[0] if quantity else str(value) if isinstance(value, list | dict) else value


def _values(given: Any) -> list[Any]:
    if isinstance(given, str) and given.strip().startswith(("lin:", "log:")):
        return _spaced(*given.strip().split(":"))
    if isinstance(given, str):
        listed = parse_value(f"[{given}]")
        values = (
            listed if isinstance(listed, list) else [parse_value(part) for part in given.split(",")]
        )
    else:
        values = (
            [np.asarray(x).tolist() if isinstance(x, np.generic | np.ndarray) else x for x in given]
            if isinstance(given, Iterable)
            else [given]
        )
    if not values or "" in values:
        raise InputError("a value is missing. List them as V1,V2,…")
    return values


def _spaced(kind: str, *parts: str) -> list[Any]:
    ends = [split_unit(part) for part in parts[:2]]
    if len(parts) != 3 or not ends[0] or not ends[1] or not parts[2].strip().isdecimal():
        raise InputError(f"write a range as {kind}:FROM:TO:COUNT, such as {kind}:1e-7:1e-4:7.")
    (first, unit), (last, other), count = ends[0], ends[1], int(parts[2])
    if not 1 <= count <= limits.SWEEP_CASES or (unit and other and unit != other):
        raise InputError(
            f"give both ends in one unit, and a count from 1 to {limits.SWEEP_CASES:,}."
        )
    if kind == "log" and first * last <= 0:
        raise InputError("a log range cannot reach or cross 0. Give two ends of one sign.")
    spaced = (np.geomspace if kind == "log" else np.linspace)(first, last, count)
    numbers = [float(f"{x:.12g}") for x in spaced]
    if unit or other:  # the scenario decides whether it is the right one
        return [f"{x!r} {unit or other}" for x in numbers]
    return [int(x) if x.is_integer() and abs(x) < 1e4 else x for x in numbers]
