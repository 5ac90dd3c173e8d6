"""Starts, stops and faults in a run."""

import tomllib

import numpy as np
import pytest
from pytest import approx

import pbcfmi
from real_converters import AUTO, SEPIC, TYPE_III, terminal_buck
from support import BUCK, ROOT, other_master, python, write

BOOST = tomllib.loads((ROOT / "scripts/cortex_m4/boost.toml").read_text())
BOOST["controller"]["ramp"] = {"v_C": "2 kV/s"}
BOOST["event"] = []
EVERYTHING = BOOST | {
    "stop_time": 0.14,
    "controller": BOOST["controller"] | {"lockout": {"v_0": "9 V"}, "hold_over": 2},
    "sensor": {"range": {"i_L": ["-40 A", "40 A"], "v_C": [-10, 40]}},
    "event": [
        {"time": 0.02, "controller": {"enable": False}},
        {"time": 0.04, "controller": {"enable": True}},
        {"time": 0.06, "plant": {"v_0": 8.9}},
        {"time": 0.07, "plant": {"v_0": 9.2}},
        {"time": 0.08, "plant": {"v_0": 11}},
        {"time": 0.1, "sensor": {"failure": {"v_C": "nan"}}},
        {"time": 0.105, "sensor": {"failure": {"v_C": "none"}}},
        {"time": 0.11, "controller": {"enable": False}},
        {"time": 0.12, "controller": {"enable": True}},
    ],
}


def failing(time, name, how):
    return {"time": time, "sensor": {"failure": {name: how}}}


def episodes(result, *kinds):
    own = (e for e in result.summary["episodes"] if e["kind"] in kinds)
    return [(e["kind"], e["signal"], approx(e["from"]), approx(e["to"])) for e in own]


def test_a_run_shows_each_stop_and_a_smooth_start_after_it():
    result = pbcfmi.run(EVERYTHING, out="out", plot=False)
    log, h = result.signals.set_index("time"), 50e-6
    assert episodes(result, "disabled", "locked out", "bad reading", "tripped by a sensor") == [
        ("disabled", "", 0.02, 0.04 - h),
        ("locked out", "", 0.06 + h, 0.08),  # 9.2 V is within the hysteresis
        ("bad reading", "", 0.1, 0.1 + h),
        ("tripped by a sensor", "v_C", 0.1 + 2 * h, 0.12 - h),
    ]
    assert log["i_L"][log["gates_on"] == 0].min() > -0.05
    assert log["v_C"].max() < 24.3 and log["v_C"].iloc[-1] == approx(24, abs=1e-3)
    assert result.passed is None and "a sensor fails" in result.summary["message"]
    assert "was tripped from 100.1 ms to" in str(result) and "diodes" in str(result)
    again = pbcfmi.run(pbcfmi.load("out").summary["scenario"], compare=False)
    assert again.signals.equals(result.signals)


def test_python_c_and_the_fmu_do_as_the_compiled_run_does():
    run = pbcfmi.run(EVERYTHING, compare=False).signals
    in_python = pbcfmi.run(EVERYTHING | {"compile_controller": False}, compare=False).signals
    assert in_python.to_numpy() == approx(run.to_numpy(), abs=1e-8)
    assert float(pbcfmi.export_c(EVERYTHING, "c").proof.split(" is ")[1].split()[0]) < 1e-9

    tables = EVERYTHING | {"stop_time": 0.099, "event": EVERYTHING["event"][:5]}
    tables["controller"] = tables["controller"] | {"safe_output": 0.1}
    run = pbcfmi.run(tables, compare=False).signals
    run = run[run["time"] < 0.099].assign(v_0=run["v_0"].shift().bfill())
    master, (path,) = pbcfmi.Master(50e-6), pbcfmi.export_fmu(tables, "law.fmu")
    master.add("law", path)
    for name in ("i_L", "v_C", "v_0"):
        master.drive(f"law.{name}", run["time"], run[name])
    master.drive("law.enable", [0, 0.02, 0.04], [1, 0, 1])
    log = master.run(run["time"].iloc[-1])[1:]
    assert log["law.gates_on"].tolist() == run["gates_on"][:-1].tolist()
    assert log["law.u"].to_numpy() == approx(run["u"][:-1].to_numpy(), abs=1e-8)


@pytest.mark.slow
def test_another_master_disables_it_too():
    other_master("ecospy")
    tables = EVERYTHING | {"stop_time": 0.06, "event": EVERYTHING["event"][:2]}
    tables["controller"] = tables["controller"] | {"safe_output": 0}
    path = pbcfmi.export_ssp(tables, "system.ssp").absolute()
    done = python(ROOT / "tests/other_masters.py", "ecos", path, 0.06, 50e-6, "theirs.npy", "v_C")
    assert not done.returncode, done.stderr
    times, theirs = np.load("theirs.npy").T
    ours = pbcfmi.run(tables, compare=False).signals
    assert theirs == approx(np.interp(times, ours["time"], ours["v_C"]), abs=1e-5)
    with pytest.raises(pbcfmi.InputError, match="no sensor in an SSP file can fail"):
        pbcfmi.export_ssp(EVERYTHING, "failing.ssp")


