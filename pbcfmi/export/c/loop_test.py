"""The software-in-the-loop test: the exported C against the Python slave."""

import ctypes
import tempfile
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Protocol

import numpy as np

from pbcfmi.bench.bench import Bench
from pbcfmi.codegen.native import compile_c
from pbcfmi.codegen.printing import assignments
from pbcfmi.control.blocks.supervisor import STATUSES
from pbcfmi.control.modulators.modulator import FREQUENCY
from pbcfmi.control.slave import ENABLE
from pbcfmi.core.arrays import Array
from pbcfmi.core.platforms import PLATFORMS, host
from pbcfmi.core.storage import write_tree
from pbcfmi.core.timing import Clock
from pbcfmi.core.units import family
from pbcfmi.export.c.controller import CController, template
from pbcfmi.export.c.files import array_interface, files
from pbcfmi.export.c.routines import Routines
from pbcfmi.export.inputs import setpoint_curves
from pbcfmi.fmi import stepping
from pbcfmi.fmi.simulation import simulate
from pbcfmi.fmi.slave import Slave, address
from pbcfmi.fmi.system import Port
from pbcfmi.plants.plant import Plant
from pbcfmi.results.layout import SAMPLE, control_column
from pbcfmi.scenario.quantities import units_of
from pbcfmi.simulation.wiring import Stage, controller_name, stages, wire, with_enable

BURST, _MOST_BURSTS, _MOST_ROWS = 16, 32, 1_000_000
_EXPORTED = """#ifdef _WIN32
#define EXPORTED __declspec(dllexport)
#else
#define EXPORTED __attribute__((visibility("default")))
#endif
"""


@dataclass(frozen=True)
class LoopTest:
    distances: dict[str, float]
    """For each state and control: the largest, as a fraction of its range."""
    statuses: Counter[str]
    """At how many samples the controllers gave each status."""
    bursts: list[Array]
    """For each controller: by burst and sample, the outputs of `_Compiled`."""
    signals: Array
    """The states and controls of the run with the C in its loop."""


class Code(Protocol):
    """A controller's C, in floating or in fixed point."""

    @property
    def c(self) -> CController: ...
    @property
    def files(self) -> dict[str, str]: ...
    @property
    def arrays(self) -> str: ...
    @property
    def kept(self) -> list[str]: ...


@dataclass(frozen=True)
class FloatingCode:
    routines: Routines

    @property
    def c(self) -> CController:
        return self.routines.c

    @property
    def files(self) -> dict[str, str]:
        return files(self.routines)

    @property
    def arrays(self) -> str:
        """The C by which generic code calls it."""
        return array_interface(self.c)

    @property
    def kept(self) -> list[str]:
        """The members of its state, which a run records for the replay."""
        each = self.routines.state.items()
        return [a.target for name, member in each for a in assignments(name, member.first)]


def run_in_the_loop(bench: Bench, controllers: Sequence[Code]) -> LoopTest:
    wanted = _Run(bench, stages(bench)).signals
    run = _Run(bench, *_chains_with(bench, controllers))
    return LoopTest(_distances(bench, run.signals, wanted), run.statuses, run.bursts, run.signals)


def signals_with(bench: Bench, code: Code, names: Sequence[str]) -> Array:
    """Return these signals and the controls at each sample, with the C in the loop."""
    return _Run(bench, _chains_with(bench, [code])[0], names=names).signals


def _chains_with(bench: Bench, codes: Sequence[Code]) -> tuple[list[list[Stage]], list[list[Port]]]:
    """Return the scenario's stages with the C in place of each slave, and the C's outputs."""
    chains, ports = list(stages(bench)), list[list[Port]]()
    curves = setpoint_curves(bench, [code.c.structure for code in codes])
    for chain, code, curve in zip(chains, codes, curves, strict=True):
        slave, name = _Compiled(code), controller_name(code.c.structure)
        k = [stage.name for stage in chain].index(name)
        chain[k] = Stage(name, slave, slave.driven, with_enable(bench, code.c.structure, curve))
        ports.append([Port(name, output) for output in slave.outputs])
    return chains, ports


def compiled(code: Code, caller: str) -> ctypes.CDLL:
    """Return the C as a library, together with a file that calls it."""
    return _compiled(tuple((code.files | {f"{code.c.name}_caller.c": _EXPORTED + caller}).items()))


@lru_cache(maxsize=1)
def _compiled(sources: tuple[tuple[str, str], ...]) -> ctypes.CDLL:
    platform = PLATFORMS[host()]
    with tempfile.TemporaryDirectory(prefix="pbcfmi-", ignore_cleanup_errors=True) as scratch:
        write_tree(Path(scratch), {name: text.encode() for name, text in sources})
        library = Path(scratch, f"slave{platform.suffix}")
        compile_c([name for name, _ in sources if name.endswith(".c")], library, platform)
        return ctypes.CDLL(str(library))


def distance_from(bench: Bench, test: LoopTest) -> float:
    """Return how far the C's run is from this scenario's own, as a fraction of range."""
    in_python = _Run(bench, stages(bench)).signals
    return max(_distances(bench, test.signals, in_python).values())


def sensitivity(bench: Bench) -> float:
    """Return how far the Python loop moves when its estimates change in the last digits."""
    nominal, factor = bench.nominal, 1 + 1e-15
    fixed = {name: value * factor for name, value in nominal.fixed.items()}
    curve = replace(nominal.curve, values=nominal.curve.values * factor)
    nudged = replace(bench, nominal=replace(nominal, fixed=fixed, curve=curve))
    signals = (_Run(variant, stages(variant)).signals for variant in (nudged, bench))
    return max(_distances(bench, *signals).values())


