"""Systems of converters, each with its own controller and rate."""

import re
import tomllib

import numpy as np
import pytest
from pytest import approx

import pbcfmi
import pbcfmi.cli
from pbcfmi.bench.designing import prepare
from support import BUCK, ROOT, write

BUS = ROOT / "examples/dc_bus/dc_bus.toml"
LIMIT = 2.21325
"""The load in Ω below which the bus is unstable. An independent program gave the values here."""

PARALLEL = """model Parallel
  input Real d_a, d_b, i_load(unit = "A", start = 0);
  output Real i_a(unit = "A"), i_b(unit = "A"), v(unit = "V");
equation
  22e-6*der(i_a) = d_a*(48 - {R_on}*i_a) - 0.015*i_a - v;
  47e-6*der(i_b) = d_b*36 - 0.03*i_b - v;
  660e-6*der(v) = i_a + i_b - i_load;
end Parallel;"""


def parallel(R_on=0):
    """Two bucks on one capacitor, from no load to full load. A switch's loss leaves no matrices."""
    model = write("Parallel.mo", PARALLEL.format(R_on=R_on))

    def converter(own, other, step, droop):
        controller = {"droop": droop, "estimate": {f"i_{other}": 0}}
        names = {"states": [f"i_{own}", "v"], "controls": [f"d_{own}"], "setpoint": {"v": 12}}
        return names | {"step": step, "controller": controller}

    gains = {"K_P": 1e-3, "K_I": 2, "K_L": 2e4, "estimator": 3e3, "voltage_loop": 1e3}
    return {
        "stop_time": 0.02,
        "plant": {"modelica": str(model), "controls": {"d_a": [0, 0.95], "d_b": [0, 0.95]}},
        "controller": {"delay": 1, "sampling": "centred", **gains},
        "converter": {
            "small": converter("b", "a", "10 us", "40 mOhm"),
            "big": converter("a", "b", "5 us", "20 mOhm"),
        },
        "event": [{"time": 1e-3, "plant.i_load": 30}],
    }


def bus(**tables):
    own = tomllib.loads(BUS.read_text())
    own["plant"]["modelica"] = str(BUS.with_name("DcBus.mo"))
    return own | tables


def test_the_bus_settles_where_an_independent_program_has_it(exporter):
    wanted = {"v_s": 380.2065, "v_b": 379.2104, "v_f": 378.1452, "v_l": 120, "i_s": 9.49087}
    wanted |= {"i_b": 0.54528, "i_c": 4.98064, "u_s": 0.475218, "u_b": 0.367178, "u_l": 0.319542}
    result = pbcfmi.run(BUS, set={"stop_time": 0.3}, exporter=exporter)
    (interval,) = result.summary["intervals"]
    assert result.passed and interval["spectral_radius"] == approx(0.984061, abs=1e-6)
    for name, value in wanted.items():
        assert interval["equilibrium"][name] == approx(value, rel=1e-5)
        assert result.signals[name].iloc[-1] == approx(value, rel=1e-5)


def test_each_controller_acts_at_its_own_rate():
    log = pbcfmi.run(BUS, set={"stop_time": 2e-3}, compare=False).signals
    for control, every in {"u_s": 2, "u_b": 5, "u_l": 1}.items():
        assert np.gcd.reduce(1 + np.flatnonzero(np.diff(log[control]))) == every


def test_a_controller_is_not_told_of_another_converters_setpoint():
    event = [{"time": 1e-3, "setpoint.v_s": 385}]
    bench = prepare(bus(event=event), {"converter.battery.controller.estimate": {}})
    before, after = (bench.loop_at(t).tasks for t in (0, 2e-3))
    assert [
        a.nominal.z_star[1] - b.nominal.z_star[1] for a, b in zip(after, before, strict=True)
    ] == approx([5, 0, 0])
    assert (after[1].nominal.z_star == before[1].nominal.z_star).all()