def test_the_diodes_of_a_run_do_as_a_switched_diode_does():
    tables = BOOST | {
        "stop_time": 0.03,
        "event": [{"time": 0.015, "controller": {"enable": False}}],
    }
    switched = {"plant.rectifier": "diode", "controller.modulation": "pwm"}
    ours, exact = (pbcfmi.run(tables, set=own, compare=False).signals for own in ({}, switched))
    off = ours[ours["time"] > 0.0152]
    for name in ("i_L", "v_C"):
        assert off[name].to_numpy() == approx(
            np.interp(off["time"], exact["time"], exact[name]), abs=0.2
        )
    assert (off["i_L"].abs() < 0.05).sum() > 50 and off["i_L"].max() > 1.5


def test_a_disabled_inverter_carries_no_current():
    events = [{"time": 0.01, "controller": {"enable": False}}]
    log = pbcfmi.run("inverter-power-step", set={"event": events, "stop_time": 0.02}).signals
    current = np.hypot(log["i_d"], log["i_q"])
    assert current.iloc[0] > 1 and current[log["time"] > 0.012].max() < 0.01 * current.iloc[0]


def test_a_lockout_keeps_a_rising_line_from_winding_the_estimator_up():
    write("line.csv", "time,v\n0,0\n0.1,48\n0.3,48\n")
    plant = {"modelica": str(ROOT / "examples/cuk/Cuk.mo"), "controls": {"u": [0.1, 0.9]}}
    plant |= {f"{name}_start": 0 for name in ("i_1", "v_1", "i_2", "v_2")}
    law = {"sampling": "centred", "estimator": 100, "estimate": {"v_0": 48}}
    line = {"target": "plant.v_0", "file": "line.csv", "column": "v", "interpolation": "linear"}
    tables = {"stop_time": 0.2, "step": 1e-5, "plant": plant, "setpoint": {"v_2": 36}}
    tables |= {
        "controller": law | {"lockout": {"v_0": 40}, "ramp": {"v_2": 1e3}},
        "profile": [line],
    }
    log = pbcfmi.run(tables).signals
    assert log["v_2"].max() < 36.5 and log["i_1"].max() < 4
    assert log["v_0"][log["gates_on"] == 1].min() == approx(42, abs=0.05)


def test_margins_are_judged_at_the_lockout_and_not_below_it():
    def dropping_to(v_0):
        changes = {"controller.lockout.v_0": 9, "event": [{"time": 0.01, "plant": {"v_0": v_0}}]}
        return pbcfmi.check(BOOST, set=changes | {"spec.phase_margin": 30})

    out, at_the_edge = dropping_to(0), dropping_to(9)
    assert out["spec"] == at_the_edge["spec"] and out["spec"]["passed"]
    assert "locked out, and was evaluated at v_0 = 9 V" in out["intervals"][1]["reason"]
    assert "locked" not in at_the_edge["intervals"][1]["reason"]


def test_a_running_converter_is_taken_over_without_a_bump():
    warm = {"plant.v_0": 18, "controller.estimate.v_0": 12, "controller.ramp": {}}
    warm |= {"plant.i_L_start": 2.885, "plant.v_C_start": 24}
    warm |= {"event": [{"time": 0.03, "plant": {"G_0": 0.09}}], "tolerance": 0.02}
    assert pbcfmi.run(BOOST, set=warm, compare=False).signals["v_C"].max() == approx(29.4, abs=0.05)
    result = pbcfmi.run(BOOST, set=warm | {"controller.enable": True})
    assert result.passed and result.signals["v_C"][:600].to_numpy() == approx(24, abs=0.01)


@pytest.mark.parametrize(
    "law",
    [
        TYPE_III,
        pytest.param({"type": "pi2d", "delay": 1, "bandwidth": 8e3}, marks=pytest.mark.slow),
        pytest.param(AUTO | {"sensors": ["i", "v"]}, marks=pytest.mark.slow),
    ],
)
def test_each_law_starts_into_a_charged_output_without_discharging_it(law):
    law = law | {"enable": False, "safe_output": 6 / 48, "ramp": {"v": "5 kV/s"}}
    events = [{"time": 0.02, "controller": {"enable": True}}]
    tables = terminal_buck(law) | {"stop_time": 0.024, "event": events, "spec": None}
    log = pbcfmi.run({k: x for k, x in tables.items() if x}, compare=False).signals
    v = log["v"][log["time"] >= 0.02]
    assert v.iloc[0] == approx(6, abs=0.2) and v.min() > v.iloc[0] - 0.05
    assert v.diff().max() < 0.05 and v.iloc[-1] == approx(12, abs=0.01)


