"""The flow of a plant's FMU under a held control, for a plant with no exact Python model."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from pbcfmi.core.arrays import Matrix, Values, Vector
from pbcfmi.core.errors import RunError
from pbcfmi.loop import orbits
from pbcfmi.loop.rig import Waveforms
from pbcfmi.loop.switched import SwitchedFlow
from pbcfmi.loop.tangents import Identified, Tangent

_NEAR = 2e-4
"""A fit holds within this fraction of a control's range."""
_MOST_FITS = 12
_TRIAL_STEPS, _TRIAL_SIZE, _TRIAL_ERROR = 2048, 1e-4, 0.02


@dataclass(frozen=True)
class HeldFlow(SwitchedFlow):
    """Its state is w = (the states and outputs, the samples y, the state x of its tangent)."""

    rig: Tangent  # type: ignore[assignment]

    def after(self, x: Vector, u: Vector) -> Vector:
        return self.linearised(x, u)[0]

    def linearised(self, x: Vector, u: Vector) -> tuple[Vector, Matrix, Matrix]:
        w, J = self._step(x, u)
        return w, J[:, : len(x)], J[:, len(x) : len(x) + len(u)]

    def by_inputs(self, x: Vector, u: Vector) -> Matrix:
        """An input that is no real number has no derivative, and gets zeros."""
        columns = dict(zip(self.rig.plant.held, self._step(x, u)[1].T[len(x) :], strict=True))
        each = [columns.get(name, np.zeros(self.size)) for name in self.plant.inputs]
        return np.reshape(each, (-1, self.size)).T

    def waveforms(self, x: Vector, u: Vector) -> Waveforms:
        return Waveforms(self.after(x, u)[None, : len(self.rig.signals)], None, np.zeros(1))

    @property
    def has_the_fmus_state(self) -> bool:
        """Whether its x is the FMU's own, and not that of a fit."""
        return not isinstance(self.rig, Identified)

    def holds_at(self, u: Vector) -> bool:
        if not isinstance(self.rig, Identified):
            return True
        return bool((np.abs(u - self.rig.p[: len(u)]) <= _NEAR * self._spans).all())

    def measured_at(self, u: Vector) -> Self:
        """Return it with the fit to sines that are added to this control."""
        p = np.append(np.clip(u, *self.limits), self._inputs)
        scales = np.append(self._spans, np.where(self._inputs != 0, np.abs(self._inputs), 1.0))
        needed = [name for name in (*self.plant.states, *self.measured) if name in self._signals]
        return replace(self, rig=Identified(self.rig.plant, p, scales, needed))

    def measured_where(self, wanted: Values, u: Vector) -> Self:
        """Return it with the fit where the samples are as `wanted`. Each fit is a Newton step."""
        for _ in range(_MOST_FITS):
            flow = self.measured_at(u)
            gain = orbits.steady_gain(flow, list(wanted), u)
            w = flow.after(flow.rig.first_state, u)
            misses = [value - w[flow.place_of(name)] for name, value in wanted.items()]
            du = np.linalg.lstsq(gain, misses)[0]
            u = np.clip(u + du / max(1.0, *np.abs(du) / (0.15 * self._spans)), *self.limits)
            if flow.holds_at(u):
                break
        return flow

    def predicts_the_fmu(self, orbit: orbits.Orbit) -> bool:
        """Test the tangent at a steady state, by a run of the FMU under small steps of u.

        That shows what derivatives miss: sampled parts, delays, and a carrier of its own.
        """
        x, u = self.inner(orbit.w), orbit.u
        _, by_x, by_u = self.linearised(x, u)
        growth = np.log(np.abs(np.linalg.eigvals(by_x[self._first_of_x :])).max(initial=1.0))
        steps = np.arange(max(int(min(_TRIAL_STEPS, 3 / max(growth, 1e-9))), 4))
        # Each pulse is twice as long as the last, so that both quick and slow modes show.
        signs = (-1.0) ** np.floor(np.log2(steps + 1))
        du = _TRIAL_SIZE * np.outer(signs, self._spans * np.geomspace(1, 0.6, len(u)))
        try:
            rows = np.hstack([u + du, np.tile(self._inputs, (len(du), 1))])
            moved = self.rig.plant.run(rows, x) - orbit.w[: len(self._signals)]
        except RunError:
            return False
        predicted, dx = [], 0 * x
        for row in du:
            dw = by_x @ dx + by_u @ row
            predicted.append(dw[: len(self._signals)])
            dx = self.inner(dw)
        allowed = _TRIAL_ERROR * np.abs(predicted).max(axis=0)
        allowed += 1e-8 * np.abs(orbit.w[: len(self._signals)]) + 1e-12
        is_near = np.abs(moved - predicted).max(axis=0) <= allowed
        return bool(is_near[np.isin(self._signals, self.measured)].all())

    def _step(self, x: Vector, u: Vector) -> tuple[Vector, Matrix]:
        if (key := (x.tobytes(), u.tobytes())) not in self._steps:
            self._steps.clear()  # a design tries many laws at one steady state
            values, J = self.rig.linearised(x, np.append(u, self._inputs))
            # A measured input is no signal of the plant, and its sample is its own value.
            held, count = list(self.rig.plant.held), len(self.rig.signals)
            values = np.concatenate([values, u, self._inputs])
            J = np.vstack([J, np.eye(len(held), len(x) + len(held), len(x))])
            names = [*self.rig.signals, *[""] * len(x), *held]
            rows = [*range(count), *map(names.index, self.measured), *range(count, count + len(x))]
            self._steps[key] = values[rows], J[rows]
        return self._steps[key]

    @property
    def _signals(self) -> list[str]:
        return list(self.rig.plant.signals)

    @property
    def _spans(self) -> Vector:
        return np.ptp(self.limits, axis=0)

    @cached_property
    def _inputs(self) -> Vector:
        names = list(self.rig.plant.held)[len(self.plant.controls) :]
        return np.array([self.values[name] for name in names])

    @cached_property
    def _steps(self) -> dict[tuple[bytes, bytes], tuple[Vector, Matrix]]:
        return {}
