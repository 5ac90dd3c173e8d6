"""The current limit and set-point ramps."""

import math

import numpy as np
import pytest
from pytest import approx

import pbcfmi
from support import BUCK, ROOT, SMALL_GAINS, small_boost

ESTIMATING = SMALL_GAINS | {"estimator": 5000 / (2 * math.pi), "sampling": "centred"}
LAWS = {
    "estimator": ESTIMATING,
    "explicit": SMALL_GAINS | {"sampling": "explicit"},
    "pi": {"type": "pi2d", "bandwidth": 4e3},
}
COLD = {"plant.v_C_start": 12, "plant.i_L_start": 0, "plant.controls.u": [0, 0.9]}


def started(law, changes=None, events=(), **options):
    tables = small_boost(controller=law, log_interval=1e-5) | {"event": list(events)}
    return pbcfmi.run(tables, set=COLD | (changes or {}), **{"compare": False} | options)


def test_start_up_with_nothing_a_limit_and_a_ramp():
    additions = ({}, {"limit": {"i_L": "9 A"}}, {"ramp": {"v_C": "4 kV/s"}})
    results = [started(ESTIMATING | own, compare=True) for own in additions]
    for source in ("signals", "reference"):
        peaks = [getattr(result, source)["i_L"].max() for result in results]
        assert peaks == approx([19.3, 9.0, 7.7], rel=0.01)


@pytest.mark.parametrize("law", ["estimator", "pi"])
def test_a_ramp_starts_from_the_measurement_and_keeps_its_slope(law):
    log = started(LAWS[law] | {"ramp": {"v_C": "500 V/s"}}).signals
    assert np.interp([0.01, 0.02, 0.03], log["time"], log["v_C"]) == approx([17, 22, 24], rel=0.01)


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize(("believed_L", "delay"), [(1, 0), (1.25, 1), (1 / 1.2, 1)])
def test_it_holds_through_start_up_overload_and_recovery(law, believed_L, delay):
    events = [{"time": 0.008, "plant.G_0": 0.3}, {"time": 0.016, "plant.G_0": 0.04}]
    changes = {"controller.estimate.L": believed_L * 47e-6, "controller.delay": delay}
    result = started(LAWS[law] | {"limit": {"i_L": 9}}, changes, events)
    log, episodes = result.signals, result.summary["episodes"]
    assert 8.8 < log["i_L"].max() <= 1.02 * 9
    assert log["v_C"].iloc[-1] == approx(24, rel=1e-4)
    assert {episode["kind"] for episode in episodes} == {"limiting"}
    assert episodes[0]["from"] < 1e-3


@pytest.mark.parametrize("law", ["estimator", "pi"])
def test_a_longer_overload_winds_nothing_up(law):
    def peak(length):
        events = [{"time": 0.005, "plant.G_0": 0.3}, {"time": 0.005 + length, "plant.G_0": 0.04}]
        log = started(LAWS[law] | {"limit": {"i_L": 9}}, {"stop_time": 0.08}, events).signals
        assert log["limiting"][log["time"].between(0.008, 0.005 + length)].all()
        return log["v_C"].max()

    assert peak(0.06) == approx(peak(0.006), rel=2e-3)


def test_a_buck_into_a_short_circuit():
    changes = {"controller.limit.i_L": 10, "event": [{"time": 1e-3, "plant.G_0": 5}]}
    changes |= {"controller.estimator": 3000, "plant.controls.u": [0, 1]}
    result = pbcfmi.run(BUCK, set=changes, compare=False)
    assert result.merit["peak_current"].max() == approx(10, rel=0.002)


def test_a_run_says_when_no_control_could_limit_the_current(cli):
    flags = ["--set=plant.v_C_start=0", "--set=controller.limit.i_L=100", "--no-compare"]
    code, said, _ = cli("run", "boost-setpoint", *flags, "--out", "r", "--no-plot")
    (passed,) = [e for e in pbcfmi.load("r").summary["episodes"] if e["kind"] == "exceeded"]
    assert code == 0 and passed["saturated"] and passed["peak"] > 300
    assert "no control could hold it" in said


@pytest.mark.parametrize(
    ("key", "value", "reason"),
    [
        ("limit.v_C", 30, "Choose from: i_L"),
        ("limit.i_L", "9 V", "limit.i_L"),
        ("limit.i_L", -9, "limit.i_L"),
        ("ramp.i_L", 100, "ramp.i_L"),
        ("ramp.v_C", "4 kV", "ramp.v_C"),
    ],
)
def test_a_wrong_name_or_value_is_refused(key, value, reason):
    with pytest.raises(pbcfmi.InputError, match=reason):
        pbcfmi.check(small_boost(), set={f"controller.{key}": value})


def test_a_short_circuit_is_an_overload_and_does_not_stall_the_design():
    """Without its limit, the law would have no equilibrium there."""
    found = pbcfmi.check(ROOT / "examples/circuit/firmware.toml", set={"controller.form": "full"})
    assert "needs more than i_l1's limit of 9 A" in found["intervals"][3]["reason"]
