"""The closed loop as a map x⁺ = P(x). Every analysis of the sampled loop is a question about P."""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property

import numpy as np
import scipy

from pbcfmi.codegen.trees import flat
from pbcfmi.control.laws.law import ControlLaw
from pbcfmi.control.nominal.model import nominal_models
from pbcfmi.control.signals import Settled
from pbcfmi.control.structure import Structure
from pbcfmi.core.arrays import Matrix, Values, Vector
from pbcfmi.loop.flow import AveragedFlow, Flow
from pbcfmi.loop.newton import Linearised, fixed_point
from pbcfmi.loop.task import Task
from pbcfmi.plants.model import Model
from pbcfmi.plants.plant import Plant, model_of, operating_state, signal_values

STABLE_BELOW = 1 + 1e-11  # rounding leaves a multiplier of exactly 1 a little to either side


@dataclass(frozen=True)
class Opened:
    """The Jacobian of P, with the loop opened at the plant's input u.

        x⁺ − x = A x + B u + B_f f + B_y y + B_r r + B_n n
        the control that reaches the plant = C x + D_r r + D_n n

    Here f is a force on M dz/dt, y adds to the next samples, r are the set-points, and n is the
    noise on each controller's measurements.
    """

    h: float
    A: Matrix
    B: Matrix
    C: Matrix
    B_f: Matrix
    B_y: Matrix
    B_r: Matrix
    D_r: Matrix
    B_n: Matrix
    D_n: Matrix

    @cached_property
    def closed(self) -> Matrix:
        return self.A + self.B @ self.C

    def of_states(self, kept: Vector) -> "Opened":
        inputs = {name: getattr(self, name)[kept] for name in ("B", "B_f", "B_y", "B_r", "B_n")}
        return replace(self, A=self.A[np.ix_(kept, kept)], C=self.C[:, kept], **inputs)

    def followed_by(self, step: "Opened") -> "Opened":
        """Return both steps as one, over which each input is held.

        Only the first one stays opened, so the result has the closed loop but not the loop gain.
        """
        onward = np.eye(len(self.A)) + step.closed
        B = onward @ self.B + step.B
        closed = self.closed + step.closed + step.closed @ self.closed
        return replace(
            self,
            h=self.h + step.h,
            A=closed - B @ self.C,
            B=B,
            B_f=onward @ self.B_f + step.B_f,
            B_y=onward @ self.B_y + step.B_y,
            B_r=onward @ self.B_r + step.B_r + step.B @ (step.D_r - self.D_r),
            B_n=onward @ self.B_n + step.B_n + step.B @ (step.D_n - self.D_n),
        )

    @cached_property
    def multipliers(self) -> Vector:
        return multipliers(self.closed)

    @property
    def spectral_radius(self) -> float:
        return float(np.abs(self.multipliers).max())


def multipliers(change: Matrix) -> Vector:
    """Return the eigenvalues of ∂P/∂x, which are the poles in z, from ∂P/∂x − I."""
    if not np.isfinite(change).all():
        return np.full(len(change), np.inf)
    # A short step puts the slow poles next to 1, and only their distance from it has digits.
    return 1 + np.linalg.eigvals(scipy.linalg.matrix_balance(change)[0])


