"""Certificates and sampled stability. The expected values were computed apart from this package."""

import json

import numpy as np
import pytest
from pytest import approx

import pbcfmi
from support import BOOST_GAINS, ROOT, boost


def rows(scenario, **gains):
    changes = {f"controller.{name}": value for name, value in gains.items()}
    return pbcfmi.check(scenario, set=changes)["intervals"]


def poles(row):
    return [complex(*pole) for pole in row["poles"]]


@pytest.mark.parametrize(
    ("K_P", "k", "i_L", "v_C", "u", "K_L_min"),
    [
        (1e-4, 1, 65.62752, 323.89750, 0.143730, 20029),
        (1e-5, 1, 77.10066, 366.47946, 0.243535, 5173.8),
        (1e-5, 2, 46.08508, 384.79357, 0.278732, 521.19),
        (1e-6, 1, 80.08595, 377.17125, 0.265058, 3843.6),
        (1e-7, 1, 80.43582, 378.41453, 0.267482, 3721.6),
    ],
)
def test_equilibria_and_least_leakage(K_P, k, i_L, v_C, u, K_L_min):
    row = rows("boost-load-step", K_P=K_P)[k]
    assert row["equilibrium"] == approx({"i_L": i_L, "v_C": v_C, "u": u}, rel=1e-5)
    assert row["K_L_min"] == approx(K_L_min, rel=3e-5) and row["verdict"] == "certified locally"


def test_without_leakage_a_heavy_load_has_no_certificate():
    _, heavy, light = rows("boost-load-step", K_L=0)
    assert [heavy["gamma"], light["gamma"]] == approx([-0.048489, 1.314547], rel=1e-5)
    assert heavy["equilibrium"]["u"] == approx(16.09, abs=0.005) and not heavy["within_limits"]
    assert heavy["verdict"] == "not certified" and "γ > 0 fails" in heavy["reason"]
    assert heavy["P_net"] < 0 and heavy["P_net_zero_at"]["i_0"] == approx(278 * 53.411973 / 380)
    assert light["delta_x"] == approx(0.314547, rel=1e-5)


def test_poles_zeros_rates_and_droop():
    leaky, plain = rows("boost-setpoint")[0], rows("boost-setpoint", K_L=0)[0]
    assert poles(leaky) == approx([-191.74 + 188.12j, -191.74 - 188.12j, -1304.76], abs=0.01)
    assert poles(plain) == approx([-2.394, -174.04 + 269.28j, -174.04 - 269.28j], abs=0.01)
    assert leaky["zero_dynamics"] == [[approx(-7.358, abs=5e-4), 0]]
    for row in (leaky, plain):
        assert 0 < row["guaranteed_rate"] <= row["sharp_rate"] <= -row["slowest_pole"]
    assert rows("boost-setpoint", saturate=False)[0]["droop"] == {"u": approx(1e-5 + 1 / 5e6)}


def test_hvdc():
    found = rows("hvdc-power-flow")
    assert [row["gamma"] for row in found[:5]] == approx([1, 0.919698, 1.040151, 1, 1.099851])
    assert all(row["verdict"].startswith("certified") for row in found)
    wanted = [-1, -1, -44.27, -206.67 + 668.84j, -206.67 - 668.84j, -4365.1, -3.29e8, -5.00e8]
    assert poles(found[0]) == approx(wanted, rel=2e-3)
    explicit = pbcfmi.check("hvdc-power-flow", set={"controller.sampling": "explicit"})
    assert 3e-9 < explicit["max_step"] < 4.1e-9
    assert {row["verdict"] for row in explicit["intervals"]} == {"unstable"}


@pytest.mark.parametrize(
    ("gains", "verdict", "reason"),
    [
        ({"saturate": False, "K_D": 0}, "certified globally", "Proposition 4"),
        ({"saturate": False}, "certified locally", "derivative term"),
        ({}, "certified locally", "Proposition 5"),
        ({"K_L": 1e3}, "not certified", "no equilibrium"),
        ({"derivative_filter": 1e-4}, "not certified", "filtered"),
        ({"G": "voltage", "K_P": 1e-2, "K_I": 10, "K_L": 1}, "unstable", "a pole"),
    ],
)
def test_verdicts_overstate_nothing(gains, verdict, reason):
    row = rows("boost-load-step", **gains)[1]
    assert row["verdict"] == verdict and reason in row["reason"]


def test_too_little_leakage_is_named():
    short, enough = (rows("boost-load-step", K_L=K_L)[2] for K_L in (3e3, 1e4))
    assert short["reason"] == "K_L > K_L_min fails; its linearisation is stable"
    assert short["K_L_min"] > 3e3
    assert enough["verdict"] == "certified locally" and enough["K_L_min"] < 1e4


@pytest.mark.parametrize(
    "controller",
    [
        BOOST_GAINS | {"sampling": "explicit"},
        BOOST_GAINS | {"sampling": "explicit", "delay": 4},
        BOOST_GAINS,
        BOOST_GAINS | {"delay": 2, "derivative_filter": 1e-3},
        {"type": "pi2d"},
    ],
)
def test_co_simulation_confirms_the_largest_step_from_both_sides(controller):
    nudged = {"model": "boost", "v_C_start": 380.01}
    tables = boost(plant=nudged, controller=controller, event=[])
    limit = pbcfmi.check(tables)["max_step"]

    def last_swing(step):
        result = pbcfmi.run(tables | {"step": step, "stop_time": 4000 * step}, compare=False)
        return np.ptp(result.signals["i_L"][-200:])

    assert last_swing(0.95 * limit) < 1e-4 and last_swing(1.05 * limit) > 0.1
    if controller == BOOST_GAINS | {"sampling": "explicit"}:
        assert 1.4e-3 < limit < 2e-3


def test_json_is_all_that_is_printed(cli):
    code, out, _ = cli("check", "boost-load-step", "--json")
    found = json.loads(out)
    assert code == 0 and list(found) == ["max_step", "intervals", "plant_check", "designed_gains"]
    assert [row["time"] for row in found["intervals"]] == [0, 1, 2]
    assert found["intervals"][1]["gamma"] is None
    assert found["intervals"][1]["reference"]["v_C"] == 380


def test_a_users_converter_needs_no_change_to_the_package(cli):
    path = ROOT / "examples/cuk/cuk.toml"
    code, out, _ = cli("check", path)
    assert code == 0 and out.count("certified globally") == 3
    result = pbcfmi.run(path)
    rest = result.summary["intervals"][-1]["equilibrium"]
    assert result.passed and result.signals.iloc[-1][list(rest)].to_dict() == approx(rest, rel=1e-3)


@pytest.mark.parametrize(
    ("scenario", "change", "failure"),
    [
        ("boost-load-step", "spec.phase_margin=10", ""),
        ("boost-load-step", "spec.phase_margin=170", "the loop misses its spec"),
        ("hvdc-power-flow", "controller.sampling=explicit", "the loop is unstable from t = 0 s"),
    ],
)
def test_a_strict_check_fails_on_instability_or_a_missed_spec(cli, scenario, change, failure):
    code, _, errors = cli("check", scenario, "--set", change, "--strict")
    assert code == bool(failure) and failure in errors
    assert cli("check", scenario, "--set", change)[0] == 0
