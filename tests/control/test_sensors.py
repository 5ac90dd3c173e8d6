"""Fewer sensors than states, set-points on outputs, and the voltage loop."""

import numpy as np
import pytest
from pytest import approx

import pbcfmi
from pbcfmi import InputError
from pbcfmi.bench.designing import prepare
from real_converters import AUTO, BOOST, BUCK, CUK, FILTERED, SEPIC, TYPE_III, terminal_buck
from support import small_boost, write

ROWS = {
    "boost, v": (BOOST, ["v_C"], (3.030, 1.56), (1.090, 1.26), 54),
    "buck, v": (BUCK, ["v_C"], (1.233, 0.37), (0.496, 0.27), 61),
    "sepic, all": (SEPIC, None, (0.603, 1.28), (0.643, 1.21), 70),
    "sepic, i and v": (SEPIC, ["i_1", "v"], (1.066, 1.38), (0.614, 1.20), 52),
    "sepic, v": (SEPIC, ["v"], (1.779, 1.93), (0.506, 1.43), 58),
    "cuk, i and v": (CUK, ["i_1", "v"], (4.692, 22.0), (1.538, 8.9), 62),
    "cuk, v": (CUK, ["v"], (7.551, 12.0), (1.451, 9.6), 71),
    "filtered, i and v": (FILTERED, ["i", "v"], (0.818, 0.74), (0.687, 0.19), 70),
    "filtered, v": (FILTERED, ["v"], (1.841, 0.73), (0.489, 0.26), 63),
}


@pytest.mark.parametrize(
    ("converter", "sensors", "line", "load", "margin"), ROWS.values(), ids=ROWS
)
def test_the_observer_gives_the_known_dips_and_no_error(converter, sensors, line, load, margin):
    law = {"sensors": sensors} if sensors else {}
    for event, (dip, milliseconds) in ((converter.line, line), (converter.load, load)):
        result = pbcfmi.run(converter.scenario(event, **law), compare=False)
        found = converter.response(result)
        assert found[0] == approx(dip, abs=2e-3)
        assert 1e3 * found[1] == approx(milliseconds, rel=0.01, abs=0.011)
        assert abs(result.merit["steady_state_error"].iloc[-1]) < 1e-5
    margins = pbcfmi.check(converter.scenario(**law))["intervals"][0]["margins"]
    assert margins["phase"] == approx(margin, abs=1)


@pytest.mark.parametrize(
    ("converter", "voltage", "dip"),
    [(BOOST, "v_C", 0.492), (BUCK, "v_C", 0.079), (SEPIC, "v", 0.325)],
)
def test_a_measured_line_feeds_forward(converter, voltage, dip):
    result = pbcfmi.run(converter.scenario(converter.line, sensors=[voltage, "v_0"]))
    assert converter.response(result)[0] == approx(dip, abs=2e-3)


def test_one_sensor_estimates_the_current_rightly_only_after_a_line_step():
    for event, estimate in ((BOOST.line, 7.739906), (BOOST.load, 6.456449)):
        result = pbcfmi.run(BOOST.scenario(event, sensors=["v_C"]))
        assert result.signals["i_L_hat"].iloc[-1] == approx(estimate, rel=1e-6)
        assert result.reference["v_C"].iloc[-1] == approx(24, rel=1e-6)


@pytest.mark.parametrize(
    ("converter", "sensors", "event", "changes"),
    [
        (BOOST, ["i_L", "v_C"], {"i_0": 3.2 * 5.5 - 1.2}, {}),
        (SEPIC, ["i_1", "v"], {"i_0": 1.8 * 3.75}, {}),
        (CUK, ["i_1", "v"], {"i_0": 3.6 * 6.25}, {}),
        (SEPIC, ["i_1", "v"], {"v_0": 24}, {"plant.R": 0.01}),
    ],
)
def test_check_shows_where_the_voltage_alone_fails(converter, sensors, event, changes):
    for own, is_stable in ((sensors, True), (sensors[1:], False)):
        row = pbcfmi.check(converter.scenario(event, sensors=own), set=changes)["intervals"][-1]
        assert (row["spectral_radius"] < 1) == is_stable
        assert (row["verdict"] != "unstable") == is_stable


@pytest.mark.parametrize(
    ("tables", "changes", "words"),
    [
        (BOOST.scenario(sensors=["i_L"]), {}, "the set-point v_C is not measured"),
        (BOOST.scenario(sensors=["v_C"], limit={"i_L": 9}), {}, "this current is not measured"),
        (BOOST.scenario(sensors=["v_c"]), {}, "Did you mean 'v_C'"),
        (BOOST.scenario(sensors=["v_0"]), {}, "none of them tells of a state"),
        (BOOST.scenario(sensors=["v_C", "v_C"]), {}, "named twice"),
        (SEPIC.scenario(sensors=["v"]), {"plant.R": 0, "setpoint.v": 12}, "sensors: .*mode"),
    ],
)
def test_sensors_that_cannot_work_are_refused(tables, changes, words):
    with pytest.raises(InputError, match=words):
        pbcfmi.check(tables, set=changes)


