"""The fourth stage: the co-simulation of a bench, from its slaves to a `Recording`."""

import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from pbcfmi.bench.bench import Bench
from pbcfmi.control.modulators.slave import PLANT
from pbcfmi.core.arrays import Array
from pbcfmi.core.errors import Interrupted, RunError, about, as_interrupted
from pbcfmi.fmi.simulation import simulate as step_through
from pbcfmi.simulation.diagnosis import find_collapse
from pbcfmi.simulation.plant_check import WINDOW
from pbcfmi.simulation.recording import Recorder
from pbcfmi.simulation.replay import Replay
from pbcfmi.simulation.wiring import wire


@dataclass(frozen=True)
class Recording:
    bench: Bench
    recorder: Recorder
    """It has the log, the figures of merit and the episodes."""
    replay: Replay | None
    """This is the Python model, if it was stepped beside the FMU."""
    interface: str
    merit: list[dict[str, Any]]
    end: float
    began: float
    """The processor's clock before the slaves were set up, in s."""
    seconds: float
    """The processor's time for the steps alone."""
    failure: RunError | Interrupted | None
    """This has stopped the run, whose log then goes only so far."""


def simulate(bench: Bench, replays: bool = False, is_a_trial: bool = False) -> Recording:
    """Run the bench. If it `replays`, the Python model is stepped beside the FMU.

    The trial of a search needs no Lyapunov function, but the extremes of every state.
    """
    plant, began = bench.plant, time.process_time()
    with about(bench.document.label):
        system, ports = wire(bench)
    slave, names = system.members[PLANT].slave, ["time", *ports]
    more = {
        name: slave.outputs[port.name]
        for name, port in ports.items()
        if port.slave == PLANT and name not in (*plant.states, *plant.outputs)
    }
    recorder, replay = Recorder(bench, list(ports), more, is_a_trial), None
    if replays and recorder.moving_plant and not bench.switches_a_circuit:
        replay = Replay(recorder.moving_plant, bench.start_control, WINDOW, bench.blocks)
    states, controls = slice(1, 1 + len(plant.states)), list(map(names.index, plant.controls))

    def take(rows: Array) -> None:
        recorder(rows)
        if replay and len(rows):
            with np.errstate(all="ignore"):
                replay(rows[:, 0], rows[:, states], rows[:, controls])

    merit, end, failure, stepping = [], bench.clock.stop, None, time.process_time()
    try:
        with about(bench.document.label), as_interrupted():
            end = step_through(system, bench.clock, list(ports.values()), take, every_step=True)
            merit = recorder.finish(end)
    except (RunError, Interrupted) as error:
        collapse = (
            None if isinstance(error, Interrupted) else find_collapse(bench, recorder.last_row)
        )
        failure = collapse or error
        if is_a_trial and isinstance(error, Interrupted):
            raise
    return Recording(
        bench,
        recorder,
        replay,
        slave.interface,
        merit,
        end,
        began,
        time.process_time() - stepping,
        failure,
    )
