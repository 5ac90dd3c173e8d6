"""The plant and its controllers in continuous time, for the averaged solution and for the poles."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from pbcfmi.analysis.continuous.compensator import AveragedCompensator
from pbcfmi.analysis.continuous.controller import AveragedController
from pbcfmi.analysis.continuous.pll import AveragedInItsFrame
from pbcfmi.analysis.continuous.sensing import sensor_functions
from pbcfmi.analysis.equilibrium import Equilibrium
from pbcfmi.analysis.passive import PassiveControllers
from pbcfmi.codegen import Function
from pbcfmi.codegen.trees import Template, filled, flat
from pbcfmi.control.nominal.model import Nominal
from pbcfmi.control.structure import Structure
from pbcfmi.core.arrays import Matrix, Values, Vector
from pbcfmi.plants.dynamics import Dynamics, Readout
from pbcfmi.plants.model import state_scales
from pbcfmi.plants.plant import Plant

Sensed = dict[str, tuple[int, ...] | Readout]
"""What each converter measures: the places of states, or signals of any kind."""
Averaged = AveragedController | AveragedCompensator | AveragedInItsFrame


def averaged(structure: Structure, nominal: Nominal) -> Averaged:
    if structure.acts_on_errors:
        return AveragedCompensator.of(structure, nominal)
    controller = AveragedController.of(structure, nominal)
    return AveragedInItsFrame(structure.pll, controller) if structure.pll else controller


@dataclass(frozen=True)
class ContinuousLoop:
    """In its numbers and in its states, the plant's come first."""

    plant: Template[Dynamics]
    sensed: Template[Sensed]
    controllers: Template[dict[str, Averaged]]
    is_coupled: bool
    """Whether a controller measures what another's control moves at once.

    Its states' rates then need a second pass, once all controls are known.
    """

    @property
    def parts(self) -> list[Template]:
        return [self.plant, self.sensed, self.controllers]

    @property
    def numbers(self) -> Vector:
        return np.concatenate([part.values for part in self.parts])

    @property
    def first_numbers(self) -> Vector:
        """This is where the numbers of each part start among all."""
        return np.cumsum([0, len(self.plant.values), len(self.sensed.values)])

    def equations(self, p: Vector, x: Vector, is_limited: bool = True) -> tuple[Vector, Vector]:
        """Return dx/dt and u, with the numbers p in place of its own."""
        each = self.controllers.tree.values()
        shapes = [controller.scales(np.ones(len(controller.design.z_star))) for controller in each]
        sizes = [len(self.plant.tree.M_inverse), *(len(flat(shape)) for shape in shapes)]
        plant, sensed, controllers = map(
            Template.with_values, self.parts, np.split(p, self.first_numbers[1:])
        )
        z, *states = np.split(x, np.cumsum(sizes)[:-1])
        controls = tuple(controller.design.u_star for controller in controllers.values())
        for _ in range(2 if self.is_coupled else 1):
            sensors = sensor_functions(plant, z, list(sensed.values()), controls)
            given = zip(controllers.values(), map(filled, shapes, states), sensors, strict=True)
            controls, rates = zip(
                *(law(state, measure, is_limited) for law, state, measure in given), strict=True
            )
        u = np.concatenate(controls)
        return np.concatenate([plant.rate(z, u), *map(flat, rates)]), u


def are_coupled(structures: Sequence[Structure]) -> bool:
    """Return whether a controller may measure what another's control moves at once."""
    local = (structure for structure in structures if structure.first.converter.plant)
    return any(_neighbouring_controls(s) or not s.sensors.are_the_states for s in local)


def needs_the_others_at_once(structures: Sequence[Structure]) -> bool:
    """Return whether derivative action ties two controls together in continuous time."""
    return any(
        _neighbouring_controls(structure) and structure.passive and np.any(structure.passive.K_D)
        for structure in structures
    )


def _neighbouring_controls(structure: Structure) -> list[str]:
    return [name for name in structure.first.plant.inputs if name in structure.first.whole.controls]


def sensed_by(structures: Sequence[Structure], plant: Plant, p: Values) -> Sensed:
    sensed: Sensed = {}
    for structure in structures:
        names, converter = structure.sensors.names, structure.first.converter.name
        are_states = set(names) <= plant.states.keys()
        sensed[converter] = (
            tuple(map(list(plant.states).index, names))
            if are_states
            else Readout.of(plant, names, p)
        )
    return sensed


def system_matrix(at: Equilibrium) -> Matrix:
    """Return the Jacobian of the continuous loop at its equilibrium."""
    loop, structures = at.loop, [task.structure for task in at.loop.tasks]
    passive = PassiveControllers.of(loop) if loop.is_plain else None
    if passive and not any(law.is_filtered for law in passive.laws):
        return passive.system_matrix(loop.model, *at.point)

    controllers = {
        task.nominal.converter.name: averaged(task.structure, task.nominal) for task in loop.tasks
    }
    sensed = sensed_by(structures, loop.plant, loop.flow.values)
    whole = ContinuousLoop(
        Template(Dynamics.of(loop.model)),
        Template(sensed),
        Template(controllers),
        are_coupled(structures),
    )
    states, scales = [at.z], [z_scale := state_scales(loop.model, loop.z_star)]
    is_kept = [True] * len(at.z)
    for k, controller in enumerate(controllers.values()):
        states.append(flat(controller.settled(*at.inside[k], at.law_states[k])))
        scales.append(flat(controller.scales(z_scale[structures[k].first.converter.states])))
        is_kept += [True] * (len(states[-1]) - controller.at_once) + [False] * controller.at_once
    scale, kept = np.concatenate(scales), np.array(is_kept)
    ((J,),) = _traced(whole, len(scale)).linearised(whole.numbers, np.concatenate(states), fixed=1)[
        1
    ]

    # Some states only stand in for equations, so they are eliminated.
    slow, fast = (J * scale / scale[:, None])[kept], (J * scale / scale[:, None])[~kept]
    return slow[:, kept] - slow[:, ~kept] @ np.linalg.solve(fast[:, ~kept], fast[:, kept])


@lru_cache(maxsize=32)
def _traced(loop: ContinuousLoop, states: int) -> Function:
    return Function(
        lambda p, x: loop.equations(p, x, is_limited=False)[:1], len(loop.numbers), states
    )