@pytest.mark.parametrize(
    ("converter", "current", "inner", "limit", "peak"),
    [
        (SEPIC, "i_1", "v_1", 5, 5.0),
        (CUK, "i_1", "v_1", 6, 6.269),
        (FILTERED, "i", "v_f", 8, 8.001),
    ],
)
def test_two_sensors_hold_the_limit_from_a_cold_start(converter, current, inner, limit, peak):
    tables = converter.scenario(sensors=[current, "v"], limit={current: limit})
    states = prepare(tables).plant.states
    start = dict.fromkeys(states, 0) | {inner: 12 if converter is SEPIC else 48}
    changes = {f"plant.{name}_start": value for name, value in start.items()}
    log = pbcfmi.run(tables, set=changes, compare=False).signals
    # The known peaks are of an observer that starts from the true state, and this one does not.
    assert log[current].max() == approx(peak, rel=5e-3)
    assert log["v"].iloc[-1] == approx(converter.setpoint["v"], rel=1e-5)


@pytest.mark.parametrize("sensors", [None, ["i", "v"], ["v"], ["v", "v_0"]], ids=str)
def test_no_error_remains_behind_an_esr(sensors):
    law = {"sampling": "centred", "delay": 1, "estimator": 2e3}
    tables = terminal_buck(law | ({"sensors": sensors} if sensors else {}), stop_time=0.01)
    for changes in ({}, {"controller.estimate.r": 0.04}):
        result = pbcfmi.run(tables, set=changes)
        assert [log["v"].iloc[-1] for log in (result.signals, result.reference)] == approx([12, 12])


@pytest.mark.slow
def test_the_responses_with_an_observer_and_a_voltage_loop_are_what_is_measured():
    law = {"sensors": ["i_1", "v"], "voltage_loop": 200}
    found = pbcfmi.response(SEPIC.scenario(**law), measure=True)
    assert found.distance[0] < 0.1 and found.distance[1] < 1


def test_the_voltage_loop_halves_the_dip_and_vanishes_at_rest():
    dips = []
    for law in (AUTO | {"voltage_loop": 0, "estimator": 2e3}, AUTO):
        row = pbcfmi.run(terminal_buck(law)).merit.iloc[-1]
        assert abs(row["steady_state_error"]) < 1e-3
        dips.append(abs(row["worst_deviation"]))
    assert dips[1] < 0.5 * dips[0]


@pytest.mark.parametrize("sensors", [["i_L", "v_C"], ["v_C"]], ids=str)
def test_an_automatic_design_is_stable_with_l_and_c_a_fifth_off(sensors):
    tables = small_boost(controller=AUTO | {"sensors": sensors})
    designed = pbcfmi.run(tables, compare=False).summary["scenario"]["controller"]
    believed = {"L": 47e-6, "C": 220e-6}
    tables["controller"] = designed | {"estimate": believed}
    for L, C in np.array([[0.8, 0.8], [0.8, 1.2], [1.2, 0.8], [1.2, 1.2]]) * [*believed.values()]:
        result = pbcfmi.run(tables, set={"plant.L": L, "plant.C": C}, compare=False)
        assert np.ptp(result.signals["v_C"].tail(200)) < 1e-6


@pytest.mark.parametrize(
    "law",
    [{}, {"sensors": ["i_1", "v"]}, {"voltage_loop": 50}, TYPE_III | {"gain": 0.02}],
    ids=["estimator", "observer", "voltage loop", "linear"],
)
def test_a_line_that_drops_out_and_returns_gets_a_verdict_and_a_run(law):
    events = [{"time": 0.01, "plant.v_0": 0}, {"time": 0.03, "plant.v_0": 48}]
    guarded = CUK.scenario(limit={"i_1": 8}, ramp={"v": 1e3}, estimator=100, **law)
    tables = (
        guarded
        | {"event": events, "stop_time": 0.05}
        | ({"controller": law} if "type" in law else {})
    )
    rows = pbcfmi.run(tables, compare=False).summary["intervals"]
    assert not rows[1]["verdict"].startswith("certified") and rows[2]["spectral_radius"] < 1


def test_no_error_remains_in_the_reactive_power_on_a_grid_that_is_weaker_than_believed():
    text = """model Feeder
      parameter Real L(unit = "H") = 2e-3, L_g(unit = "H") = 1e-3, C(unit = "F") = 1e-5;
      input Real m_d(start = 0.9), m_q(start = 0), e(unit = "V", start = 325);
      Real i_d(unit = "A"), i_q(unit = "A"), g_d(unit = "A"), g_q(unit = "A");
      Real v_d(unit = "V"), v_q(unit = "V");
      output Real P(unit = "W") = 1.5*e*g_d, Q(unit = "var") = -1.5*e*g_q;
    equation
      L*(der(i_d) - 314*i_q) = 350*m_d - 0.05*i_d - v_d;
      L*(der(i_q) + 314*i_d) = 350*m_q - 0.05*i_q - v_q;
      C*(der(v_d) - 314*v_q) = i_d - g_d;
      C*(der(v_q) + 314*v_d) = i_q - g_q;
      L_g*(der(g_d) - 314*g_q) = v_d - 0.05*g_d - e;
      L_g*(der(g_q) + 314*g_d) = v_q - 0.05*g_q;
    end Feeder;"""
    controls = dict.fromkeys(("m_d", "m_q"), (-1.15, 1.15))
    plant = {"modelica": str(write("Feeder.mo", text)), "controls": controls, "L_g": 3e-3}
    law = {"sampling": "centred", "delay": 1, "estimator": 200, "estimate": {"L_g": 1e-3}}
    tables = {"stop_time": 0.1, "plant": plant, "controller": law}
    tables |= {"setpoint": {"P": 1e4, "Q": 3e3}, "event": [{"time": 0.02, "plant.e": 290}]}
    last = pbcfmi.run(tables, compare=False).signals.iloc[-1]
    assert [last["P"], last["Q"]] == approx([1e4, 3e3], rel=1e-5)
