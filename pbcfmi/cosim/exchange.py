"""Integrating a Model Exchange FMU, with error control and with time and state events."""

import ctypes
import math
from typing import Any

import numpy as np
from scipy.integrate import RK45, Radau

from pbcfmi.cosim.archive import Variable
from pbcfmi.cosim.instance import Instance
from pbcfmi.timing import Array, Clock

_TOLERANCE = 1e-9
_STIFF_AFTER = 500  # explicit steps within one communication step
_MOST_EVENTS = 10_000


class Solver:
    def __init__(
        self, instance: Instance, description: Any, clock: Clock, inputs: list[Variable]
    ) -> None:
        self._instance, self._api, self._inputs = instance, instance.api, inputs
        self._t, self._slack = clock.start, 1e-9 * clock.step + 4 * math.ulp(clock.stop)
        self._description = description
        self._applied: list[float] | None = None
        self._method, self._h = RK45, math.inf
        fmi2 = instance.fmi == 2
        self._update = self._api.newDiscreteStates if fmi2 else self._api.updateDiscreteStates
        self._get_rates = (
            self._api.getDerivatives if fmi2 else self._api.getContinuousStateDerivatives
        )

    def begin(self) -> None:
        if self._instance.fmi == 2:
            states = self._description.numberOfContinuousStates
            indicators = self._description.numberOfEventIndicators
        else:
            states = self._api.getNumberOfContinuousStates()
            indicators = self._api.getNumberOfEventIndicators()
        self._x, self._dx, self._nominal = _Buffer(states), _Buffer(states), _Buffer(states)
        self._z = _Buffer(indicators or 0)
        self._settle()

    def step(self, t: float, h: float, inputs: list[float]) -> None:
        # New inputs and a time event at the same instant are one event.
        if inputs != self._applied or self._next_event <= t + self._slack:
            self._event(inputs)
        end = t + h
        for _ in range(_MOST_EVENTS):
            timed = self._next_event < end - self._slack
            if self._integrate(self._next_event if timed else end) or timed:
                self._event()
            if self._t >= end - self._slack:
                return
        raise RuntimeError(f"it had {_MOST_EVENTS} events in one step, so it chatters")

    def _event(self, inputs: list[float] | None = None) -> None:
        if self._t < self._next_event <= self._t + self._slack:
            self._api.setTime(self._next_event)
        self._api.enterEventMode()
        if inputs is not None:
            self._applied = inputs
            for variable, value in zip(self._inputs, inputs, strict=True):
                self._instance.set(variable, value)
        self._settle()

    def _settle(self) -> None:
        for _ in range(_MOST_EVENTS):
            again, terminate, _, _, timed, time = self._update()
            if terminate:
                raise RuntimeError("it asked to end the simulation")
            if not again:
                break
        else:
            raise RuntimeError("its event iteration does not end")
        self._next_event = time if timed else math.inf
        self._api.enterContinuousTimeMode()
        self._x.fill(self._api.getContinuousStates)
        self._nominal.fill(self._api.getNominalsOfContinuousStates)
        self._sides = self._indicators()

    def _integrate(self, end: float) -> bool:
        """Go to `end`, or stop at an earlier event and return True."""
        if end <= self._t:
            return False
        solver = self._method(
            self._rates,
            self._t,
            self._x.values.copy(),
            end,
            rtol=_TOLERANCE,
            atol=_TOLERANCE * np.abs(self._nominal.values),
            first_step=min(self._h, end - self._t),
        )
        taken = 0
        while solver.status == "running":
            if message := solver.step():
                raise RuntimeError(f"integration failed: {message}")
            # A step that was cut short at `end` says nothing about a longer one.
            self._h = solver.step_size if solver.status == "running" else 2 * self._h
            self._move(solver.t, solver.y)
            if crossed := self._indicators() != self._sides:
                self._find_crossing(solver)
            wants_event, terminate = self._api.completedIntegratorStep()
            if terminate:
                raise RuntimeError("it asked to end the simulation")
            if crossed or wants_event:
                return True
            if (taken := taken + 1) == _STIFF_AFTER and self._method is RK45:
                self._method = Radau
                return self._integrate(end)
        return False

    def _find_crossing(self, solver: Any) -> None:
        """Stop just after the first sign change, by bisection on the solver's interpolant."""
        before, after, path = solver.t_old, solver.t, solver.dense_output()
        while after - before > self._slack:
            middle = (before + after) / 2
            self._move(middle, path(middle))
            before, after = (
                (middle, after) if self._indicators() == self._sides else (before, middle)
            )
        self._move(after, path(after))

    def _move(self, t: float, x: Array) -> None:
        self._t, self._x.values[:] = t, x
        self._api.setTime(t)
        self._x.fill(self._api.setContinuousStates)

    def _rates(self, t: float, x: Array) -> Array:
        self._move(t, x)
        return self._dx.fill(self._get_rates).copy()

    def _indicators(self) -> list[bool]:
        return (self._z.fill(self._api.getEventIndicators) > 0).tolist()


class _Buffer:
    def __init__(self, size: int) -> None:
        self.values = np.zeros(size)
        self._pointer = self.values.ctypes.data_as(ctypes.POINTER(ctypes.c_double))

    def fill(self, function: Any) -> Array:
        """Pass the buffer to an FMI function, unless it is empty."""
        if len(self.values):
            function(self._pointer, len(self.values))
        return self.values
