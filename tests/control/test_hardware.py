"""Switching, delay, noise and resolution."""

import numpy as np
import pytest
from pytest import approx

import pbcfmi
from support import BOOST_GAINS, assert_hvdc_is_calm, boost, write

ECHO = """
class Echo:
    inputs, outputs = ["i_L", "v_C"], ["u", "seen_i", "seen_v", "asked"]
    def step(self, t, h, i_L, v_C):
        u = 0.27 + t / 100
        return u, i_L, v_C, u
"""


def echoed(sensor=None, **controller):
    write("echo.py", ECHO)
    tables = boost(controller={"type": "echo:Echo", **controller}, stop_time=1, sensor=sensor or {})
    return pbcfmi.run(tables).signals


def test_the_ripple_has_its_closed_form(bundled):
    result = bundled("boost-pwm")
    log = result.signals[result.signals["time"] >= 0.25 - 50e-6 - 1e-12]
    duty, i, v = log["duty"].iloc[0], log["i_L"].iloc[0], log["v_C"].mean()
    assert result.passed and set(result.signals["u"]) == {0.0, 1.0}
    assert np.diff(log["time"])[1] == approx(duty * 50e-6, rel=1e-9)
    assert np.ptp(log["i_L"]) == approx((278 - 0.01 * i) * duty * 50e-6 / 1.12e-3, rel=0.02)
    assert np.ptp(log["v_C"]) == approx((40 + 0.05 * v) * duty * 50e-6 / 6.8e-3, rel=0.02)


def test_period_averages_approach_the_averaged_model():
    errors = [
        pbcfmi.run("boost-pwm", set={"step": 1 / f}).comparison.loc[["i_L", "v_C"], "rms_error"]
        for f in (5e3, 20e3, 80e3)
    ]
    assert (errors[0] > 3 * errors[1]).all() and (errors[1] > 3 * errors[2]).all()


def test_a_delay_is_whole_samples():
    log = echoed(delay=3)
    assert log["u"][3:].tolist() == log["asked"][:-3].tolist()
    assert log["u"][:3].tolist() == approx([0.26982663] * 3)


def test_noise_has_its_size_and_follows_its_seed():
    first, again, other = (echoed({"seed": k, "noise": {"i_L": "200 mA"}}) for k in (1, 1, 2))
    noise = first["seen_i"] - first["i_L"]
    assert noise.std() == approx(0.2, rel=0.02) and abs(noise.autocorr()) < 0.03
    assert first.equals(again) and not first.equals(other)


def test_an_adc_rounds_to_its_resolution():
    log = echoed({"resolution": {"v_C": 0.25}})
    assert log["seen_v"].tolist() == (np.rint(log["v_C"] * 4) / 4).tolist()


@pytest.mark.parametrize("delay", [1, 2])
@pytest.mark.parametrize("compensated", [True, False])
def test_the_hvdc_gains_survive_a_delay_only_if_it_is_compensated(delay, compensated):
    changes = {"controller.delay": delay, "controller.compensate_delay": compensated}
    assert_hvdc_is_calm(changes, compensated)


def test_a_delay_lowers_the_largest_stable_step():
    steps = [
        pbcfmi.check(boost(controller=BOOST_GAINS | {"delay": delay, "sampling": "explicit"}))
        for delay in (0, 8)
    ]
    assert steps[1]["max_step"] < 0.5 * steps[0]["max_step"]