@dataclass(frozen=True)
class Loop:
    """A plant and its controllers, as a map x⁺ = P(x) over their common period.

    The state x is that of the flow and then that of each task, just before a sample.
    """

    flow: Flow
    tasks: tuple[Task, ...]

    def advance(self, x: Vector) -> Vector:
        """Return P(x)."""
        for k in range(self._steps):
            x = x + self._step(x, k)[0]
        return x

    def steady_state(self, guess: Vector) -> Vector | None:
        """Solve P(x) = x, whether that is stable or not. Return None if no solution is found."""
        low, high = np.transpose(list(self.plant.controls.values()))
        scales = self.flow.scales(guess), high - low
        return fixed_point(self.linearised, guess, *scales, self.flow.precision)

    def linearised(self, x: Vector) -> Linearised:
        """Return the change of x in the first step, and its Jacobian.

        Every task samples in that step, so what it leaves unchanged is a steady state of P.
        """
        change, step, is_read = self._step(x, 0)
        (places,) = np.nonzero(is_read)
        return Linearised(change, places, step.closed[np.ix_(places, places)], step.C[:, places])

    def opened(self, x: Vector) -> Opened:
        """Return the Jacobian of P at a steady state, without the states that nothing reads."""
        return functools.reduce(Opened.followed_by, self.stepwise(x)[0])

    def stepwise(self, x: Vector) -> tuple[list[Opened], Vector]:
        """Return such a Jacobian for each step of the period, and the places of its states in x."""
        _, steps, are_read = zip(*(self._step(x, k) for k in range(self._steps)), strict=True)
        kept = np.flatnonzero(np.any(are_read, axis=0))
        return [step.of_states(kept) for step in steps], kept

    def state(
        self,
        z: Vector,
        u: Vector,
        v: Vector,
        z_star: Vector,
        u_star: Vector,
        w: Vector | None = None,
    ) -> Vector:
        """Return x for a plant that has settled at (z, u), which is a guess at the steady state.

        The laws give v before saturation, and work about the operating point (z*, u*).
        The state w of a switched flow does not follow from z, and must be given.
        """
        if w is None:
            w = np.append(z, signal_values(self.plant, self.flow.measured, self.flow.values, z, u))
        states = [w]
        for task, sensors in zip(self.tasks, self._sensors, strict=True):
            nominal, measurements = task.nominal, w[sensors]
            i, j, model = nominal.converter.states, nominal.converter.controls, nominal.model
            if feed_forward := task.structure.sensing.feed_forward(nominal):
                model = feed_forward.applied(model, measurements)[0]
            design = replace(nominal.design, z_star=z_star[i], u_star=u_star[j])
            settled = Settled(measurements, z[i], u[j], v[j], -model.f(z[i], u[j]))
            states.append(flat(task.controller.settled(design, settled)))
        return np.concatenate(states)

    def plant_state(self, x: Vector) -> Vector:
        return x[: len(self.plant.states)]

    def control(self, x: Vector) -> Vector:
        """Return the controls that the plant has had up to x."""
        return np.concatenate([state[task.acting] for task, state, _ in self.each_task(x)])

    def each_task(self, x: Vector) -> Iterator[tuple[Task, Vector, Vector]]:
        """Yield each task with its part of x, and with the measurements that it takes there."""
        for task, part, sensors in zip(self.tasks, self._parts, self._sensors, strict=True):
            yield task, x[part], x[sensors]

    def owners(self) -> list[str]:
        """Name each entry of x: by its state in the plant, or else by its controller or its PLL."""
        names = [*self.plant.states, *self.flow.measured]
        for task in self.tasks:
            whose = f" of {name}" if (name := task.nominal.converter.name) else ""
            names += [
                f"the {'PLL' if is_one else 'controller'}{whose}" for is_one in task.is_the_pll
            ]
        return names

    def with_laws(self, laws: Sequence[ControlLaw]) -> "Loop":
        """Return it with laws that differ only in their gains and bandwidths."""
        each = zip(self.tasks, laws, strict=True)
        return replace(
            self,
            tasks=tuple(Task(replace(task.structure, law=law), task.nominal) for task, law in each),
        )

    def with_step(self, h: float) -> "Loop":
        """Return it on a clock with another step, of which each task keeps its multiple."""
        each = zip(self.tasks, self.multiples, strict=True)
        tasks = (Task(replace(task.structure, step=n * h), task.nominal) for task, n in each)
        return replace(self, tasks=tuple(tasks))

    @cached_property
    def step(self) -> float:
        """The longest step of which each task's period is a multiple."""
        shortest = min(task.period for task in self.tasks)
        ratios = (Fraction(task.period / shortest).limit_denominator(1000) for task in self.tasks)
        return shortest / math.lcm(*(ratio.denominator for ratio in ratios))

    @cached_property
    def multiples(self) -> list[int]:
        """Each task's period, in steps."""
        return [round(task.period / self.step) for task in self.tasks]

    @property
    def period(self) -> float:
        return self._steps * self.step

    @property
    def is_a_system(self) -> bool:
        """Whether each controller knows only the equations of its own converter."""
        return bool(self.tasks[0].nominal.converter.plant)

    @property
    def adapts(self) -> bool:
        """Whether a controller's operating point follows what it measures."""
        return any(task.structure.adapts for task in self.tasks)

    @property
    def is_plain(self) -> bool:
        """Whether small signals pass through nothing but the laws."""
        return all(task.structure.is_plain for task in self.tasks)

    @property
    def plant(self) -> Plant:
        return self.flow.plant

    @property
    def model(self) -> Model:
        """This is the plant as it is. The tasks have their nominal models."""
        return self.flow.model

    @property
    def nominal(self) -> Values:
        """These are the controllers' estimates of the plant's values, and the set-points."""
        return self.tasks[0].nominal.common_values

    @cached_property
    def z_star(self) -> Vector:
        """The nominal operating point, with the states that no controller measures."""
        first = self.tasks[0].nominal
        is_whole = len(first.z_star) == len(self.plant.states)
        z_star = first.z_star.copy() if is_whole else operating_state(self.plant, self.nominal)
        for task in self.tasks:
            z_star[task.nominal.converter.states] = task.nominal.z_star
        return z_star

    @cached_property
    def u_star(self) -> Vector:
        return np.concatenate([task.nominal.u_star for task in self.tasks])

    def _step(self, x: Vector, k: int) -> tuple[Vector, Opened, Vector]:
        """Take step k of the period, in which the tasks that are due sample and the plant flows.

        Return the change of x, its Jacobian, and which entries of x are read.
        """
        size, flowing, setpoints = len(x), self._parts[0].start, len(self.tasks[0].by_setpoints)
        change, acting = np.zeros(size), list[int]()
        A, B_r = np.zeros((size, size)), np.zeros((size, setpoints))
        for task, part, sensors in zip(self.tasks, self._parts, self._sensors, strict=True):
            acting += list(part.start + task.acting)
            if k % round(task.period / self.step) == 0:
                change[part], A[part, part], A[part, sensors], B_r[part] = task.update(
                    x[part], x[sensors]
                )

        each = zip(self._parts, self._sensors, strict=True)
        B_n = scipy.linalg.block_diag(*(A[part, sensors] for part, sensors in each))
        B_n = np.pad(B_n, [(flowing, 0), (0, 0)])

        following = np.eye(size) + A
        is_read = np.concatenate([[True] * flowing, *(task.is_dynamic for task in self.tasks)])
        C, D_r = following[acting], B_r[acting]
        while (is_idle := is_read & ~following[is_read].any(axis=0) & ~C.any(axis=0)).any():
            is_read &= ~is_idle

        motion = self.flow.over(x[:flowing], (x + change)[acting], self.step)
        change[:flowing], A[:flowing, :flowing] = motion.change, motion.by_state
        to_the_flow = np.eye(size, flowing)
        B, B_f = to_the_flow @ motion.by_control, to_the_flow @ motion.by_force
        B_y = to_the_flow[:, len(self.plant.states) :]
        opened = Opened(motion.duration, A, B, C, B_f, B_y, B_r, D_r, B_n, B_n[acting])
        return change, opened, is_read

    @cached_property
    def _steps(self) -> int:
        return math.lcm(*self.multiples)

    @cached_property
    def _parts(self) -> list[slice]:
        """Where each task's state lies in x."""
        sizes = [self.flow.size, *(len(task.is_dynamic) for task in self.tasks)]
        return [slice(*ends) for ends in itertools.pairwise(itertools.accumulate(sizes))]

    @cached_property
    def _sensors(self) -> list[list[int]]:
        """Where each task's measurements lie in x."""
        return [list(map(self.flow.place_of, task.structure.sensors.names)) for task in self.tasks]


def averaged_loop(structures: Sequence[Structure], actual: Values, nominal: Values) -> Loop:
    """Return the controllers on the averaged plant, with its true values and their estimates."""
    plant = structures[0].first.whole
    converters = [structure.first.converter for structure in structures]
    tasks = tuple(map(Task, structures, nominal_models(plant, converters, nominal)))
    sensors = (name for structure in structures for name in structure.sensors.names)
    measured = [name for name in dict.fromkeys(sensors) if name not in plant.states]
    return Loop(AveragedFlow(plant, actual, model_of(plant, actual), measured), tasks)