def test_a_trip_that_no_event_has_provoked_fails_the_run():
    result = pbcfmi.run(BOOST, set={"sensor.range.i_L": [-1, 3]})
    assert result.passed is False and str(result).count("FAILED: the controller tripped") == 1


def test_a_supervisor_with_nothing_to_do_changes_nothing_in_a_cold_start():
    plain, guarded = (pbcfmi.run(BOOST, set=own) for own in ({}, {"sensor.range.i_L": [-20, 20]}))
    assert "status" not in plain.signals and not guarded.signals["status"].any()
    assert guarded.signals[plain.signals.columns].to_numpy() == approx(plain.signals.to_numpy())
    assert len(guarded.comparison) == 3


def test_the_integrator_is_bounded_in_the_run_and_in_the_averaged_solution():
    law = {"K_P": 5e-4, "K_I": 5.0, "K_L": 0, "sampling": "centred"}
    events = [{"time": 1e-3, "plant": {"v_0": 8}}, {"time": 0.02, "plant": {"v_0": 48}}]
    tables = BUCK | {"stop_time": 0.03, "event": events}
    free = pbcfmi.run(tables | {"controller": law}, compare=False).signals
    bounded = pbcfmi.run(tables | {"controller": law | {"enable": True}})
    assert free["s"].max() > 5.5
    assert bounded.signals["s"].max() - free["s"][0] == approx(5, abs=1e-9) and bounded.passed


@pytest.mark.parametrize(
    ("name", "how"),
    [("v_C", "0 V"), ("v_C", "20 V"), ("v_C", "stuck"), ("i_L", "0 A"), ("i_L", "stuck")],
)
def test_a_stuck_sensor_is_reported(name, how):
    events = [failing(0.02, name, how), {"time": 0.025, "plant": {"G_0": 0.15}}]
    result = pbcfmi.run(BOOST | {"event": events}, compare=False)
    first = next(e for e in result.summary["episodes"] if e["kind"] == "stuck")
    assert first["signal"] == name and 0.02 < first["from"] < 0.03


@pytest.mark.parametrize("bits", [10, 12, 52])
@pytest.mark.parametrize("estimator", [200, 3000])
def test_a_healthy_sensor_is_not_reported_however_coarse(bits, estimator):
    tables = tomllib.loads((ROOT / "scripts/cortex_m4/boost.toml").read_text())
    changes = {f"sensor.resolution.{name}": 40 / 2**bits for name in ("i_L", "v_C")}
    changes |= {"controller.enable": True, "controller.estimator": estimator}
    assert not pbcfmi.run(tables, set=changes, compare=False).signals["stuck_sensor"].any()


@pytest.mark.slow
def test_an_observer_restarts_and_reports_too():
    tables = SEPIC.scenario(sensors=["i_1", "v"], ramp={"v": "2 kV/s"})
    tables["event"] = [
        {"time": 0.005, "controller": {"enable": False}},
        {"time": 0.06, "controller": {"enable": True}},
        failing(0.1, "v", "15 V"),
    ]
    result = pbcfmi.run(tables | {"stop_time": 0.11}, compare=False)
    v = result.signals["v"][result.signals["time"].between(0.06, 0.1)]
    assert v.max() < 18.2 and v.iloc[-1] == approx(18, abs=0.01)
    assert [own[1] for own in episodes(result, "stuck")][:1] == ["v"]


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"controller.lockout.v_00": 9}, "lockout.v_00: unknown key. Did you mean 'v_0'"),
        ({"controller.lockout.v_0": "9 A"}, "lockout.v_0: "),
        ({"controller.lockout.v_0": [10, 9]}, "two rising values"),
        ({"controller.lockout.v_0": 9, "sensor.range.v_0": [10, 20]}, "would trip and never lock"),
        ({"controller.hold_over": -1}, "hold_over"),
        ({"controller.safe_output": 1.5}, "no modulator can give"),
        ({"controller.safe_output": [0, 0]}, "needs one value"),
        ({"controller.enable": "yes"}, "enable"),
        ({"sensor.range.i_L": 20}, "two rising values"),
        ({"sensor.range.v_0": [0, 20]}, "does not measure it"),
        ({"event": [{"time": 0, "controller": {"enable": 1}}]}, "Write true or false"),
        ({"event": [{"time": 0, "controller": {"enabled": True}}]}, "controller.enable'"),
        ({"event": [failing(0, "v_C", "dead")]}, 'a measurement, "nan", "stuck" or "none"'),
        ({"event": [failing(0, "v_0", "nan")]}, "does not measure it"),
        ({"event": [failing(0, "v_C", "nan"), failing(0, "v_C", 3)]}, "makes it nan"),
    ],
)
def test_bad_keys_are_refused(changes, reason):
    with pytest.raises(pbcfmi.InputError) as raised:
        pbcfmi.check(BOOST, set=changes)
    assert reason in str(raised.value)
