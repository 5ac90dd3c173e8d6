"""The solver of the implicit forms, on equations of any stiffness."""

from types import SimpleNamespace

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import brentq

from pbcfmi.control import implicit
from pbcfmi.control.blocks.passive import _theta
from pbcfmi.control.saturation import Tanh


def drawn(seed, stiffest):
    """Return equations for one control, their operating point, and the u that bisection finds."""
    random = np.random.default_rng(seed)
    u_star = random.choice([0.002, 0.998, *random.uniform(0.1, 0.9, 4)], 1)
    w = Tanh(np.zeros(1), np.ones(1), u_star, 1.0)
    by_u, ds_by_u, leakage = stiffest * 10 ** random.uniform(-4, 0, (3, 1, 1))
    y = random.choice([-1, 1]) * 10 ** random.uniform(-2, 2) - u_star
    s, ds_known = u_star + random.uniform(-3, 3), leakage[0] * u_star - ds_by_u[0] * y
    equations = implicit.ImplicitEquations(
        by_u[0] * y, by_u, ds_known, ds_by_u, leakage, s, w, False
    )

    def miss(u):
        ds = brentq(
            lambda x: (x - ds_known + ds_by_u[0] * u + leakage[0] * w(s + x))[0],
            -1e12,
            1e12,
            xtol=1e-14,
            maxiter=500,
        )
        return (u - w(s + ds - by_u[0] * (y + u)))[0]

    return equations, SimpleNamespace(u_star=u_star), brentq(miss, 0, 1, xtol=1e-14)


@pytest.mark.parametrize("stiffest", [1, 1e3, 1e6])
def test_it_converges_from_any_start_in_half_of_its_bound(stiffest, monkeypatch):
    monkeypatch.setattr(implicit, "ITERATIONS", implicit.ITERATIONS // 2)
    for seed in range(150):
        equations, _, u = drawn(seed, stiffest)
        solution = equations.solved(np.array([(-50.0, 0.0, 3.0)[seed % 3]]), 1e-6)
        assert solution.has_converged and solution.u[0] == approx(u, abs=1e-8)


def test_one_step_stays_within_the_limits_and_more_close_in():
    errors = []
    for seed in range(150):
        equations, design, u = drawn(seed, 30)
        controls = np.array([equations.after(count, design).u[0] for count in (1, 8)])
        assert ((controls >= 0) & (controls <= 1)).all()
        errors.append(abs(controls[1] - u))
    assert max(errors) < 1e-5


def test_theta_is_as_near_to_its_formula_as_the_manual_says():
    x = np.geomspace(1e-2, 1e3, 2000)
    error = np.abs(_theta(x) - (-1 / np.expm1(-x) - 1 / x))
    assert error[x < 3].max() < 1.1e-6 and error.max() < 4e-4
