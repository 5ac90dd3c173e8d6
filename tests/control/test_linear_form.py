"""The linear form of the passivity-based law, and the current limit of a linear controller."""

import numpy as np
import pytest
from pytest import approx
from scipy.signal import lfilter

import control
import pbcfmi
from pbcfmi import InputError
from real_converters import SEPIC, TYPE_III, terminal_buck
from support import ROOT, boost, small_boost

README = ROOT / "examples/circuit/buck.toml"
LINEAR = {"controller.form": "linear"}
AUTO = {"sampling": "centred", "delay": 1, "estimator": "auto", "voltage_loop": "auto"}
SHORT = {
    "stop_time": "12 ms",
    "plant.i_l1_start": 0,
    "plant.v_c1_start": 0,
    "controller.limit.i_l1": 9,
    "event": [{"time": 4e-3, "plant.Rload": 0.05}, {"time": 7e-3, "plant.Rload": 4}],
}


def dips(scenario, changes):
    return pbcfmi.run(scenario, set=changes, compare=False).merit["worst_deviation"].to_numpy()[1:]


def test_the_readme_s_buck_is_of_third_order_with_an_exact_integrator():
    found = pbcfmi.check(README, set=LINEAR)
    den, num = found["coefficients"]["u"]["den_z"], found["coefficients"]["u"]["num_z"]
    assert len(den) == 4 and abs(sum(den)) < 1e-11
    assert abs(sum(num["i_l1"])) < 1e-11 < sum(num["v_out_ref - v_out"])
    assert [row["equilibrium"]["v_out"] for row in found["intervals"]] == approx([12] * 3, 1e-9)
    assert found["worse_than_the_full_law"] == []


@pytest.mark.parametrize(
    "scenario",
    [
        README,
        small_boost(controller=AUTO),
        pytest.param(SEPIC.scenario(SEPIC.load, sensors=["i_1", "v"]), marks=pytest.mark.slow),
    ],
)
def test_its_dips_are_within_a_tenth_of_the_full_law_s(scenario):
    assert dips(scenario, LINEAR) == approx(dips(scenario, {}), rel=0.1)


@pytest.mark.parametrize("scenario", [README, ROOT / "examples/circuit/type-iii.toml"])
def test_the_printed_coefficients_give_the_control_of_a_run(scenario):
    """The difference equation is run apart from the package, with the sign that `check` states."""
    changes = LINEAR if scenario == README else {}
    coefficients = pbcfmi.check(scenario, set=changes)["coefficients"]["u"]
    log = pbcfmi.run(scenario, set=changes, compare=False).signals.query("time < 0.9e-2")
    # A sample sees the load of its own step, and the log has the output before that event.
    log = log.query("time > 2e-3")
    inputs = {
        "v_out_ref - v_out": 12 - log["v_out"],
        "i_l1": log["i_l1"],
        "v_out_ref": 0 * log["u"],
    }
    right = sum(lfilter(b, 1, inputs[name]) for name, b in coefficients["num_z"].items())
    left = lfilter(coefficients["den_z"], 1, log["u"])
    assert np.ptp(log["u"]) > 0.1
    assert left[5:] == approx(right[4:-1], abs=1e-9)


@pytest.mark.parametrize(
    "law",
    [
        LINEAR,
        {"controller": TYPE_III | {"gain": 442, "zeros": [584, 685], "poles": [0, 24e3, 24e3]}},
    ],
)
def test_the_limit_holds_through_a_start_and_a_short_and_nothing_winds_up(law):
    changes = law | SHORT | {"controller.enable": True}
    log = pbcfmi.run(README, set=changes, compare=False).signals
    assert log["i_l1"].max() < 9 * 1.02 and log["v_out"].max() < 12.05
    assert log.query("6e-3 < time < 7e-3")["i_l1"].to_numpy() == approx(9, abs=1e-3)
    assert log["v_out"].iloc[-1] == approx(12, abs=0.01)
    held = pbcfmi.check(README, set=changes)["intervals"][1]
    assert held["equilibrium"]["v_out"] == approx(9 * 0.05) and "limit of 9 A" in held["reason"]


def test_it_follows_a_ramp_and_starts_again_without_a_bump():
    events = [
        {"time": 2e-3, "controller.enable": False},
        {"time": 2.2e-3, "controller.enable": True},
    ]
    changes = LINEAR | {"controller.ramp.v_out": "1 kV/s", "event": events}
    log = pbcfmi.run(README, set=changes, compare=False).signals.query("time > 2.2e-3")
    start = log["v_out"].iloc[0]
    assert start < 11 and log["v_out"].max() < 12.05 and log["v_out"].min() > start - 0.3
    assert np.interp(3.2e-3, log["time"], log["v_out"]) == approx(start + 1, abs=0.25)