def test_missing_estimates_come_from_all_setpoints_together():
    tables = bus()
    for converter in tables["converter"].values():
        del converter["controller"]["estimate"]
    point = pbcfmi.check(tables)["intervals"][0]["equilibrium"]
    assert [point[name] for name in ("v_s", "v_b", "v_l")] == approx([380, 380, 120], rel=1e-9)


def test_the_limit_of_the_load_and_the_mode_that_grows(capsys):
    limit = "--limit", "plant.R_load=1.5Ohm:7.2Ohm"
    assert pbcfmi.cli.main(["check", str(BUS), *limit, "--details"]) == 0
    text = capsys.readouterr().out
    assert f"lost below plant.R_load = {LIMIT} Ohm: a mode grows at 1.136 kHz, in i_f" in text
    assert "battery  +36.8 dB" in text


@pytest.mark.parametrize("factor, grows", [(1.02, False), (0.98, True)])
def test_a_run_grows_only_beyond_that_limit(factor, grows):
    nudge = [{"time": t, "plant.v_source": v} for t, v in ((1e-3, 200.01), (2e-3, 200))]
    changes = {"plant.R_load": factor * LIMIT, "stop_time": 0.4, "initial": "steady_state"}
    v_f = pbcfmi.run(bus(event=nudge), set=changes, compare=False).signals["v_f"].to_numpy()
    early, late = np.ptp(v_f[10_000:11_000]), np.ptp(v_f[-1000:])
    assert late > 10 * early if grows else late < early / 10


@pytest.mark.parametrize("number, name", list(enumerate(["source", "battery", "load"])))
def test_a_loop_turns_unstable_at_its_gain_margin(number, name):
    bench = prepare(BUS)
    assessment = bench.assess(bench.visited[0])
    steps = assessment.harmonics.steps

    def radius(gain):
        gains, transition = np.where(np.arange(3) == number, gain, 1), np.eye(len(steps[0].A))
        for step in steps:
            transition = transition + (step.A + step.B * gains @ step.C) @ transition
        return np.abs(np.linalg.eigvals(transition)).max()

    margin = assessment.loops[name]["gain"]
    assert radius(0.99 * margin) < 1 < radius(1.01 * margin)


def test_a_mode_above_the_common_periods_nyquist_frequency_has_its_own_frequency():
    mode = pbcfmi.check(BUS, set={"converter.load.controller.K_P": 4e-4})["intervals"][0]["mode"]
    # A loop with one sample of delay turns unstable near a sixth of its sample rate.
    assert mode["damping"] < 0 and mode["frequency"] == approx(1e5 / 6, rel=0.1)
    assert mode["participation"].keys() >= {"i_l", "the controller of load"}


def test_the_limit_of_any_plant_is_its_largest_stable_step():
    tables = BUCK | {"controller": BUCK["controller"] | {"sampling": "explicit"}}
    checked = pbcfmi.check(tables, limit={"step": ("2 us", "200 us"), "plant.G_0": (0.1, 1)})
    edge = checked["limits"]["step"]["edges"][0]
    assert edge["value"] == approx(checked["max_step"], rel=2e-3) and not edge["is_stable_above"]
    assert checked["limits"]["plant.G_0"]["is_stable_at_low"]
    assert checked["limits"]["plant.G_0"]["edges"] == []


def test_a_limit_keeps_the_designed_gains():
    tables = BUCK | {"controller": {"sampling": "explicit"}}
    checked = pbcfmi.check(tables, limit={"step": (2e-6, 1e-4)})
    assert checked["limits"]["step"]["edges"][0]["value"] == approx(checked["max_step"], rel=2e-3)


def test_a_limit_of_a_common_key_reaches_each_converter_that_has_none_of_its_own():
    with pytest.raises(pbcfmi.InputError, match="changes nothing"):
        pbcfmi.check(BUS, limit={"controller.K_P": (1e-5, 1e-2)})
    tables = bus()
    del tables["converter"]["load"]["controller"]["K_P"]
    checked = pbcfmi.check(tables, limit={"controller.K_P": (5e-5, 1e-2)})
    (edge,) = checked["limits"]["controller.K_P"]["edges"]
    assert "the controller of load" in edge["mode"]["participation"]


