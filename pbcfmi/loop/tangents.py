"""The linear model of a plant's FMU, in three ways: its derivatives, perturbation, and sines."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from pbcfmi.core.arrays import Matrix, Vector
from pbcfmi.core.errors import RunError
from pbcfmi.core.timing import Clock, Curve
from pbcfmi.fmi.fmu import FmuSlave
from pbcfmi.fmi.simulation import Stepper, simulate
from pbcfmi.fmi.system import Port, System
from pbcfmi.loop import fitting, sines
from pbcfmi.loop.switched import sizes

DERIVATIVES, PERTURBATION, SINES = "directional derivatives", "perturbation", "injected sines"
_PLANT = "plant"
_FOR_CONTROLS, _FOR_INPUTS = 0.005, 0.03
"""The errors that a fit may have. The margins depend on the first alone."""


@dataclass(frozen=True, eq=False)
class HeldPlant:
    """An FMU whose controls and inputs are held over each step. Together they are the vector p."""

    open_plant: Callable[[], FmuSlave]
    step: float
    steps: int
    """The length of the scenario's run."""
    held: Mapping[str, float]
    """The entries of p, with their first values."""
    controls: int
    """The number of controls, which are the first entries of p."""
    signals: Sequence[str]
    """The plant's states and outputs."""
    theirs: Callable[[str], str]
    """It gives the FMU's name for each of ours."""

    def run(self, rows: Matrix, x: Vector | None = None) -> Matrix:
        """Return the signals after each step, for a row of p in each. It starts from x if given."""
        clock, blocks = Clock(0.0, len(rows) * self.step, self.step), list[Matrix]()
        plant, system = self.system(Curve.through(self.step * np.arange(len(rows)), rows))
        plant.first_state = None if x is None else (x, {})
        simulate(system, clock, self.ports, lambda block: blocks.append(block[:, 1:].copy()))
        if len(signals := np.concatenate(blocks)[1:]) < len(rows):
            raise sines.NotSettledError("ends the simulation by itself")
        return signals

    def system(self, curve: Curve) -> tuple[FmuSlave, System]:
        system, plant = System(), self.open_plant()
        system.add(_PLANT, plant)
        system.drive(_PLANT, list(map(self.theirs, self.held)), curve)
        return plant, system

    @property
    def ports(self) -> list[Port]:
        return [Port(_PLANT, self.theirs(name)) for name in self.signals]


class Tangent:
    """One step of a plant, from its state x and from p to the signals and the next x."""

    method: str
    signals: Sequence[str]
    first_state: Vector
    modulator = None

    def __init__(self, plant: HeldPlant) -> None:
        self.plant = plant

    def linearised(self, x: Vector, p: Vector) -> tuple[Vector, Matrix]:
        """Return the signals followed by the next x, and their Jacobian by (x, p)."""
        raise NotImplementedError

    def duration(self, u: Vector) -> float:
        return self.plant.step

    @property
    def theirs(self) -> Callable[[str], str]:
        return self.plant.theirs


class Differentiated(Tangent):
    """It sets the FMU's state by Model Exchange, and steps dx/dt = f(x, p) by its Jacobian:

    x⁺ − x = ∫ exp(A t) dt f(x, p),   from 0 to h
    """

    def __init__(self, plant: HeldPlant, method: str) -> None:
        self.plant, self.method, self.signals = plant, method, plant.signals
        self.first_state = self._open[0].state.copy()

    def linearised(self, x: Vector, p: Vector) -> tuple[Vector, Matrix]:
        count, n = len(self.signals), len(x)
        try:
            values, J = self._at(np.append(x, p)), self._jacobian(np.append(x, p))
        except RunError:
            del self.__dict__["_open"]
            values, J = np.full(count + n, np.nan), np.full((count + n, n + len(p)), np.nan)
        generator = np.zeros((2 * n, 2 * n))
        generator[:n] = np.hstack([np.nan_to_num(J[count:, :n]), np.eye(n)]) * self.plant.step
        with np.errstate(all="ignore"):
            integral = scipy.linalg.expm(generator)[:n, n:] if n else generator
        change = np.vstack([J[:count, :n], np.eye(n)]) @ integral
        following = np.append(values[:count], x) + change @ values[count:]
        return following, np.vstack([J[:count], np.eye(n, n + len(p))]) + change @ J[count:]

    def _at(self, point: Vector) -> Vector:
        """Return the signals and dx/dt, at (x, p)."""
        fmu, run, places = self._open
        run.values[places] = point[len(self.first_state) :]
        fmu.move_to(point[: len(self.first_state)])
        return np.append(run.values[run.logged], fmu.rates())

    def _jacobian(self, point: Vector) -> Matrix:
        """The FMU has just been taken to this point."""
        if self.method == DERIVATIVES:
            names = (list(map(self.theirs, each)) for each in (self.signals, self.plant.held))
            return self._open[0].jacobian(*names)
        x, p = np.split(point, [len(self.first_state)])
        steps = np.diag(1e-5 * np.append(sizes(x), np.maximum(np.abs(p), 0.01)))
        return np.transpose(
            [(self._at(point + d) - self._at(point - d)) / (2 * d.sum()) for d in steps]
        )

    @cached_property
    def _open(self) -> tuple[FmuSlave, Stepper, list[int]]:
        plant = self.plant
        fmu, system = plant.system(Curve.through([0.0], [list(plant.held.values())]))
        run = Stepper(system, Clock(0.0, 1000 * plant.step, plant.step), plant.ports, rows=2)
        return fmu, run, [run.inputs[_PLANT][self.theirs(name)] for name in plant.held]


class Identified(Tangent):
    """It is fitted to the FMU's answer to sines, and holds only near the p of that experiment.

    Its x is the state of that fit, and is 0 there.
    """

    method = SINES

    def __init__(self, plant: HeldPlant, p: Vector, scales: Vector, needed: Sequence[str]) -> None:
        """The signals that are `needed` must settle. Any other that does not is left out."""
        places = list(map(plant.signals.index, needed))
        angles, G, steady = sines.measured(
            lambda rows: plant.run(p + rows), scales, places, plant.steps
        )
        settles = np.isfinite(steady)
        G, self._steady = G[:, settles], steady[settles]
        noise = np.outer(np.abs(self._steady) + 1e-300, 1e-6 / (sines.AMPLITUDE * scales))
        floors = 1e-3 * np.abs(G).max(axis=0) + noise
        allowed = np.where(np.arange(len(p)) < plant.controls, _FOR_CONTROLS, _FOR_INPUTS)
        if not (matrices := fitting.fitted(angles, G, floors, allowed)):
            raise sines.NotSettledError(
                f"has a response that no model with up to {fitting.MOST_POLES} poles fits"
            )
        A, B, C, D = matrices
        self._jacobian = np.block([[C, D], [np.eye(len(A)) + A, B]])
        self.plant, self.p, self.first_state = plant, p, np.zeros(len(A))
        self.signals = [name for name, kept in zip(plant.signals, settles, strict=True) if kept]

    def linearised(self, x: Vector, p: Vector) -> tuple[Vector, Matrix]:
        moved = self._jacobian @ np.append(x, p - self.p)
        return np.append(self._steady, 0 * x) + moved, self._jacobian
