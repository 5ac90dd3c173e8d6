"""Models with losses, curves and spare controls: their operating points, runs and certificates."""

import math

import numpy as np
import pytest
from pytest import approx
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import pbcfmi
from pbcfmi.analysis.passive import PassiveControllers
from pbcfmi.bench.designing import prepare
from real_converters import BOOST, DAB, FLYBACK, FOLDER, LOSSY, SOLAR, source
from support import before, write

DESIGNED = {"sampling": "centred", "delay": 1, "estimator": "2 kHz"}
LOSSES = {"ESR": 0.05, "R_on": 0.02, "V_d": 0.5}


def last(result, *names):
    return result.signals.iloc[-1][list(names)].tolist()


@pytest.mark.parametrize(
    ("converter", "reference", "poles", "drooped", "restored", "dip"),
    [
        (LOSSY, [6.654493, 24, 0.5191219], [-3365, -8559], [9.851786, 22.05724], 10.94549, 1.416),
        (FLYBACK, [1.550125, 12, 0.516168], [-5353, -11485], [2.200284, 11.38227], 2.339833, 0.342),
        (SOLAR, [8.813588, 31, 0.490678], [-4225, -11873], [4.418853, 23.94994], 4.313588, 4.987),
        (DAB, [394.9359, 400, 0.1868282], [-3599, -38674], [393.9849, 397.4794], 393.9072, 0.345),
    ],
    ids=["boost", "flyback", "solar", "dab"],
)
def test_a_smooth_model_has_its_known_figures(converter, reference, poles, drooped, restored, dip):
    first, loaded = pbcfmi.check(converter.scenario(converter.load, estimator=0))["intervals"]
    names = [next(iter(first["reference"])), "v", "u"]
    assert [first["reference"][name] for name in names] == approx(reference, rel=1e-6)
    assert sorted({round(real) for real, _ in first["poles"]}, reverse=True) == poles
    assert [loaded["equilibrium"][name] for name in names[:2]] == approx(drooped, rel=1e-6)
    assert first["verdict"] == "certified globally"

    result = pbcfmi.run(converter.scenario(converter.load, delay=0))
    assert result.passed and last(result, *names[:2]) == approx([restored, reference[1]], rel=1e-6)
    assert (result.reference["v"] - reference[1]).abs().max() == approx(dip, abs=2e-3)


def test_the_bundled_boost_with_losses_is_the_switched_circuit_s_mean(exporter):
    tables = BOOST.scenario(BOOST.load) | {"plant": BOOST.plant | LOSSES}
    point = pbcfmi.check(tables)["intervals"][0]["reference"]
    assert [point["i_L"], point["u"]] == approx([6.654493, 0.5191219], rel=1e-6)
    tables |= {"setpoint": {"v_out": 24}, "spec": {"error": {"v_out": "0.01 %"}}}
    for modulation in ("averaged", "pwm"):
        result = pbcfmi.run(tables, set={"controller.modulation": modulation}, exporter=exporter)
        assert result.summary["plant_check"]["passed"]
        assert result.merit["final"].iloc[-1] == approx(
            24, abs=1e-6 if modulation != "pwm" else 0.03
        )


def test_averaging_the_terminal_voltage_first_is_warned_of_and_proved_only_locally(caplog):
    right = (FOLDER / "LossyBoost.mo").read_text()
    assert pbcfmi.check(LOSSY.scenario(estimator=0)) and "square of u" not in caplog.text
    wrong = write("LossyBoost.mo", right.replace("V_d - v_off", "V_d - v_out"))
    found = pbcfmi.check(LOSSY.scenario(estimator=0), set={"plant.modelica": str(wrong)})
    assert found["intervals"][0]["verdict"] == "certified locally"
    assert "square of u" in caplog.text and "u·f_on + (1 − u)·f_off" in caplog.text


def panel(**tables):
    plant = source("SeriesPanel", 0, 0.9)
    event = [{"time": 2e-3, "plant": {"I_ph": 7}}]
    own = {"stop_time": 0.02, "step": 5e-6, "plant": plant, "controller": DESIGNED, "event": event}
    return own | tables


def panel_current(v, I_ph):
    return brentq(lambda i: I_ph - 1e-9 * math.expm1((v + 0.3 * i) / 1.7) - i, -50, I_ph)


def test_a_source_with_no_closed_form(exporter):
    result = pbcfmi.run(panel(setpoint={"v": 32}), exporter=exporter)
    assert result.summary["plant_check"]["passed"]
    assert before(result.signals, 2e-3)["i"] == approx(panel_current(32, 9), rel=1e-6)
    assert last(result, "i_panel", "v") == approx([panel_current(32, 7), 32], rel=1e-6)


def test_a_setpoint_that_is_a_product_of_states():
    result = pbcfmi.run(panel(setpoint={"p": 120}))
    i, v, p = last(result, "i", "v", "p")
    assert p == approx(120, rel=1e-5) and i == approx(panel_current(v, 7), rel=1e-5)


def test_a_bridge_into_a_current_sink_which_damps_nothing():
    text = (FOLDER / "FilteredDab.mo").read_text().replace("G*v;", "400*G;")
    changes = {"plant.modelica": str(write("FilteredDab.mo", text))}
    result = pbcfmi.run(DAB.scenario(DAB.load), set=changes)
    assert last(result, "v_1", "v") == approx([393.9072, 400], rel=1e-6)


