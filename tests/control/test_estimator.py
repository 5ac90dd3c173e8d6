"""The source estimator. The expected values come from a prototype that shares no code."""

import math

import pytest
from pytest import approx

import pbcfmi
from support import BUCK, SMALL_GAINS, boost, small_boost

PAPER = {"K_P": 1e-5, "K_I": 1e-3, "K_L": 5e6}
QUICK = PAPER | {"K_P": 1e-4}


def after(tables, gains, rate, **step):
    """The scenario with an estimator of `rate` in 1/s, and a step of the plant at a tenth."""
    law = gains | {"sampling": "centred", "estimator": rate / (2 * math.pi)}
    event = {"time": tables["stop_time"] / 10, "plant": step}
    return tables | {"controller": law, "event": [event], "log_interval": tables.get("step", 5e-5)}


LONG = boost(stop_time=0.5)
TABLE = {
    "load": (after(LONG, PAPER, 500, i_0=40), 380, 80.882807, 8.3, 13.3e-3),
    "line": (after(LONG, PAPER, 500, v_0=250), 380, 59.421235, 8.4, 18e-3),
    "power": (after(LONG, PAPER, 500, P_0=30e3), 380, 162.169021, 36.6, 25e-3),
    "small": (after(small_boost(), SMALL_GAINS, 1e4, v_0=10), 24, 7.739906, 1.28, 0.95e-3),
    "buck": (after(BUCK, BUCK["controller"], 2e4, v_0=40), 12, 4.8, 0.83, 0.22e-3),
}


@pytest.mark.parametrize(("tables", "v_C", "i_L", "dip", "time"), TABLE.values(), ids=TABLE)
def test_it_rests_on_the_set_point_after_the_known_dip(tables, v_C, i_L, dip, time):
    result = pbcfmi.run(tables)
    log, start = result.signals, tables["event"][0]["time"]
    assert (log["v_C"].iloc[-1], log["i_L"].iloc[-1]) == approx((v_C, i_L), rel=1e-6)
    assert v_C - log["v_C"].min() == approx(dip, rel=0.02)
    outside = log["time"][(log["v_C"] - v_C).abs() > 0.005 * v_C]
    assert outside.max() - start == approx(time, rel=0.03)
    assert result.reference["i_L"].iloc[-1] == approx(i_L, rel=1e-6)
    assert result.comparison["rms_share"]["v_C"] < 2e-3
    rest = result.summary["intervals"][-1]
    assert rest["spectral_radius"] < 1 and rest["equilibrium"]["i_L"] == approx(i_L, rel=1e-6)


def test_the_estimates_are_logged_and_converge_at_their_bandwidth():
    log = pbcfmi.run(after(LONG, QUICK, 500, v_0=250, i_0=30), compare=False).signals
    assert tuple(log[["E_i_L", "E_v_C"]].iloc[-1]) == approx((250, -30))
    later = log[log["time"] > 0.05 + 1 / 500 - 1e-9].iloc[0]
    assert (later["E_i_L"] - 250) / (278 - 250) == approx(math.exp(-1), rel=1e-3)


def test_a_loss_that_it_is_not_told_of_leaves_no_error():
    tables = after(small_boost(), SMALL_GAINS, 1e4, i_0=3)
    changes = {"plant.R": 0.08, "controller.estimate.R": 0.01, "controller.delay": 1}
    assert pbcfmi.run(tables, set=changes).signals["v_C"].iloc[-1] == approx(24, rel=1e-9)


def test_check_proves_it_only_where_the_sources_alone_are_unknown():
    tables = after(small_boost(), SMALL_GAINS, 1e4, v_0=10)
    assert pbcfmi.check(tables)["intervals"][-1]["verdict"] == "certified locally"
    other = pbcfmi.check(tables, set={"event[1].plant.G_0": 0.08})["intervals"][-1]
    assert other["verdict"] == "not certified" and "linearisation is stable" in other["reason"]
    assert other["equilibrium"]["v_C"] == approx(24)


def test_out_of_reach_it_goes_to_the_nearest_point_says_so_and_recovers(cli):
    events = "event=[{time=1e-3, plant.v_0=11}, {time=4e-3, plant.v_0=48}]"
    flags = ["--set=controller.estimator=2000", "--set=stop_time=8e-3", f"--set={events}"]
    code, said, _ = cli("run", "buck-load-step", *flags, "--out", "r", "--no-plot")
    result = pbcfmi.load("r")
    log, (episode,) = result.signals, result.summary["episodes"]
    assert code == 0 and "out of reach" in said and episode["kind"] == "unreachable"
    assert 1e-3 < episode["from"] < 1.6e-3 and 4e-3 <= episode["to"] < 4.1e-3
    assert log["u"][log["time"].between(3.5e-3, 3.9e-3)].min() > 0.99 * log["u"].max()
    assert log["v_C"].iloc[-1] == approx(12, rel=1e-6)


def test_it_stops_short_of_a_boosts_greatest_voltage():
    """With R = 0.2 and 6 V, no duty gives 24 V, and past the greatest one the voltage falls."""
    tables = after(small_boost(stop_time=0.06), SMALL_GAINS, 3e3, v_0=6)
    last = pbcfmi.run(tables, set={"plant.R": 0.2}, compare=False).signals.iloc[-1]
    shares = [k / 1000 for k in range(100, 900)]
    greatest = max((6 * a - 0.2 * 2) / (a * a + 0.2 * 0.05) for a in shares)
    assert last["unreachable"] == 1 and 0.99 * greatest < last["v_C"] <= greatest < 24


def test_the_inverter_holds_its_link_when_its_source_halves():
    changes = {"controller.estimator": 80, "event": [{"time": 0.03, "plant.i_0": 14.29 / 2}]}
    log = pbcfmi.run("inverter-power-step", set=changes, compare=False).signals
    assert log["v_1"].min() < 699 and log["v_1"].iloc[-1] == approx(700, rel=1e-6)


def test_a_terminal_of_a_grid_is_refused():
    with pytest.raises(pbcfmi.InputError, match=r"estimator: .*only its own terminal"):
        pbcfmi.check("hvdc-three-terminal", set={"controller.estimator": 10})
