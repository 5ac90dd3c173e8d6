"""The exported C in the loop, against the Python slave."""

import ctypes
import tempfile
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from pbcfmi.control.blocks.supervisor import STATUSES
from pbcfmi.control.slave import ENABLE
from pbcfmi.core.native import compile_c
from pbcfmi.core.platforms import PLATFORMS, host
from pbcfmi.core.storage import write_tree
from pbcfmi.core.timing import Array, Clock
from pbcfmi.core.tracing.printing import assignments
from pbcfmi.core.units import family
from pbcfmi.cosim import loop
from pbcfmi.cosim.simulation import simulate
from pbcfmi.cosim.slave import Slave, address
from pbcfmi.cosim.system import Port
from pbcfmi.export.c.controller import template
from pbcfmi.export.c.files import array_interface, files
from pbcfmi.export.c.routines import Routines
from pbcfmi.export.setpoints import setpoint_curves
from pbcfmi.results.layout import duty_name
from pbcfmi.scenario.plant_fmu import PlantFmu
from pbcfmi.scenario.scenario import Scenario
from pbcfmi.simulation.wiring import Stage, controller_name, stages, wire, with_enable

BURST, _MOST_BURSTS, _MOST_ROWS = 16, 32, 1_000_000


@dataclass(frozen=True)
class Proof:
    distances: dict[str, float]
    """For each state and control: the largest, as a share of its range."""
    statuses: Counter[str]
    """At how many samples the controllers gave each status."""
    bursts: list[Array]
    """For each controller: by burst and sample, the outputs of `_Compiled`."""
    signals: Array
    """The states and controls of the run with the C in its loop."""


def prove(scenario: Scenario, fmu: PlantFmu, controllers: Sequence[Routines]) -> Proof:
    wanted = _Run(scenario, fmu, stages(scenario)).signals
    chains, ports = list(stages(scenario)), list[list[Port]]()
    with tempfile.TemporaryDirectory(prefix="pbcfmi-", ignore_cleanup_errors=True) as scratch:
        curves = setpoint_curves(scenario, [code.c.diagram for code in controllers])
        for chain, code, curve in zip(chains, controllers, curves, strict=True):
            slave, name = (
                _Compiled(code, Path(scratch, code.c.name)),
                controller_name(code.c.diagram),
            )
            k = [stage.name for stage in chain].index(name)
            chain[k] = Stage(
                name, slave, slave.driven, with_enable(scenario, code.c.diagram, curve)
            )
            ports.append([Port(name, output) for output in slave.outputs])
        run = _Run(scenario, fmu, chains, [port for own in ports for port in own])
    bursts = np.split(run.bursts, np.cumsum(list(map(len, ports)))[:-1], axis=2)
    return Proof(_distances(scenario, run.signals, wanted), run.statuses, bursts, run.signals)


def distance_from(scenario: Scenario, fmu: PlantFmu, proof: Proof) -> float:
    """Return how far the C's run is from this scenario's own, as a share of range."""
    own = _Run(scenario, fmu, stages(scenario)).signals
    return max(_distances(scenario, proof.signals, own).values())


def sensitivity(scenario: Scenario, fmu: PlantFmu) -> float:
    """How far the Python loop moves when its controller's estimates change in the last digits."""
    nominal, factor = scenario.nominal, 1 + 1e-15
    fixed = {name: value * factor for name, value in nominal.fixed.items()}
    curve = replace(nominal.curve, values=nominal.curve.values * factor)
    nudged = replace(scenario, nominal=replace(nominal, fixed=fixed, curve=curve))
    signals = (_Run(own, fmu, stages(own)).signals for own in (nudged, scenario))
    return max(_distances(scenario, *signals).values())


def _distances(scenario: Scenario, found: Array, wanted: Array) -> dict[str, float]:
    """A signal that barely moves is judged by the size of the others in its unit."""
    units = {**scenario.plant.states, **dict.fromkeys(scenario.plant.controls, "")}
    kinds, sizes = np.array(list(map(family, units.values()))), np.abs(wanted).max(axis=0)
    spans = np.maximum(np.ptp(wanted, axis=0), [1e-2 * sizes[kinds == k].max() for k in kinds])
    shares = np.abs(found - wanted).max(axis=0) / np.maximum(spans, np.finfo(float).tiny)
    return dict(zip(units, shares.tolist(), strict=True))


