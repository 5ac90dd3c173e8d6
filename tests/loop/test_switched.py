"""The periodic steady state and the margins of the switched loop, under each modulator."""

import math
import re

import numpy as np
import pytest
from pytest import approx

import pbcfmi
import switched_converters as converters
from circuit_support import by_ngspice, mean_of
from support import ROOT, write
from switched_converters import CASES, scenario, with_netlist

MODULATORS = ["light buck", "peak current", "phase shift", "frequency"]


def interval(given, **changes):
    return pbcfmi.check(given, set=changes)["intervals"][0]


@pytest.mark.parametrize("name", CASES)
def test_the_steady_state_and_the_margins_are_those_of_another_model(name):
    row, wanted = interval(scenario(name)), CASES[name][1]
    assert row["model"] == "switched"
    is_discontinuous = name.startswith("light") or name == "frequency"
    assert row["conduction"] == ("discontinuous" if is_discontinuous else "continuous")
    assert row["equilibrium"]["u"] == approx(wanted.control, rel=1e-4)
    assert row["equilibrium"]["v_out"] == approx(wanted.mean, rel=1e-4)
    setpoint = scenario(name)["setpoint"]["v_out"]
    assert row["sample_error"]["v_out"] == approx(setpoint - wanted.mean, abs=1e-4)
    assert row["ripple"]["v_out"] == approx(wanted.ripple, rel=5e-3)
    assert row["spectral_radius"] == approx(wanted.radius, abs=2e-5)
    assert row["margins"]["crossover"] == approx(wanted.crossover, rel=5e-3)
    assert row["margins"]["phase"] == approx(wanted.phase, abs=0.2)
    assert 20 * math.log10(row["margins"]["gain"]) == approx(wanted.decibels, abs=0.1)


@pytest.mark.parametrize("name", [*MODULATORS, "averaging ADC"])
def test_a_run_that_starts_in_it_stays_there_and_its_c_is_the_same(name):
    result = pbcfmi.run(scenario(name), set={"initial": "steady_state"}, compare=False)
    (merit,), (row,) = result.summary["merit"], result.summary["intervals"]
    offset = -row["sample_error"]["v_out"]
    assert [merit["worst_deviation"], merit["steady_state_error"]] == approx([offset] * 2, abs=2e-6)
    step = [{"time": 2e-4, "setpoint": {"v_out": 0.98 * scenario(name)["setpoint"]["v_out"]}}]
    assert "Take care" not in pbcfmi.export_c(scenario(name), "c", set={"event": step}).proof


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.slow] * (name != "peak current"))
        for name in MODULATORS
    ],
)
def test_injected_sines_give_the_same_response(name):
    for source, signal in (("u_added", "u"), ("Rload", "v_out")):
        decibels, degrees = pbcfmi.response(
            scenario(name), source=source, signal=signal, measure=True
        ).distance
        assert decibels < 0.2 and degrees < 0.5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "drawn", "stop"),
    [
        ("light buck", lambda u: converters.buck(output=("220u", "30m", 40), duty=u), 25e-3),
        ("phase shift", converters.dual_active_bridge, 8e-3),
        ("frequency", converters.llc, 4e-3),
    ],
)
def test_ngspice_settles_there_under_that_control(name, drawn, stop):
    point = interval(scenario(name))["equilibrium"]
    # ngspice has a piecewise-linear diode only as a code model.
    text = re.sub(r"(?m)^D(\d)", r"A\1", drawn(point["u"]))
    text = re.sub(
        r"D\(Vfwd=(\S+) Ron=(\S+)\)", r"sidiode(Vfwd=\1 Ron=\2 Roff=100Meg Vrev=1k)", text
    )
    period = 1 / point["u"] if name == "frequency" else 1e-5
    assert by_ngspice(write("settled.cir", text), stop, period) == approx(point["v_out"], rel=1e-3)


def test_a_netlist_with_no_controller_has_a_steady_state_to_check_and_to_start_in(cli):
    netlist = converters.dual_active_bridge(CASES["phase shift"][1].control)
    netlist = netlist.replace("Vin in 0 400", "Vin in 0 400 ; the first bridge")
    tables = with_netlist(netlist, {"stop_time": 1e-4, "initial": "steady_state"})
    tables["plant"]["gates"] = {
        f"S{k}": gate
        for k, gate in enumerate(
            ["u_1", "1 - u_1", "1 - u_1", "u_1", "u_2", "1 - u_2", "1 - u_2", "u_2"], 1
        )
    }
    assert interval(tables)["equilibrium"]["v_out"] == approx(47.9759, rel=1e-5)
    assert mean_of(pbcfmi.run(tables), "v_out", 1e-4) == approx(47.9759, rel=1e-5)


