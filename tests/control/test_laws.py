"""Each law as a slave agrees with itself in continuous time."""

import numpy as np
import pytest
from pytest import approx

import pbcfmi
from support import BOOST_GAINS, assert_hvdc_is_calm, before, boost

STEP = [{"time": 0.01, "setpoint.v_C": 400}]


def hvdc(**controller):
    event = {"time": 0.002, "setpoint.P": "1100 MW", "setpoint.Q": "100 Mvar"}
    tables = {"stop_time": 0.05, "step": "5 us", "plant": {"model": "vsc_hvdc"}, "event": [event]}
    return tables | {"controller": controller}


@pytest.mark.parametrize("sampling", ["implicit", "explicit"])
@pytest.mark.parametrize(
    "changes",
    [
        {"K_L": 0, "saturate": False},
        {"saturate": False},
        {"K_L": 0},
        {"K_D": 5e-9, "derivative_filter": "1 ms"},
        {"G": "current", "K_P": 4e-3, "K_I": 0.4, "K_D": 0, "K_L": 1e3},
        {"G": "akagi"},
        {"G": "voltage", "K_P": 1e-5, "K_I": 0.02, "K_D": 0, "K_L": 100},
        {"G": [[300], [-20]]},
    ],
)
def test_the_family_converges_to_its_continuous_form(changes, sampling):
    controller = BOOST_GAINS | changes | {"sampling": sampling}
    coarse, fine = (
        pbcfmi.run(boost(controller=controller, event=STEP, step=h)).comparison["rms_share"]
        for h in (10e-6, 5e-6)
    )
    assert fine["i_L"] < 1e-3 and coarse["i_L"] / fine["i_L"] == approx(2, rel=0.1)


@pytest.mark.parametrize(
    "changes", [{}, {"K_L": 0}, {"K_D": 1e-6}, {"K_D": 1e-7, "derivative_filter": "1 ms"}]
)
def test_centred_sampling_is_of_second_order(changes):
    controller = BOOST_GAINS | changes | {"sampling": "centred"}
    coarse, fine = (
        pbcfmi.run(boost(controller=controller, stop_time=0.07, step=h)).comparison["rms_share"]
        for h in (50e-6, 25e-6)
    )
    assert np.log2(coarse / fine)[["i_L", "v_C"]].tolist() == approx([2, 2], abs=0.2)


def test_centred_sampling_is_of_second_order_with_two_coupled_controls():
    tables = hvdc(K_P=[[2e-10, 1e-10], [1e-10, 3e-10]], K_I=1e-8, K_L=5e10, sampling="centred")
    coarse, fine = (pbcfmi.run(tables | {"step": h}).comparison["rms_share"] for h in (4e-5, 2e-5))
    assert np.log2(coarse / fine)[["i_d", "i_q"]].tolist() == approx([2, 2], abs=0.2)


@pytest.mark.parametrize("delay", [0, 2])
def test_check_knows_where_centred_sampling_loses_stability(delay):
    tables = boost(controller=BOOST_GAINS | {"sampling": "centred", "delay": delay}, stop_time=60)
    tables["event"] = [{"time": 0, "plant.i_0": 20.01}]
    edge = pbcfmi.check(tables)["max_step"]
    for share in (0.95, 1.05):
        late = pbcfmi.run(tables | {"step": share * edge}, compare=False).signals["u"].tail(50)
        assert (np.ptp(late) < 1e-4) == (share < 1)


def test_the_explicit_law_is_the_papers():
    gains = BOOST_GAINS | {"sampling": "explicit"}
    log = pbcfmi.run(boost(controller=gains)).signals
    i, v, u, h = 53.411973, 380.0, 0.26982663, 50e-6
    y = v * log["i_L"].to_numpy() - i * log["v_C"].to_numpy()

    def w(a):
        return 0.4 * np.tanh(a - u - np.arctanh((1 - 2 * u) / 0.8)) + 0.5

    s, wanted = u, []
    for now, rate in zip(y, np.diff(y, prepend=y[0]) / h, strict=True):
        wanted.append(w(-1e-5 * now + s - 1e-9 * rate))
        s -= h * 1e-3 * (now + 5e6 * (w(s) - u))
    assert log["u"].to_numpy() == approx(wanted, abs=1e-7)
    assert log["y"].to_numpy() == approx(y, abs=1e-3)


def test_a_matrix_G_equal_to_the_passive_one_changes_nothing():
    given = pbcfmi.run(boost(controller=BOOST_GAINS | {"G": [[380], [-53.411973]]}))
    assert given.signals["v_C"].to_numpy() == approx(pbcfmi.run(boost()).signals["v_C"], rel=1e-8)


def test_matrix_gains():
    K_P = [[2e-10, 1e-10], [1e-10, 3e-10]]
    coupled = pbcfmi.run(
        hvdc(K_P=K_P, K_I=[1e-8, 2e-8], K_D=1e-14, K_L=[[5e10, -1e10], [-1e10, 2e10]])
    )
    plain = pbcfmi.run(hvdc(K_P=2e-10, K_I=1e-8, K_D=1e-14, K_L=5e10))
    assert coupled.passed and (coupled.signals["i_q"] - plain.signals["i_q"]).abs().max() > 10


def test_akagis_law_meets_the_powers_whatever_the_dc_voltage():
    tables = hvdc(G="akagi", K_P=1e-9, K_I=5e-7) | {"stop_time": 0.2}
    tables["event"].append({"time": 0.02, "plant.V_2": "740 kV"})
    result = pbcfmi.run(tables)
    assert result.passed
    assert result.signals.iloc[-1][["P", "Q"]].tolist() == approx([1100e6, 100e6], rel=1e-5)


@pytest.mark.parametrize(("factor", "calm"), [(0.7, True), (1.2, True), (1.5, False)])
def test_the_hvdc_gains_need_a_fair_estimate_of_L(factor, calm):
    assert_hvdc_is_calm({"controller.estimate.L": factor * 78.2e-3}, calm)


@pytest.mark.parametrize("droop", [0.0, 0.5])
def test_pi2d_rests_on_its_droop_line(droop):
    result = pbcfmi.run(
        boost(controller={"type": "pi2d", "droop": droop}, stop_time=0.4, step=1e-5)
    )
    last = result.signals.iloc[-1]
    assert result.passed
    assert 380 - last["v_C"] == approx(droop * (last["i_L"] - 53.411973), abs=1e-3)


def test_pi2d_does_not_wind_up():
    """A source above the set-point holds u at its limit; how long that lasts must not matter."""

    def recovery(duration):
        events = [{"time": 0.01, "plant.v_0": 360}, {"time": duration, "plant.v_0": 278}]
        tables = boost(controller={"type": "pi2d"}, event=events, stop_time=duration + 0.1)
        log = pbcfmi.run(tables, compare=False).signals
        assert before(log, duration)["u"] == 0.1
        return log["v_C"].to_numpy()[-2000:]

    assert recovery(2.0) == approx(recovery(4.0), abs=1e-3)


def test_the_power_pi_is_exact_under_a_wrong_dc_voltage():
    result = pbcfmi.run(
        "hvdc-power-flow", set={"controller": {"type": "power_pi"}, "step": "10 us"}
    )
    assert result.passed and result.merit["steady_state_error"].abs().max() < 1e-5 * 1200e6
