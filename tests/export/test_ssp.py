"""Exported systems, run by other masters."""

import zipfile
from pathlib import Path

import fmpy
import numpy as np
import pytest
from lxml import etree

import pbcfmi
from support import BOOST_GAINS, ROOT, boost, other_master, python, rms_share, write

TOOLS = {"fmpy": "fmpy", "ecos": "ecospy", "libcosim": "libcosimpy"}


def errors(tool, scenario, names, needs_python=False, **changes):
    """The other master's RMS error against our run, as a share of each signal's range."""
    other_master(TOOLS[tool])
    path = pbcfmi.export_ssp(scenario, "system.ssp", set=changes).absolute()
    ours = pbcfmi.run(scenario, set=changes, compare=False)
    times = [ours.summary["scenario"][key] for key in ("stop_time", "step")]
    flat = [name.replace(".", "_") for name in names]
    own = {"WITH_PBCFMI": "1" * needs_python}
    done = python(ROOT / "tests/other_masters.py", tool, path, *times, "theirs.npy", *flat, env=own)
    assert Path("theirs.npy").exists(), done.stderr
    t, *columns = np.load("theirs.npy").T
    assert t[-1] == pytest.approx(times[0], rel=1e-3)
    wanted = (np.interp(t, ours.signals["time"], ours.signals[name]) for name in names)
    return list(map(rms_share, columns, wanted))


@pytest.mark.parametrize("tool", TOOLS)
def test_the_load_step_runs_in_another_master(tool):
    assert max(errors(tool, "boost-load-step", ["i_L", "v_C"])) < 0.01


@pytest.mark.parametrize("tool", TOOLS)
def test_with_every_option_it_equals_our_run_at_a_sample_of_delay(tool):
    law = {"sampling": "centred", "delay": 1, "estimator": 80, "limit": {"i_L": 90}}
    events = [{"time": 0.01, "plant.i_0": 40}, {"time": 0.05, "setpoint.v_C": 360}]
    sensor = {"noise": {"i_L": 0.2, "v_C": 0.1}, "resolution": {"v_C": 0.05}, "seed": 7}
    tables = boost(controller=law, event=events, sensor=sensor, log_interval=50e-6)
    # FMPy's first step is lost, which shifts the noise.
    assert max(errors(tool, tables, ["i_L", "v_C"])) < (0.05 if tool == "fmpy" else 1e-7)


@pytest.mark.parametrize("tool", ["ecos", "libcosim"])
def test_each_controller_of_a_system_keeps_its_rate_and_its_delay(tool):
    scenario = ROOT / "examples/dc_bus/dc_bus.toml"
    assert max(errors(tool, scenario, ["i_s", "i_b", "i_l", "v_f"], stop_time=0.02)) < 1e-7


def test_a_state_that_is_no_output_gets_one_and_keeps_its_start():
    text = """model Buck input Real d; Real i; output Real v(start = 5, fixed = true); equation
      2e-4*der(i) = 20*d - 0.05*i - v; 3e-4*der(v) = i - v/8; end Buck;"""
    plant = {"modelica": str(write("Buck.mo", text)), "controls": {"d": [0, 1]}}
    law = {"sampling": "centred", "delay": 1}
    tables = {"stop_time": 0.01, "step": 1e-5, "plant": plant, "controller": law}
    assert max(errors("ecos", tables | {"setpoint": {"v": 12}}, ["v"])) < 1e-7


def test_a_changing_estimate_keeps_the_controller_in_python(caplog):
    caplog.set_level("INFO", "pbcfmi")
    events = [{"time": 0.01, "plant.i_0": 40, "controller.estimate.i_0": 40}]
    tables = boost(event=events, controller=BOOST_GAINS | {"delay": 1})
    assert max(errors("ecos", tables, ["i_L", "v_C"], needs_python=True)) < 1e-6
    assert "stays in Python" in caplog.text and "inside a Python that has pbcfmi" in caplog.text


def test_the_hvdc_gains_survive_a_jacobi_master():
    assert max(errors("ecos", "hvdc-power-flow", ["i_d", "i_q", "v_1"])) < 0.01


def test_a_grid_has_a_controller_for_each_terminal():
    changes = {"stop_time": 0.3, "event": [{"time": 0.05, "plant.east.i_0": 200}]}
    assert max(errors("ecos", "hvdc-three-terminal", ["north.v", "west.P"], **changes)) < 0.01
    assert sum("controller" in name for name in zipfile.ZipFile("system.ssp").namelist()) == 3


def test_a_users_controller_travels_with_it():
    assert (
        max(errors("ecos", ROOT / "examples/own_controller/damper.toml", ["i_L", "v_C"], True))
        < 0.01
    )


@pytest.mark.parametrize("tool", ["ecos", "libcosim"])
def test_a_given_fmu_gets_its_values_as_bindings(tool, fmu, caplog):
    plant = {"model": "boost", "fmu": fmu(), "C": 3e-3, "v_0": 250}
    assert max(errors(tool, boost(plant=plant), ["i_L", "v_C"])) < 0.01
    assert "FMPy ignores" in caplog.text


def test_it_follows_the_schema_and_text_stays_text(fmu):
    text = '<b> & "so" \x01 on'
    tables = boost(description=text, plant={"model": "boost", "fmu": fmu()})
    tree = etree.fromstring(
        zipfile.ZipFile(pbcfmi.export_ssp(tables, "a.ssp")).read("SystemStructure.ssd")
    )
    schema = Path(fmpy.__file__).parent / "ssp/schema/SystemStructureDescription.xsd"
    etree.XMLSchema(file=str(schema)).assertValid(tree)
    assert tree[0].get("description").startswith('<b> & "so" ')


def test_what_other_masters_cannot_do_is_said(cli):
    code, _, said = cli("export", "boost-pwm", "--out", "a.ssp")
    assert code == 2 and "cannot switch within a step" in said
    plain = "controller.compensate_delay=false"
    code, _, said = cli("export", "hvdc-power-flow", "--out", "a.ssp", "--set", plain)
    assert code == 0 and "a step late" in said and "unstable" in said
