"""Observers, voltage loops, slow states and compensators, through every export."""

import fmpy
import numpy as np
import pytest
from pytest import approx

import pbcfmi
from real_converters import AUTO, DAB, LOSSY, SEPIC, SOLAR, TYPE_III, source, terminal_buck
from support import ROOT, other_master, python, tool

BATTERY = {
    "stop_time": 0.02,
    "step": 5e-5,
    "plant": source("Charger", 0.05, 0.95) | {"slow": ["v_cell"]},
    "controller": {"sampling": "centred", "delay": 1, "estimator": 300, "sensors": ["i", "v"]},
    "setpoint": {"i": 20},
}
PANEL = SOLAR.scenario(SOLAR.load) | {"plant": source("SeriesPanel", 0, 0.9)}
LOOPS = {
    "observer": (SEPIC.scenario(SEPIC.load, sensors=["i_1", "v"]), ["i_1", "v"]),
    "line": (SEPIC.scenario(SEPIC.line, sensors=["v", "v_0"]), ["v", "v_0"]),
    "esr": (terminal_buck(AUTO | {"sensors": ["i", "v"]}), ["i", "v"]),
    "losses": (LOSSY.scenario(LOSSY.load, voltage_loop=300), ["i", "v"]),
    "panel": (PANEL, ["i", "v"]),
    "bridge": (DAB.scenario(DAB.load), ["v_1", "v"]),
    "battery": (BATTERY, ["i", "v"]),
    "type III": (terminal_buck(TYPE_III), ["v"]),
}
each_loop = pytest.mark.parametrize(
    ("tables", "sensors"),
    [
        pytest.param(*loop, id=name, marks=[pytest.mark.slow] * (name not in ("esr", "type III")))
        for name, loop in LOOPS.items()
    ],
)


@each_loop
def test_the_c_takes_just_the_sensors_and_equals_the_run(tables, sensors):
    tool("cc")
    exported = pbcfmi.export_c(tables, "firmware")
    fields = exported.files[0].read_text().partition("} controller_measurement")[0]
    fields = fields.rpartition("typedef struct {")[2]
    assert [line.partition(";")[0].split()[-1] for line in fields.strip().splitlines()] == sensors
    assert pbcfmi.export_c(tables, "single", float32=True).proof


@each_loop
def test_the_fmu_and_the_python_slave_give_the_run_s_control(tables, sensors):
    log = pbcfmi.run(tables, set={"log_interval": tables["step"]}, compare=False).signals[:600]
    # An event comes just after its sample, so the sensor reads the line's new value one later.
    if "v_0" in sensors:
        log = log.assign(v_0=log["v_0"].shift().bfill())
    (path,) = pbcfmi.export_fmu(tables, "law.fmu")
    variables = fmpy.read_model_description(path).modelVariables
    inputs = [v.name for v in variables if v.causality == "input" and not v.name.endswith("_ref")]
    assert inputs == sensors
    master, slave = pbcfmi.Master(step := tables["step"]), pbcfmi.controller(tables)
    master.add("law", path)
    for name in sensors:
        master.drive(f"law.{name}", log["time"], log[name])
    wanted = log["u"].to_numpy()
    assert master.run(log["time"].iloc[-1])["law.u"].to_numpy()[1:] == approx(wanted[:-1], abs=1e-8)
    stepped = [slave.step(t, step, *own)[0] for t, *own in log[["time", *sensors]].to_numpy()]
    assert stepped == approx(wanted, abs=1e-8)


@each_loop
def test_the_whole_loop_runs_in_another_master(tables, sensors):
    other_master("ecospy")
    path, step = pbcfmi.export_ssp(tables, "system.ssp").absolute(), tables["step"]
    done = python(
        ROOT / "tests/other_masters.py", "ecos", path, tables["stop_time"], step, "theirs.npy", "v"
    )
    assert not done.returncode, done.stderr
    times, theirs = np.load("theirs.npy").T
    ours = pbcfmi.run(tables, compare=False).signals
    # A voltage behind an ESR jumps with the load, and either side of the jump may be logged.
    events = [event["time"] for event in tables.get("event", [])]
    smooth = ~np.isclose(times[:, None], events).any(axis=1)
    assert np.abs(theirs - np.interp(times, ours["time"], ours["v"]))[smooth].max() < 1e-6
