"""A modulator as a slave of the master, and its connection to a plant."""

import ctypes
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np

from pbcfmi.codegen import native
from pbcfmi.control.modulators.modulator import EDGES, FREQUENCY, MEAN, MID_ON, TYPES, Modulator
from pbcfmi.fmi.slave import CompiledSlave
from pbcfmi.fmi.system import Port, System
from pbcfmi.plants.plant import integral_name

PLANT, MODULATOR = "plant", "the modulator"
IS_SAMPLE = "is sample"
"""This output is 1 as a step begins."""
_SOURCE = native.template(__package__, "modulator.c")
_MARKS_FOR_A_MEAN = 64
_AS_THEY_ARE = ("periods", "ramp", "min_pulse", "counts", "longest_duty")


def port(kind: str, name: str) -> str:
    """Name a "gate", a control as it is "applied", or a signal's "sample" or its "area"."""
    return f"{kind} {name}"


class ModulatorSlave(CompiledSlave):
    """It takes the controls and the watched signals. See `port` for the names of its outputs."""

    sampled, stays_finite = False, False

    def __init__(
        self,
        modulator: Modulator,
        controls: Sequence[str],
        integrated: Sequence[str],
        others: Sequence[str],
        needs_means: bool,
        traced: int,
    ) -> None:
        """It watches the `integrated` signals, whose integrals are inputs too, and the `others`.

        So many `traced` rows in each period go into the log, beside those at the edges.
        """
        at, gates, watched = modulator.sample_at, modulator.gates, [*integrated, *others]
        sampled_period, sampling = -modulator.wait % modulator.periods, 0
        if modulator.samples_as_a_step_ends:
            sampled_period, at = modulator.periods - 1, 1.0
        elif isinstance(at, str):
            sampling, at = (MID_ON, MEAN).index(at) + 1, 1.0
        # A circuit's other signals are its inputs, which have no ripple.
        needs_marks = (needs_means or modulator.sample_at == MEAN) and not integrated
        settings = native.struct(_SOURCE, "Modulator")(
            type=TYPES.index(modulator.type),
            edge=EDGES.index(modulator.edge),
            sampling=sampling,
            sampled_period=sampled_period,
            sample_at=at,
            controls=len(controls),
            gates=len(gates),
            watched=len(watched),
            integrated=len(integrated),
            current=watched.index(modulator.current) if modulator.current else 0,
            marks=_MARKS_FOR_A_MEAN if needs_marks else traced,
            logs_marks=traced > 0,
            **{name: getattr(modulator, name) for name in _AS_THEY_ARE},
        )
        tables = [*(x for gate in gates for x in gate[1:]), *[0.0] * (2 * len(watched))]
        inputs = [*controls, *watched, *map(integral_name, integrated)]
        outputs = ["next", "end", "is logged", IS_SAMPLE, *(port("gate", g.name) for g in gates)]
        outputs += [port("applied", name) for name in controls]
        outputs += [port(kind, name) for kind in ("sample", "area") for name in watched]
        memory = np.append(np.frombuffer(settings), tables)
        failure = "its frequency is not above 0. Keep it so, in plant.controls"
        super().__init__(_library().modulate, memory, inputs, outputs, failure)
        edges = 2 * len(gates) + 1
        self.stops = modulator.periods * (settings.marks + 2 * edges + 1 if traced else edges)
        self.sets_the_step = modulator.type == FREQUENCY
        self.first_samples: Mapping[str, float] = {}
        self._watched = watched

    def initialise(self, inputs: Mapping[str, float]) -> None:
        """Until it has sampled, it gives the plant's first outputs."""
        places = list(self.outputs)
        for name in self._watched:
            value = self.first_samples.get(name, inputs[name])
            self._io[len(self.inputs) + places.index(port("sample", name))] = value

    @property
    def settings(self) -> Any:
        """These are those of the run that is open."""
        return native.struct(_SOURCE, "Modulator").from_buffer(self._running)


def attach(
    system: System,
    modulator: Modulator,
    controls: Sequence[str],
    watched: Sequence[str],
    theirs: Callable[[str], str],
    needs_means: bool = False,
    traced: int = 0,
) -> ModulatorSlave:
    """Add a modulator that drives the gates of the system's plant. Its controls are left open.

    `theirs` gives the plant's name for each of ours.
    """
    plant = system.members[PLANT]
    watched = list(dict.fromkeys(filter(None, [*watched, modulator.current])))
    integrated = [name for name in watched if integral_name(name) in plant.slave.outputs]
    others = [name for name in watched if name not in integrated]
    slave = ModulatorSlave(modulator, controls, integrated, others, needs_means, traced)
    system.add(MODULATOR, slave)
    plant.modulator = MODULATOR
    for name in list(slave.inputs)[len(controls) :]:
        system.connect(Port(PLANT, theirs(name)), Port(MODULATOR, name))
    for gate in modulator.gates:
        system.connect(Port(MODULATOR, port("gate", gate.name)), Port(PLANT, theirs(gate.name)))
    return slave


@cache
def _library() -> ctypes.CDLL:
    return native.library(_SOURCE.template)
