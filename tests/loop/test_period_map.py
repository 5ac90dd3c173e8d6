"""The closed loop as a map x⁺ = P(x), against runs and against differences."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

import pbcfmi
from pbcfmi.analysis.equilibrium import first_guess
from pbcfmi.bench.designing import prepare
from pbcfmi.loop.task import Task
from support import BUCK

SIGNALS = ["i_L", "v_C"]


def drooping_buck(**controller):
    """Its load is not the one that the controller was told."""
    return BUCK | {"controller": BUCK["controller"] | {"estimate": {"G_0": 0.3}} | controller}


@pytest.mark.parametrize("controller", [{}, {"delay": 1, "estimator": 2e3}, {"delay": 2}])
def test_its_fixed_point_is_where_a_run_settles(controller):
    tables = drooping_buck(**controller) | {"stop_time": 0.1}
    loop = prepare(tables).loop_at(0)
    x = loop.steady_state(first_guess(loop))
    last = pbcfmi.run(tables, compare=False).signals.iloc[-1]
    assert loop.plant_state(x) == approx(last[SIGNALS].to_numpy(float), rel=1e-7)
    assert loop.plant_state(loop.advance(x)) == approx(loop.plant_state(x), rel=1e-13)


def test_its_jacobian_is_that_of_its_differences():
    loop = prepare(drooping_buck(delay=1, sampling="centred", estimator=2e3)).loop_at(0)
    x = loop.steady_state(first_guess(loop))
    _, places, jacobian, _ = loop.linearised(x)
    for column, place in zip(jacobian.T, places, strict=True):
        dx = 1e-5 * max(abs(x[place]), 0.1) * np.eye(len(x))[place]
        difference = loop.linearised(x + dx).change - loop.linearised(x - dx).change
        assert difference[places] / (2 * dx[place]) == approx(column, rel=1e-4, abs=1e-7)


def test_controllers_at_two_rates_compose_over_their_common_period():
    loop = prepare("hvdc-three-terminal").loop_at(0)
    first, *others = loop.tasks
    slower = Task(replace(first.structure, step=3 * first.period), first.nominal)
    mixed = replace(loop, tasks=(slower, *others))
    assert mixed.period == approx(3 * loop.period)
    x, y = (each.steady_state(first_guess(each)) for each in (loop, mixed))
    assert mixed.plant_state(y) == approx(loop.plant_state(x), rel=1e-9, abs=1e-6)

    # The slowest mode is far slower than either rate, so it decays alike over equal times.
    slowest = [
        np.log(each.opened(at).spectral_radius) / each.period
        for each, at in ((loop, x), (mixed, y))
    ]
    assert slowest[0] < 0 and slowest[1] == approx(slowest[0], rel=1e-3)


def test_an_overloaded_converter_has_the_equilibrium_of_its_run():
    interval = pbcfmi.check("grid-forming-short")["intervals"][1]
    result = pbcfmi.run("grid-forming-short", compare=False)
    end = result.summary["intervals"][2]["time"]
    last = result.signals[result.signals["time"] < end].iloc[-1]
    for name in ("i_d", "i_q"):
        assert interval["equilibrium"][name] == approx(last[name], rel=0.01)
