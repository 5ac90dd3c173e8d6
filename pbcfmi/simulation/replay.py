"""The Python model of a plant, stepped on the very inputs that its FMU got."""

import ctypes
from functools import lru_cache

import numpy as np

from pbcfmi.codegen import native
from pbcfmi.codegen.printing import rates_in_c
from pbcfmi.codegen.trees import Template
from pbcfmi.core.arrays import Matrix, Vector
from pbcfmi.plants.dynamics import Dynamics, MovingPlant
from pbcfmi.plants.model import open_loop_poles, state_scales
from pbcfmi.plants.plant import model_of
from pbcfmi.simulation.radau import Radau

_TOLERANCE = 1e-10
_STIFF = 20.0  # time constants in a step, past which the implicit method is the quicker
_SOURCE = native.template(__package__, "replay.c")
_ARRAYS = ("lengths", "values", "rows", "places", "z", "u", "scale", "p", "x", "errors", "extremes")


class Replay:
    """Takes blocks of rows: the times, the FMU's states, and the controls from each time on.

    Every `window` steps it restarts from the FMU's state, so that a solver's error cannot pile up.
    """

    def __init__(self, plant: MovingPlant, u: Vector, window: int, diode: bool = False) -> None:
        self._plant, self._u, n = plant, u, len(plant.plant.states)
        self._code = compiled(plant.template, len(u))
        self._p, self._x, self._scale = np.append(plant.template.values, u), np.zeros(n), np.ones(n)
        self._memory = native.struct(_SOURCE, "Replay")(
            window=window, has_diode=diode, tolerance=_TOLERANCE, h=np.inf
        )
        self._last_row: tuple[Vector, Matrix, Matrix] | None = None
        self._fastest = 0.0
        self._stiff_solver: Radau | None = None
        self.extremes = np.zeros((3, n))
        """For each state: the largest error so far, and the FMU's lowest and highest value."""

    def __call__(self, times: Vector, z: Matrix, u: Matrix) -> Matrix:
        """Return the FMU's states less the model's, at the end of each step."""
        if self._last_row:
            times, z, u = map(np.concatenate, zip(self._last_row, (times, z, u), strict=True))
        else:
            self._start(z[0])
        self._last_row = times[-1:].copy(), z[-1:].copy(), u[-1:].copy()
        template, curve, memory = self._plant.template, self._plant.curve, self._memory
        sizes = np.abs(z[:: 1 + len(z) // 16]).max(axis=0)
        self._scale[:] = 0.01 * state_scales(template.tree.model, sizes)

        # The master splits a step where an input changes, and gives a ramp's middle value.
        knots = curve.times[slice(*np.searchsorted(curve.times, times[[0, -1]]))]
        stops, rows = times, np.arange(len(times))
        if len(knots):
            stops = np.union1d(times, knots)
            rows = np.searchsorted(times, stops, side="right") - 1
        lengths, errors = np.diff(stops), np.zeros((len(times) - 1, z.shape[1]))
        if not self._stiff_solver and lengths.max(initial=0) * self._fastest > _STIFF:
            self._use_the_stiff_solver()

        given = [lengths, curve.at(stops[:-1] + lengths / 2), rows.astype(np.int64)]
        given += [template.changing.astype(np.int64), z, u]
        arrays = [
            *map(np.ascontiguousarray, given),
            self._scale,
            self._p,
            self._x,
            errors,
            self.extremes,
        ]
        for name, array in zip(_ARRAYS, arrays, strict=True):
            setattr(memory, name, array.ctypes.data)
        memory.steps, memory.moving = len(lengths), len(template.changing)
        self._code.replay(ctypes.byref(memory))
        return errors

    def _start(self, z: Vector) -> None:
        self._x[:] = self.extremes[1:] = z
        plant, actual = self._plant.plant, self._plant.actual
        probes = actual.probes()
        models = (model_of(plant, actual.at(t)) for t in probes[:: 1 + len(probes) // 30])
        self._fastest = 2 * max(np.abs(open_loop_poles(m, z, self._u)).max() for m in models)

    def _use_the_stiff_solver(self) -> None:
        rates = ctypes.c_void_p.in_dll(self._code, "RATES").value
        assert rates
        solver = Radau(rates, 0, self._p, self._scale, 100 * _TOLERANCE)
        self._stiff_solver = solver
        self._memory.stiff_solver, self._memory.stiff_across = solver.address, solver.across


@lru_cache(maxsize=32)
def compiled(template: Template[Dynamics], controls: int) -> ctypes.CDLL:
    numbers, states = len(template.values), len(template.tree.M_inverse)

    def equations(p: Vector, z: Vector) -> tuple[Vector, Vector]:
        return template.with_values(p[:numbers]).rate(z, p[numbers:]), np.empty(0)

    return native.library(
        _SOURCE.substitute(
            rates=rates_in_c(equations, numbers + controls, states, "static inline"),
            states=states,
            controls=controls,
            numbers=numbers,
            dormand_prince=native.DORMAND_PRINCE.read_text(),
        )
    )
