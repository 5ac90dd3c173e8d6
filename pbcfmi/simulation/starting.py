"""The start of a run in its steady state."""

from dataclasses import replace

from pbcfmi.analysis.equilibrium import Equilibrium
from pbcfmi.analysis.periodic import NOT_FOUND
from pbcfmi.bench.bench import Bench
from pbcfmi.bench.plant_slave import plant_slave
from pbcfmi.control.controller import ControllerState
from pbcfmi.control.structure import Structure
from pbcfmi.core.arrays import Values
from pbcfmi.core.errors import InputError
from pbcfmi.fmi.fmu import FmuSlave
from pbcfmi.loop.task import Task
from pbcfmi.plants.plant import start_name, state_of_start


def _steady_loop(bench: Bench) -> Equilibrium:
    assessment = bench.assess(bench.visited[0])
    if not assessment.steady or assessment.overloaded or assessment.note:
        reason = assessment.note or assessment.verdict.reason
        raise InputError(
            f"initial: there is no steady state to start in: {reason}. Remove the key."
        )
    return assessment.steady


def settled_state(bench: Bench, structure: Structure, number: int) -> ControllerState:
    at = _steady_loop(bench)
    assert at.state is not None
    task, state, measurements = list(at.loop.each_task(at.state))[number]
    return Task(structure, task.nominal).running(state, measurements)


def started_plant(bench: Bench) -> tuple[FmuSlave, Values]:
    """Return the plant's slave, and the samples from before the start if it starts periodic.

    A switched plant with no model has no operating point, so that is its default.
    """
    if bench.starts_periodic and bench.laws:
        at, plant = _steady_loop(bench), bench.designed_for
        if bench.linearises_the_fmu and not bench.can_start_where_its_fmu_settles:
            raise InputError(
                "initial: only an FMU that is linearised by Model Exchange can start in its steady "
                "state. Remove the key."
            )
        if not (bench.modulator or bench.linearises_the_fmu):
            starts = dict(zip(map(start_name, plant.states), at.z.tolist(), strict=True))
            if bench.outputs_with_feedthrough:  # whose first samples show the control before them
                starts |= dict(zip(plant.controls, at.u.tolist(), strict=True))
            return plant_slave(replace(bench, stated={**bench.stated, **starts})), {}
    is_default = bench.laws and bench.modulator and not bench.has_model
    is_default = is_default and not any(map(state_of_start, bench.stated))
    periodic = bench.periodic_at(bench.visited[0]) if bench.starts_periodic or is_default else None
    if not periodic and bench.starts_periodic:
        raise InputError(f"initial: {NOT_FOUND}. Remove the key.")
    slave = plant_slave(replace(bench, starts_periodic=True) if periodic else bench)
    slave.first_state = periodic.first_state if periodic else None
    return slave, periodic.samples if periodic else {}