def test_check_and_run_say_where_it_is_worse(cli):
    """The law with no estimator follows a set-point by its model, and the filter by a tangent."""
    (worst, *_) = pbcfmi.check("boost-setpoint", set=LINEAR)["worse_than_the_full_law"]
    assert "v_C settles" in worst
    said = cli("run", "boost-setpoint", "--set=controller.form=linear", "--details")[1]
    assert (
        "is worse than the full law" in said and "the current peaks at 124 A against 104 A" in said
    )


def test_the_filter_is_taken_where_it_covers_the_range():
    """Linearised at a light load, a boost's filter knows nothing of the zero at full load."""
    tables = small_boost(controller=AUTO, range={"plant.i_0": [0.2, 9]}, event=[])
    tables["plant"] |= {"i_0": 0.2, "G_0": 0}
    worst = pbcfmi.check(tables, set=LINEAR)["range"]["worst"]
    assert worst["margins"]["phase"] > 35


def test_parallel_phases_share_their_current():
    changes = LINEAR | {"controller.estimator": "auto"}
    last = pbcfmi.run("interleaved-boost-sharing", set=changes, compare=False).signals.iloc[-1]
    assert last["i_L[1]"] == approx(last["i_L[2]"], rel=1e-4)
    assert last["v_C"] == approx(110, rel=1e-5)


@pytest.mark.parametrize(
    ("scenario", "changes", "words"),
    [
        ("hvdc-three-terminal", {}, "terminals of a grid"),
        (README, {"controller.light_load": 0.4}, "it is not linear"),
        (README, {"event": [{"time": 1e-3, "controller.estimate.Vin": 20}]}, "one fixed filter"),
        ("inverter-power-step", {}, "Add Q to sensors"),
    ],
)
def test_what_has_no_linear_form_is_refused(scenario, changes, words):
    with pytest.raises(InputError, match=words):
        pbcfmi.check(scenario, set=LINEAR | changes)


@pytest.mark.parametrize("kind", [control.tf, control.ss])
def test_a_discrete_system_runs_as_it_is_given(kind):
    system = control.tf([0.002, -0.0019], [1, -1.2, 0.2], 5e-6)
    found = pbcfmi.check(terminal_buck(kind(system)))["coefficients"]["u"]
    assert found["num_z"]["v_ref - v"] == approx([0, 0.002, -0.0019])
    assert found["den_z"] == approx([1, -1.2, 0.2])


def test_tune_keeps_to_a_bound_on_the_noise_that_a_run_then_has():
    tables = terminal_buck(TYPE_III)
    tuned = pbcfmi.tune(tables, max_noise=3e-4)
    assert tuned["after"]["noise"] <= 3e-4 < tuned["before"]["noise"]
    quiet = {"event": [], "stop_time": 0.1, "sensor.noise.v": 2e-4 * 12}
    u = pbcfmi.run(tuned["scenario"], set=quiet, compare=False).signals["u"]
    assert u.std() == approx(tuned["after"]["noise"], rel=0.03)


def test_a_filter_that_is_unstable_by_itself_still_comes_off_its_limit():
    """On the paper's boost, the law has a pole just outside the unit circle."""
    events = [{"time": 0.01, "plant.i_0": 40}, {"time": 0.06, "plant.i_0": 90}]
    gains = {"K_P": 6e-5, "K_I": 3e-3, "K_L": 6e5, "voltage_loop": 180}
    gains |= {"estimator": {"i_L": 530, "v_C": 130}}
    events.append({"time": 0.12, "plant.i_0": 20})
    tables = boost(controller=AUTO | gains | {"limit": {"i_L": 120}}, event=events, stop_time=0.25)
    den = pbcfmi.check(tables, set=LINEAR)["coefficients"]["u"]["den_z"]
    assert np.abs(np.roots(den)).max() > 1.005
    assert dips(tables, LINEAR)[0] == approx(dips(tables, {})[0], rel=0.1)
    log = pbcfmi.run(tables, set=LINEAR, compare=False).signals
    assert log["i_L"].max() < 123 and log["v_C"].max() < 380 * 1.02
    assert log["v_C"].iloc[-1] == approx(380, abs=0.01)