def test_a_subharmonic_oscillation_is_named_with_the_ramp_that_cures_it():
    row = interval(scenario("peak current"), **{"modulator.ramp": 0})
    assert row["verdict"] == "unstable" and row["margins"] is None
    assert row["spectral_radius"] == approx(1.97856, abs=1e-4)
    least = float(re.search(r"subharmonic .* above (\S+) A/us", row["reason"])[1])
    assert least == approx(0.170, abs=0.002)
    blip = [{"time": 1e-4, "plant": {"Vin": 12.01}}]
    for factor in (0.9, 1.1):
        changes = {"modulator.ramp": factor * least * 1e6, "event": blip}
        log = pbcfmi.run(scenario("peak current"), set=changes).signals
        valleys = log["i_l1"][log["sample"] > 0]
        assert (np.ptp(valleys[-50:]) > 0.1) == (factor < 1)


def test_a_second_steady_state_is_reported():
    changes = {"plant.controls.u": [0, 0.5]}
    row = interval(scenario("phase shift"), **changes)
    assert row["equilibrium"]["u"] == approx(0.0700426, rel=1e-4)
    assert float(re.search(r"not unique: u = (\S+)", row["reason"])[1]) == approx(0.420, abs=2e-3)


def test_a_set_point_with_no_steady_state_is_reported_and_not_averaged():
    with pytest.raises(pbcfmi.InputError, match=r"no periodic steady state .* 200 V.* give "):
        pbcfmi.check(scenario("frequency"), set={"setpoint.v_out": 200})
    overload = {"event": [{"time": 1e-3, "plant": {"Rload": 0.1}}]}
    _, row = pbcfmi.check(scenario("phase shift"), set=overload)["intervals"]
    assert row["model"] == "switched" and row["verdict"] == "not certified"
    assert row["margins"] is None and re.search("out of reach|no periodic", row["reason"])


def test_a_pulse_below_the_least_is_skipped():
    changes = {"plant.Rload": 4000, "modulator.min_pulse": "500 ns", "stop_time": 0.05}
    row = interval(scenario("buck"), **changes)
    assert row["margins"] is None and "skips pulses" in row["reason"]
    duty = pbcfmi.run(scenario("buck"), set=changes).signals["duty"]
    assert (duty == 0).any() and duty[duty > 0].min() >= 0.05


def test_the_timer_gives_whole_counts():
    duty = pbcfmi.run(scenario("buck"), set={"modulator.counts": 200}).signals["duty"]
    assert duty.nunique() > 1 and np.allclose(200 * duty, np.round(200 * duty))


def test_a_dead_time_costs_the_drop_of_the_body_diode():
    (netlist, tables), body = (
        CASES["sampled late"][0],
        "D2 0 sw body\n.model body D(Vfwd=0.8 Ron=8m)\n",
    )
    given = with_netlist(netlist + body, tables)
    given["plant"]["gates"] = {"S1": "u", "S2": "1 - u"}
    without, with_it = (
        interval(given, **{"modulator.dead_time": dead})["equilibrium"]["u"] for dead in (0, 40e-9)
    )
    assert with_it - without == approx(2 * 40e-9 / 2e-6 * 0.8 / 12, rel=0.02)


def test_the_carriers_keep_the_netlists_phases():
    def ripple(delays):
        tables = {"stop_time": 1e-4, "setpoint": {"v_out": 1.2}, "modulator": {}}
        tables["controller"] = {"type": "linear", "num_z": [1e-4], "den_z": [1, -1]}
        return interval(with_netlist(converters.four_phases(delays), tables))["ripple"]["v_out"]

    # Each phase has a ripple of 6.9 A, which in pairs adds up and comes at half the frequency.
    assert ripple((0, 0.001, 0.5, 0.501)) > 5 * ripple((0, 0.25, 0.5, 0.75))