@pytest.mark.parametrize(
    ("v_0", "wanted"), [(18, [0.6733, 0, 6]), (9, [1, 0.2636, 8.148])], ids=["buck", "boost"]
)
def test_two_legs_rest_with_one_of_them_at_its_limit(v_0, wanted, capfd):
    controls = {"u_buck": [0, 1], "u_boost": [0, 0.8]}
    plant = {"modelica": str(FOLDER / "TwoLegs.mo"), "controls": controls}
    tables = {"stop_time": 0.02, "step": 5e-6, "plant": plant, "controller": DESIGNED}
    tables |= {"setpoint": {"v": 12}, "event": [{"time": 1e-3, "plant": {"v_0": v_0}}]}
    point = pbcfmi.check(tables | {"plant": plant | {"v_0": v_0}})["intervals"][0]["reference"]
    assert [point[name] for name in (*controls, "i")] == approx(wanted, rel=3e-3, abs=2e-3)
    assert last(pbcfmi.run(tables, compare=False), "v") == approx([12], rel=1e-6)
    assert "On entry" not in "".join(capfd.readouterr())


def charger(setpoint, stop_time, **law):
    plant = source("Charger", 0.05, 0.95) | {"slow": ["v_cell"]}
    controller = {"sampling": "centred", "delay": 1, "estimator": 300} | law
    own = {"stop_time": stop_time, "step": 5e-5, "plant": plant, "controller": controller}
    return own | {"setpoint": setpoint}


def test_a_battery_takes_a_constant_current_while_its_charge_drifts():
    result = pbcfmi.run(charger({"i": 20}, 0.05))
    assert last(result, "i", "v_cell") == approx([20, 200 + 20 * 0.05 / 0.5], rel=1e-3)


def test_a_battery_charges_at_its_limit_and_then_at_its_voltage():
    log = pbcfmi.run(charger({"v": 214}, 0.8, voltage_loop="auto", limit={"i": 20})).signals
    # The cell reaches 214 V less the drop of 4 V after 10 V · 0.5 F / 20 A.
    assert log["time"][log["i"] > 19.9].max() == approx(0.25, abs=3e-3)
    assert log["i"].max() < 20.4 and log["v"].iloc[-1] == approx(214, abs=0.01)


def test_with_two_current_limits_check_says_where_the_run_rests():
    changes = {
        "controller.limit": {"i_d": 1500, "i_q": 500},
        "controller.delay": 1,
        "event": [{"time": 0.01, "setpoint": {"P": 1.2e9, "Q": -6e8}}],
        "stop_time": 1.5,
    }
    point = pbcfmi.check("hvdc-power-flow", set=changes)["intervals"][-1]["equilibrium"]
    result = pbcfmi.run("hvdc-power-flow", set=changes, compare=False)
    # The sampled limiter is promised to hold 2 %.
    assert last(result, "i_d", "i_q") == approx([point["i_d"], point["i_q"]], rel=0.02)
    assert [abs(point["i_d"]), abs(point["i_q"])] == approx([1500, 500])


@pytest.mark.parametrize(("i_0", "least"), [(40, 8959.3), (14, 895.72)])
def test_the_least_leakage_of_the_proof_under_saturation(i_0, least):
    changes = {"controller.K_D": 0, "event": [{"time": 0.1, "plant.i_0": i_0}]}
    row = pbcfmi.check("boost-load-step", set=changes)["intervals"][1]
    assert row["K_L_min_global"] == approx(least, rel=1e-5)
    assert row["verdict"] == "certified globally"


@pytest.mark.parametrize(
    "converter", [BOOST, LOSSY, FLYBACK, SOLAR, DAB], ids=["ideal", "esr", "flyback", "pv", "dab"]
)
def test_the_lyapunov_function_never_rises_where_it_is_claimed_to_fall(converter):
    """The law is written out here, with random gains, loads and distant starts."""
    random, claims = np.random.default_rng(3), 0
    ((name, stepped),) = converter.load.items()
    for _ in range(12):
        K_P, K_I, K_L = (converter.gains * 10 ** random.uniform(-1, 1, 3)).tolist()
        event = {name: stepped * random.uniform(0.9, 1.1)}
        tables = converter.scenario(event, estimator=0, K_P=K_P, K_I=K_I, K_L=K_L)
        for _, found in prepare(tables).assessed:
            if found.certificate and found.certificate.verdict.word == "certified globally":
                claims += 1
                start = found.at.z * random.uniform(-0.5, 1.25, 2)
                values = found.certificate.lyapunov(*_trajectory(found, start, K_P, K_I, K_L))
                assert np.diff(values).max() < 1e-8 * values[0] and values[-1] < values[0]
    assert claims >= 12


def _trajectory(found, start, K_P, K_I, K_L):
    loop, passive = found.loop, PassiveControllers.of(found.loop)
    G, ((low, high),) = passive.G, loop.plant.controls.values()
    inflection = passive.laws[0].saturation(loop.tasks[0].nominal.design).inflection

    def w(s):
        return (high + low) / 2 + (high - low) / 2 * np.tanh(s - inflection)

    def rates(t, x):
        y = G.T @ (x[:2] - loop.z_star)
        forces = loop.model.f(x[:2], w(x[2:] - K_P * y))
        leakage = K_L * (w(x[2:]) - loop.u_star)
        return np.append(np.linalg.solve(loop.model.mass, forces), -K_I * (y + leakage))

    times = np.linspace(0, 3e-3, 300)
    path = solve_ivp(rates, [0, 3e-3], [*start, 0.0], "LSODA", times, rtol=1e-10, atol=1e-12).y.T
    return path[:, :2], path[:, 2:]