@pytest.mark.parametrize("R_on", [0, 0.02])
def test_droops_share_the_load_as_they_are_stated(R_on, exporter):
    tables = parallel(R_on)
    idle, loaded = pbcfmi.check(tables)["intervals"]
    assert idle["shares"] == approx({"big": 0, "small": 0}, abs=1e-8)
    assert loaded["shares"] == approx({"big": 20, "small": 10})
    result = pbcfmi.run(tables, exporter=exporter)
    for log in (result.signals, result.reference):
        assert log[["i_a", "i_b", "v"]].iloc[-1].tolist() == approx([20, 10, 11.6], rel=1e-5)


@pytest.mark.parametrize(
    "knows_the_load", [{}, {"estimator": 0, "sensors": ["i_L", "v_C", "i_0", "G_0", "P_0"]}]
)
def test_one_converter_droops_too(knows_the_load):
    tables = BUCK | {"controller": BUCK["controller"] | {"droop": "0.1 Ohm"} | knows_the_load}
    tables |= {"event": [{"time": 1e-3, "plant.i_0": 3}]}
    point = pbcfmi.check(tables)["intervals"][1]["equilibrium"]
    assert point["v_C"] == approx(12 - 0.1 * point["i_L"], rel=1e-9) and point["i_L"] > 7


def test_a_droop_that_could_not_know_its_load_is_refused():
    with pytest.raises(pbcfmi.InputError, match="droop: it needs to know the load"):
        pbcfmi.check(BUCK, set={"controller.droop": 0.1, "controller.estimator": 0})


def test_types_are_mixed_and_designed_and_the_resolved_scenario_runs_alike():
    tables = bus(stop_time=0.02)
    tables["converter"]["load"]["controller"] = {"type": "linear", "gain": 1, "poles": [0]}
    tables["converter"]["source"]["controller"] = {"sensors": ["i_s", "v_s", "i_c"], "droop": 0.5}
    tables["converter"]["source"]["controller"] |= {"estimator": 0, "sampling": "centred"}
    result = pbcfmi.run(tables)
    assert "source.K_P" in result.summary["designed_gains"]
    point = result.summary["intervals"][0]["equilibrium"]
    assert (point["v_s"], point["v_l"]) == approx((380 - 0.5 * point["i_c"], 120))
    assert max(row["rms_share"] for row in result.summary["comparison"]) < 0.05
    assert pbcfmi.run(result.summary["scenario"], compare=False).signals.equals(result.signals)


def test_the_sampled_system_tends_to_its_continuous_law():
    def distance(factor):
        bench_steps = {"small": 10e-6, "big": 5e-6}
        changes = {f"converter.{name}.step": h / factor for name, h in bench_steps.items()}
        changes |= {"stop_time": 3e-3, "event[1].plant": {"i_load": 3}, "spec.peak.v": 13}
        tables = parallel() | {"event": [{"time": 1e-3}]}
        return max(
            row["rms_share"] for row in pbcfmi.run(tables, set=changes).summary["comparison"][:3]
        )

    assert distance(4) < distance(1) / 3


def test_the_bundled_grid_takes_the_same_tables():
    def terminal(name, step, **setpoint):
        states = [f"{name}.{signal}" for signal in ("i_d", "i_q", "v")]
        names = {"states": states, "controls": [f"{name}.u_d", f"{name}.u_q"]}
        return names | {"step": step, "setpoint": {name: setpoint}}

    plant = {"model": "dc_grid", "terminals": ["a", "b"], "cables": {"link": ["b", "a"]}}
    common = {"stop_time": 0.1, "plant": plant, "controller": {"K_P": 2e-10, "K_I": 1e-8}}
    common["controller"]["K_L"] = 5e10
    converters = {"a": terminal("a", 5e-5, v=775e3, Q=0), "b": terminal("b", 5e-5, P=-5e8, Q=0)}
    setpoints = {name: table["setpoint"][name] for name, table in converters.items()}
    dispatched, local = (
        pbcfmi.check(common | tables)["intervals"][0]
        for tables in ({"setpoint": setpoints}, {"converter": converters})
    )
    assert local["equilibrium"] == approx(dispatched["equilibrium"], rel=1e-9, abs=1e-3)
    assert local["slowest_pole"] == approx(dispatched["slowest_pole"], rel=1e-6)
    assert list(local["loops"]) == ["a", "b"]


