"""How the time of `check` grows with a circuit, up to the limit on its power stage."""

import contextlib
import itertools
import subprocess
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from benchmarks.commands import Row, python, ratio
from pbcfmi.modelica.source import LIBRARY

_EXAMPLE = LIBRARY.parents[1] / "examples/circuit"
_BUCK = (_EXAMPLE / "buck.cir").read_text().removesuffix(".end\n")
_SCENARIO = (_EXAMPLE / "buck.toml").read_text()
_builds = itertools.count()


def _each(lines: str, count: int) -> str:
    return "".join(lines.format(k=k, before=k - 1, n=10 + k) for k in range(1, count + 1))


# The buck has 8 parts in its power stage, and each of these adds 142.
_DIVIDERS = _each("Rt{k} out d{k} {n}k\nRb{k} d{k} 0 1k\n", 71)
_BOARD = (
    _each("Cc{k} out c{k} {n}u\nRc{k} c{k} 0 5m\n", 30)
    + _each("Rt{k} out d{k} {n}k\nRb{k} d{k} 0 1k\nCf{k} d{k} 0 100p\n", 12)
    + _each("Rs{k} p{before} p{k} {n}m\nRl{k} p{k} 0 400\n", 19).replace("p0", "out")
    + _each("Ci{k} in 0 10u\n", 8)
)
_STORES = _each(
    "Rs{k} p{before} p{k} {n}m\nRl{k} p{k} 0 400\nCp{k} p{k} q{k} 1{n}u\nRq{k} q{k} 0 50m\n", 8
).replace("p0", "out") + _each("Rt{k} out d{k} {n}k\nRb{k} d{k} 0 1k\n", 55)
_PHASES = _each("Sp{k} in s{k} g{k} 0 switch\nDp{k} 0 s{k} schottky\nLp{k} s{k} out 1m\n", 8)
_PHASES += _each("Vp{k} g{k} 0 PULSE(0 10 {k}u 10n 10n 10.39u 20u)\n", 8)


def _check(folder: Path, more: str, is_first: bool) -> Callable[[], None]:
    def check() -> None:
        # A new title makes a new model, which is built and derived again.
        title = f"Number {next(_builds)}: " if is_first else ""
        (folder / "buck.cir").write_text(f"{title}{_BUCK}{more}")
        (folder / "buck.toml").write_text(_SCENARIO)
        python("-m", "pbcfmi", "check", folder / "buck.toml", PBCFMI_CACHE=str(folder / "cache"))

    return check


def _refusal(check: Callable[[], None]) -> None:
    with contextlib.suppress(subprocess.CalledProcessError):
        check()
        raise SystemExit("nine phases were not refused")


def large_circuits(folder: Path) -> Iterator[Row]:
    for what, more in {
        "dividers": _DIVIDERS,
        "a board": _BOARD,
        "a ladder of capacitors": _STORES,
    }.items():
        for which, is_first in {"first": True, "second": False}.items():
            times = ratio(_check(folder, more, is_first), _check(folder, "", is_first), 3)
            yield f"time of the {which} `check` with 150 parts over the plain buck's, {what}", times
    refusal = partial(_refusal, _check(folder, _PHASES, False))
    yield (
        "time of refusing nine phases over that second `check`",
        ratio(refusal, _check(folder, "", False), 3),
    )