@pytest.mark.parametrize(
    ("name", "changes", "message"),
    [
        ("buck", {"modulator.frequency": "130 kHz", "step": 1e-5}, "1.3 periods"),
        ("buck", {"modulator.sample_at": 1.5}, "is no instant"),
        ("buck", {"modulator.ramp": 1}, "no use for it"),
        ("buck", {"controller.delay": 0.5}, "whole number of steps"),
        ("buck", {"controller.den_z": [1, 1]}, "pole at z = −1"),
        ("buck", {"modulator.dead_time": 1e-8}, "no switch has a complement"),
        ("buck", {"range.plant.Rlod": [1, 2]}, "Did you mean 'plant.Rload'"),
        ("peak current", {"modulator.current": "i_l"}, "Did you mean 'i_l1'"),
        ("peak current", {"controller": {}}, 'Set controller.type = "linear"'),
        ("phase shift", {"modulator.shifted": ["S5"]}, "S5 and S6 are a leg"),
        ("frequency", {"plant.controls": {}}, "Give its limits"),
    ],
)
def test_a_modulator_that_does_not_fit_is_refused(name, changes, message):
    with pytest.raises(pbcfmi.InputError, match=message):
        pbcfmi.check(scenario(name), set=changes)


@pytest.mark.slow
@pytest.mark.parametrize("load", [12, 300])
def test_a_modelica_model_settles_as_its_netlist_does_under_peak_current(exporter, load):
    tables = {"stop_time": 2e-4, "step": 1e-5, "setpoint": {"v_out": 24}}
    tables["controller"] = {
        "type": "linear",
        "num_z": [0.5, -0.49],
        "den_z": [1, -1],
        "delay": "3 us",
    }
    timer = {"type": "peak_current", "ramp": "0.2 A/us", "sample_at": 0.1}
    plant = {"modelica": str(ROOT / "tests/converters/GatedBoost.mo"), "signals": {"u": "gate"}}
    limits = {"controls": {"u": [0, 10]}}
    model = tables | {
        "plant": plant | limits | {"R": load},
        "modulator": timer | {"current": "i_L"},
    }
    netlist = with_netlist(converters.boost(), tables | {"modulator": timer | {"current": "i_l1"}})
    netlist["plant"] |= limits | {
        "L1": 47e-6,
        "Rdcr": 0.03,
        "C1": 1e-4,
        "Resr": 0.02,
        "Rload": load,
    }
    netlist["plant"] |= {"S1_Ron": 0.04, "D1_Vfwd": 0.5, "D1_Ron": 0.01}
    wanted, result = interval(netlist), pbcfmi.run(model, exporter=exporter, out="out", plot=False)
    (row,) = result.summary["intervals"]
    assert result.summary["fmu"]["exporter"] == exporter
    assert row["conduction"] == wanted["conduction"]
    assert row["equilibrium"]["u"] == approx(wanted["equilibrium"]["u"], rel=1e-3)
    assert row["margins"]["phase"] == approx(wanted["margins"]["phase"], abs=0.2)


def random_converter(seed):
    """A diode converter whose load is from a twentieth to five times that at the boundary."""
    rng = np.random.default_rng(seed)

    def between(low, high):
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    kind, duty, v = (
        ("buck", "boost", "buck_boost", "netlist")[seed % 4],
        rng.uniform(0.3, 0.6),
        between(5, 400),
    )
    ratio = {"boost": 1 / (1 - duty), "buck_boost": duty / (1 - duty)}.get(kind, duty)
    L, step, is_a_buck = between(1e-5, 2e-4), 1e-5, kind in ("buck", "netlist")
    ripple = (v / ratio - v * is_a_buck) * duty * step / L
    load = v / (between(0.05, 5) * ripple / 2 * (1 if is_a_buck else 1 - duty))
    C, R = ripple * step / (between(0.003, 0.03) * v), between(0.002, 0.01) * L / step
    tables = {"stop_time": 0.06, "step": step, "initial": "steady_state"}
    tables["controller"] = {"type": "linear", "delay": f"{between(1, 15):.2f} us"}
    tables["modulator"] = {"edge": "trailing", "sample_at": round(rng.uniform(0, 0.95), 2)}
    if kind != "netlist":
        plant = {"model": kind, "rectifier": "diode", "v_0": v / ratio, "L": L, "C": C, "R": R}
        return tables | {
            "plant": plant | {"G": 0, "i_0": 0, "G_0": 1 / load},
            "setpoint": {"v_C": v},
        }
    plant = {"Vin": v / ratio, "L1": L, "C1": C, "Rdcr": R, "Rload": load}
    plant["controls"] = {"u": [0, 3 * (v / load + ripple)]}
    tables["modulator"] |= {"type": "peak_current", "current": "i_l1", "ramp": v / L / 2}
    return with_netlist(converters.buck(), tables | {"plant": plant, "setpoint": {"v_out": v}})