def _compared(plant: Plant) -> Mapping[str, str]:
    """Return the units of its states, or of the regulated signals if it has no model."""
    return plant.states or units_of(plant.setpoints)


def _distances(bench: Bench, signals: Array, wanted: Array) -> dict[str, float]:
    """A signal that barely moves is evaluated by the size of the others in its unit."""
    units = {**_compared(bench.plant), **dict.fromkeys(bench.plant.controls, "")}
    kinds, sizes = np.array(list(map(family, units.values()))), np.abs(wanted).max(axis=0)
    spans = np.maximum(np.ptp(wanted, axis=0), [1e-2 * sizes[kinds == k].max() for k in kinds])
    fractions = np.abs(signals - wanted).max(axis=0) / np.maximum(spans, np.finfo(float).tiny)
    return dict(zip(units, fractions.tolist(), strict=True))


class _Run:
    """The states and controls at the samples, and bursts of each converter's `groups` of ports."""

    def __init__(
        self,
        bench: Bench,
        chains: Iterable[list[Stage]],
        groups: Sequence[Sequence[Port]] = (),
        names: Sequence[str] = (),
    ) -> None:
        """Any `names` take the place of the states."""
        plant, clock = bench.plant, bench.clock
        watched = [port for group in groups for port in group]
        system, ports = wire(bench, chains)
        switched = ports if bench.modulator else ()
        controls = [control_column(u, plant.controls, switched) for u in plant.controls]
        logged = [ports[name] for name in (*(names or _compared(plant)), *controls)]
        flag = [ports[SAMPLE]] if bench.modulator else []
        statuses = [
            1 + len(logged) + k for k, port in enumerate(watched) if port.name.endswith(" status")
        ]
        picked = [_rows_of_bursts(bench, c.every) for c in bench.converters[: len(groups)]]
        ends = 1 + len(logged) + np.cumsum([0, *map(len, groups)])
        self.bursts = [np.zeros((*p.shape, len(g))) for p, g in zip(picked, groups, strict=True)]
        self.statuses = Counter[str]()
        blocks, done, every = [], 0, 1 + clock.steps // _MOST_ROWS

        def take(rows: Array) -> None:
            nonlocal done
            rows = rows[rows[:, -1] > 0, :-1] if flag else rows
            blocks.append(rows[-done % every :: every, 1 : 1 + len(logged)].copy())
            for k, its_rows in enumerate(picked):
                here = (done <= its_rows) & (its_rows < done + len(rows))
                self.bursts[k][here] = rows[its_rows[here] - done, ends[k] : ends[k + 1]]
            counts = np.bincount(rows[:, statuses].astype(int).ravel())
            self.statuses.update(dict(zip(STATUSES, counts.tolist(), strict=False)))
            done += len(rows)

        # Only a few rows are kept, so the limit on the size of a log does not apply.
        sparse = replace(clock, log_interval=clock.step * clock.steps)
        simulate(system, sparse, [*logged, *watched, *flag], take, every_step=True)
        self.signals = np.concatenate(blocks)


def _rows_of_bursts(bench: Bench, every: int) -> Array:
    """Return the steps of each burst, for a controller that samples at `every` so many.

    Bursts begin at the start and at events, and then ever farther behind each.
    """
    clock = replace(bench.clock, step=every * bench.clock.step)
    events = np.maximum(np.rint((np.array(bench.starts) - clock.start) / clock.step) - 2, 0)
    behind = np.append(0, np.rint(BURST * 1.6 ** np.arange(40)))
    starts = np.add.outer(behind, events).ravel()
    steps = clock.steps
    if bench.modulator and bench.modulator.type == FREQUENCY:
        steps = int((clock.stop - clock.start) * bench.plant.controls["u"][0])
    starts = starts[starts <= max(steps - BURST, 0)]
    firsts = np.sort(list(dict.fromkeys(starts.astype(int).tolist()))[:_MOST_BURSTS])
    return every * (firsts[:, None] + np.arange(min(BURST, clock.steps)))


class _Compiled(Slave):
    """It gives the controls, its inputs again, its status, its state before, and gates_on."""

    stays_finite = False  # a failed sensor's measurement is among them

    def __init__(self, code: Code) -> None:
        c, kept = code.c, code.kept
        self.driven = [*(f"{name}_ref" for name in c.setpoints), ENABLE]
        self.inputs = dict.fromkeys([*c.sensors, *self.driven], "")
        extras = [*self.inputs, "status", *range(len(kept))]
        names = [*c.structure.first.controls, *(f"{c.name} {extra}" for extra in extras)]
        self.outputs = dict.fromkeys([*names, c.structure.flag_name("gates_on")], "")

        state = "\n".join(f"    state[{k}] = c->state.{text};" for k, text in enumerate(kept))
        words = {"arrays": code.arrays, "state": state, "kept": len(kept)}
        self._library = compiled(code, template("slave.c").substitute(words))

    def open(
        self, stack: ExitStack, clock: Clock, inputs: list[str], outputs: list[str], io: Array
    ) -> dict[str, int]:
        self._memory = np.zeros(self._library.size() // 8 + 1)
        self._library.start(ctypes.c_void_p(instance := self._memory.ctypes.data))
        return {
            "kind": stepping.FUNCTION,
            "step": address(self._library.step),
            "instance": instance,
        }