class _Run:
    """The states and controls at the samples, and bursts of the ports that are `watched`."""

    def __init__(
        self,
        scenario: Scenario,
        fmu: PlantFmu,
        chains: Iterable[list[Stage]],
        watched: Sequence[Port] = (),
    ) -> None:
        plant, clock = scenario.plant, scenario.clock
        system, ports = wire(scenario, fmu, chains)
        controls = [duty_name(u, plant.controls) if scenario.pwm else u for u in plant.controls]
        logged = [ports[name] for name in (*plant.states, *controls)]
        statuses = [
            1 + len(logged) + k for k, port in enumerate(watched) if port.name.endswith(" status")
        ]
        picked = _burst_starts(scenario)[:, None] + np.arange(min(BURST, clock.steps))
        self.bursts, self.statuses = np.zeros((*picked.shape, len(watched))), Counter[str]()
        blocks, done, every = [], 0, 1 + clock.steps // _MOST_ROWS

        def take(rows: Array) -> None:
            nonlocal done
            rows = rows[clock.is_sample(rows[:, 0])] if scenario.pwm else rows
            blocks.append(rows[-done % every :: every, 1 : 1 + len(logged)].copy())
            here = (done <= picked) & (picked < done + len(rows))
            self.bursts[here] = rows[picked[here] - done, 1 + len(logged) :]
            counts = np.bincount(rows[:, statuses].astype(int).ravel())
            self.statuses.update(dict(zip(STATUSES, counts.tolist(), strict=False)))
            done += len(rows)

        # Only a few rows are kept, so the limit on the size of a log does not apply.
        sparse = replace(clock, log_interval=clock.step * clock.steps)
        simulate(system, sparse, [*logged, *watched], take, every_step=True)
        self.signals = np.concatenate(blocks)


def _burst_starts(scenario: Scenario) -> Array:
    """At the start and at events, and then ever farther behind each."""
    clock = scenario.clock
    events = np.maximum(np.rint((np.array(scenario.starts) - clock.start) / clock.step) - 2, 0)
    behind = np.append(0, np.rint(BURST * 1.6 ** np.arange(40)))
    starts = np.add.outer(behind, events).ravel()
    starts = starts[starts <= max(clock.steps - BURST, 0)]
    return np.sort(list(dict.fromkeys(starts.astype(int).tolist()))[:_MOST_BURSTS])


class _Compiled(Slave):
    """It gives the controls, its inputs again, its status, its state before, and gates_on."""

    stays_finite = False  # a failed sensor's reading is among them

    def __init__(self, code: Routines, folder: Path) -> None:
        c, platform = code.c, PLATFORMS[host()]
        self.driven = [*(f"{name}_ref" for name in c.setpoints), ENABLE]
        self.inputs = dict.fromkeys([*c.sensors, *self.driven], "")
        kept = [a.target for n, own in code.state.items() for a in assignments(n, own.first)]
        extras = [*self.inputs, "status", *range(len(kept))]
        names = [*c.diagram.first.controls, *(f"{c.name} {extra}" for extra in extras)]
        self.outputs = dict.fromkeys([*names, c.diagram.flag_name("gates_on")], "")

        state = "\n".join(f"    state[{k}] = c->state.{own};" for k, own in enumerate(kept))
        slave = template("slave.c").substitute(
            c.words, arrays=array_interface(c), state=state, kept=len(kept)
        )
        sources = files(code) | {f"{c.name}_slave.c": slave}
        write_tree(folder, {name: text.encode() for name, text in sources.items()})
        library = folder / f"slave{platform.suffix}"
        compile_c([name for name in sources if name.endswith(".c")], library, platform)
        self._library = ctypes.CDLL(str(library))

    def open(
        self, stack: ExitStack, clock: Clock, inputs: list[str], outputs: list[str], io: Array
    ) -> dict[str, int]:
        self._memory = np.zeros(self._library.size() // 8 + 1)
        self._library.start(ctypes.c_void_p(instance := self._memory.ctypes.data))
        return {"kind": loop.FUNCTION, "step": address(self._library.step), "instance": instance}