@pytest.mark.parametrize(
    "seed", [pytest.param(k, marks=[pytest.mark.slow] * (k > 7)) for k in range(100)]
)
def test_check_and_a_run_agree_on_stability(seed):
    tables = random_converter(seed)
    checked = pbcfmi.check(tables)
    gains, limit = checked["designed_gains"], checked["intervals"][0]["margins"]["gain"]
    rng = np.random.default_rng([seed, 1])
    factor = limit * rng.uniform(1.1, 1.6) ** rng.choice([-1, 1])
    num_z, den_z = ([K for key, K in gains.items() if side in key] for side in ("num", "den"))
    tables["controller"] |= {"num_z": [factor * K for K in num_z], "den_z": den_z}
    row = interval(tables)

    ((name, v),), u = tables["setpoint"].items(), row["equilibrium"]["u"]
    blip = 1e-5 * u / (factor * np.abs(num_z).max())
    events = [{"time": t, "setpoint": {name: x}} for t, x in ((1e-4, v + blip), (1.1e-4, v))]
    log = pbcfmi.run(tables | {"event": events}, compare=False).signals
    control = log["duty" if "duty" in log else "u"][log["sample"] > 0].to_numpy()
    grows = np.abs(control[-1000:] - u).max() > np.abs(control[:15] - u).max()
    assert (row["verdict"] == "unstable") == grows == (factor > limit)


def test_an_averaged_loop_with_a_ramp_and_a_wrong_estimate_starts_where_it_settles():
    controller = {"estimate": {"i_0": 20}, "ramp": {"v_C": 1e3}, "enable": True, "delay": 1}
    tables = {"plant": {"model": "boost", "i_0": 30}, "controller": controller}
    result = pbcfmi.run(tables | {"stop_time": 0.02, "initial": "steady_state"}, compare=False)
    settled = result.summary["intervals"][0]["equilibrium"]["v_C"]
    assert settled < 375 and result.signals["v_C"].to_numpy() == approx(settled, abs=1e-6)


def test_a_resonant_tank_under_a_duty_cycle_needs_no_averaged_model():
    tables = {"stop_time": 1e-4, "setpoint": {"v_out": 40}, "controller": {"type": "linear"}}
    tables = with_netlist(converters.llc(), tables | {"plant": {"controls": {"u": [0.05, 0.45]}}})
    (row,) = (summary := pbcfmi.run(tables).summary)["intervals"]
    assert row["model"] == "switched" and row["spectral_radius"] < 1
    assert summary["merit"][0]["final"] == approx(40 - row["sample_error"]["v_out"], abs=1e-5)


def test_a_design_names_the_ramp_that_the_current_loop_lacks():
    changes = {"controller": {"type": "linear"}, "modulator.ramp": 0}
    with pytest.raises(pbcfmi.InputError, match=r"subharmonic oscillation, .* above 0\.23\d A/us"):
        pbcfmi.check(scenario("peak current"), set=changes)


def test_a_duty_limit_that_only_discontinuous_conduction_meets_is_no_obstacle():
    row = interval(scenario("light flyback"), **{"plant.controls.u": [0, 0.3]})
    assert row["margins"]["phase"] == approx(CASES["light flyback"][1].phase, abs=0.2)


def test_a_delay_in_steps_is_whole_periods_at_any_frequency():
    changes = {"controller.delay": 1, "modulator.sample_at": 0, "setpoint.v_out": 44}
    row = interval(scenario("frequency"), **changes)
    assert row["equilibrium"]["u"] > 1e5
    assert (
        row["margins"]
        == interval(scenario("frequency"), **changes | {"controller.delay": "1 us"})["margins"]
    )


def test_a_load_below_what_the_blanking_passes_has_no_steady_state_and_spoils_no_design():
    changes = {"controller": {"type": "linear"}, "modulator.min_pulse": "500 ns"}
    checked = pbcfmi.check(scenario("peak current"), set=changes | {"range.plant.Rload": [2, 2e4]})
    worst, (row,) = checked["range"]["worst"], checked["intervals"]
    assert worst["margins"] is None and row["margins"]["phase"] > 40
    assert worst["equilibrium"] is None or not worst["within_limits"]
