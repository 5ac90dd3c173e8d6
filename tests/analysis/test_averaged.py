"""The averaged solution's solver, against closed forms."""

import numpy as np
import pytest
from pytest import approx

from pbcfmi.codegen import native
from pbcfmi.codegen.printing import rates_in_c
from pbcfmi.core.timing import Curve
from pbcfmi.fmi.slave import address
from pbcfmi.simulation.radau import Radau, SolverError


def solve(equations, start, times, curve=None):
    curve = curve or Curve.through([0.0], [0.0])
    code = native.library(
        rates_in_c(lambda p, x: (equations(p[0], x), p), 1, len(start), "EXPORTED")
    )
    solver = Radau(address(code.rates), 1, np.zeros(1), np.ones(len(start)), 1e-9)
    return solver.follow(np.array(start), curve, np.array([0]), times, len(start))


def test_an_oscillator_keeps_its_phase_between_the_steps_too():
    t = np.linspace(0, 1, 5001)
    log = solve(lambda _, x: np.stack([100 * x[1], -100 * x[0]]), [1.0, 0.0], t)
    assert log[:, 0] == approx(np.cos(100 * t), abs=2e-8)


def test_a_stiff_lag_follows_a_jump_within_nanoseconds_and_then_a_ramp():
    t = np.array([0.5, 1, 1 + 2e-9, 1.5, 2, 3])
    curve = Curve.through([0, 1, 1, 2], [0, 0, 1, 3], linear=True)
    log = solve(lambda p, x: 5e8 * (p - x), [0.0], t, curve)
    assert log[:, 0] == approx([0, 0, 1 - np.exp(-1), 2, 3, 3], abs=1e-7)
    assert log[:, 1] == approx([0, 1, 1, 2, 3, 3])


@pytest.mark.parametrize("equations", [lambda _, x: 1 + x * x, lambda _, x: np.sqrt(1 - x) + 1])
def test_a_solution_that_ends_is_an_error(equations):
    with pytest.raises(SolverError):
        solve(equations, [0.0], np.array([0.0, 2.0]))