def test_each_converter_becomes_c_with_its_own_step():
    exported = pbcfmi.export_c(parallel(), "firmware")
    assert "Take care" not in exported.proof
    for name, step in {"big": "5e-06", "small": "1e-05"}.items():
        (source,) = (path for path in exported.files if path.name == f"controller_{name}.c")
        assert re.search(rf" {step}, +/\* step \*/", source.read_text())


def test_its_slave_for_a_master_keeps_each_rate():
    log = pbcfmi.run(BUS, set={"stop_time": 1e-3}, compare=False).signals
    slave = pbcfmi.controller(BUS)
    measured = log[slave.inputs[: -len(slave.optional)]].to_numpy()
    u = [slave.step(t, 1e-5, *row) for t, row in zip(log["time"], measured, strict=True)]
    assert np.array(u) == approx(log[slave.outputs].to_numpy(), rel=1e-12)


def test_a_response_over_the_common_period_has_the_steady_states_gain():
    table = pbcfmi.response(BUS, source="v_source", signal="v_b").table
    v_b = [
        pbcfmi.check(bus(event=[{"time": 1e-3, "plant.v_source": v}]))["intervals"][1][
            "equilibrium"
        ]["v_b"]
        for v in (199.99, 200.01)
    ]
    assert table["magnitude"][0] == approx(np.diff(v_b)[0] / 0.02, rel=1e-3)


@pytest.mark.parametrize(
    "changes, words",
    [
        ({"converter.load.step": "10.01 us"}, "have no common period"),
        ({"converter.load.controls": ["u_l", "u_b"]}, "u_b is also a control of battery"),
        ({"converter.load.states": ["v_l"]}, "u_l acts on none of them. Add i_l or v_f"),
        ({"converter.load.states": ["i_l"]}, "setpoint.v_l: is not among its states"),
        ({"converter.load.states": ["i_l", "vl"]}, "Did you mean 'v_l'"),
        ({"converter.load.controller.KP": 1}, "converter.load.controller.KP: unknown key"),
        ({"converter.load.controller.estimate.i_c": 1}, "load.controller.estimate.i_c: unknown"),
        ({"converter.load.controller.sensors": ["i_l", "u_s"]}, "u_s is a control"),
        ({"converter.load.setpoint.v_l": 500}, "converter.load.setpoint.v_l: no equilibrium"),
        ({"controller.modulation": "pwm"}, "averaged model only"),
        ({"setpoint.v_l": 100}, "each converter has its own"),
    ],
)
def test_a_wrong_system_is_refused_with_the_cause(changes, words):
    with pytest.raises(pbcfmi.InputError, match=words):
        pbcfmi.check(BUS, set=changes)


def test_a_control_that_none_claims_is_refused():
    tables = bus()
    del tables["converter"]["battery"], tables["spec"]
    with pytest.raises(pbcfmi.InputError, match="none of them sets the control u_b"):
        pbcfmi.check(tables)


def test_two_converters_on_one_bus_need_estimates_and_one_setpoint():
    with pytest.raises(pbcfmi.InputError, match=r"big\.controller\.estimate\.i_b: is missing"):
        pbcfmi.check(parallel(), set={"converter.big.controller.estimate": {}})
    with pytest.raises(pbcfmi.InputError, match="another converter holds it at 12 V"):
        pbcfmi.check(parallel(), set={"converter.big.setpoint.v": 12.1})
