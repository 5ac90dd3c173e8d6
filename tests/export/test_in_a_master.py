"""A scenario's controller in a user's own system: as a native FMU, and as a Python slave."""

import subprocess
import zipfile
from pathlib import Path

import fmpy
import numpy as np
import pytest
from fmpy.fmi2 import FMU2Slave
from fmpy.validation import validate_fmu
from pytest import approx

import pbcfmi
from pbcfmi.export.fmu.export import export_fmu
from support import ROOT, boost, python, tool

STIFF = {"stop_time": 0.05, "log_interval": 50e-6, "event": [{"time": 0.01, "setpoint.P": 9e8}]}
STEP = 50e-6


def system(scenario, controller, changes=None, order="gauss-seidel", values=None, step=STEP):
    """The scenario's plant in a loop with a controller."""
    (plant,) = pbcfmi.build(scenario, out="plant")
    master, known = pbcfmi.Master(step, order=order), fmpy.read_model_description(plant)
    master.add("law", controller, values=values)
    master.add("plant", plant, values=changes)
    inputs = getattr(controller, "inputs", None) or causalities(controller)["input"]
    for v in known.modelVariables:
        if v.causality == "output" and v.name in inputs:
            master.connect(f"plant.{v.name}", f"law.{v.name}")
        if v.causality == "input" and v.name in ("u", "u_d", "u_q"):
            master.connect(f"law.{v.name}", f"plant.{v.name}")
    return master


def causalities(path):
    found = {}
    for v in fmpy.read_model_description(path).modelVariables:
        found.setdefault(v.causality, []).append(v.name)
    return found


def distance(log, result, name):
    wanted = result.signals[name]
    found = np.interp(result.signals["time"], log["time"], log[f"plant.{name}"])
    return np.abs(found - wanted).max() / np.ptp(wanted)


@pytest.fixture(scope="module")
def stiff(tmp_path_factory):
    return export_fmu("hvdc-power-flow", tmp_path_factory.mktemp("law") / "law.fmu")[0]


@pytest.mark.parametrize(
    ("order", "values", "delay"),
    [
        ("gauss-seidel", {}, 0),
        ("jacobi", {"importer_delay": 1}, 1),
        ("jacobi", {"importer_delay": 1, "delay": 3}, 3),
    ],
)
def test_the_stiff_hvdc_law_equals_the_run_in_either_order(stiff, order, values, delay):
    wanted = pbcfmi.run("hvdc-power-flow", set=STIFF | {"controller.delay": delay}, compare=False)
    master = system("hvdc-power-flow", stiff, order=order, values=values)
    master.drive("law.P_ref", [0, 0.01], [wanted.summary["scenario"]["setpoint"]["P"], 9e8])
    assert distance(master.run(0.05), wanted, "i_d") < 1e-8


@pytest.mark.parametrize("fmi", [2, 3])
def test_it_is_valid_tunable_and_needs_no_python(cli, fmi):
    options = ["--set=controller.estimator=80", "--set=controller.limit.i_L=150"]
    flags = ["--as", "fmu", "--fmi", fmi, "--out", "my law.fmu", *options]
    assert cli("export", "boost-setpoint", *flags)[0] == 0
    path = Path("my law.fmu")
    assert validate_fmu(str(path)) == []
    assert causalities(path)["input"] == ["i_L", "v_C", "v_C_ref"]
    assert causalities(path)["output"] == ["u"]
    archive = zipfile.ZipFile(path)
    assert b"Simulink" in archive.read("documentation/index.html")
    assert not [name for name in archive.namelist() if name.endswith(".py")]

    gains = {"K_P": 3e-5, "estimator": 40, "derivative_filter": 1e-3, "limit.i_L": 59}
    changes = {f"controller.{name}": x for name, x in gains.items()}
    changes |= {"stop_time": 0.05, "event": [{"time": 0.01, "setpoint.v_C": 400}]}
    master = system("boost-setpoint", path, values=gains)
    master.drive("law.v_C_ref", [0, 0.01], [380, 400])
    wanted = pbcfmi.run("boost-setpoint", set=changes, compare=False)
    assert wanted.signals["limiting"].any() and distance(master.run(0.05), wanted, "i_L") < 1e-8

    archive.extractall()
    flags = ["-Wall", "-Werror", "-Wno-comment", f"-I{Path(fmpy.__file__).parent / 'c-code'}"]
    subprocess.run([tool("gcc"), *flags, "-c", "sources/all.c"], check=True)
    done = python("-m", "fmpy", "compile", path.absolute())
    assert done.returncode == 0, done.stdout + done.stderr


def test_gains_change_between_steps_and_the_state_can_be_restored():
    (path,) = export_fmu("boost-setpoint", "law.fmu")
    known = fmpy.read_model_description(path)
    vr = {v.name: [v.valueReference] for v in known.modelVariables}
    law = FMU2Slave(
        guid=known.guid,
        unzipDirectory=fmpy.extract(path, Path("law").absolute()),
        modelIdentifier="law",
    )
    law.instantiate(), law.setupExperiment(), law.enterInitializationMode()
    law.exitInitializationMode()
    (rest,) = law.getReal(vr["u"])
    law.setReal(vr["i_L"], [40.0])
    law.doStep(0, STEP)
    saved, controls = law.getFMUstate(), []
    for gain in (1e-5, 0.0, 1e-5):
        law.setFMUstate(saved)
        law.setReal(vr["K_P"], [gain])
        law.doStep(STEP, STEP)
        controls += law.getReal(vr["u"])
    assert controls[0] == controls[2] > controls[1] + 0.005 > rest
    with pytest.raises(Exception, match="status 3"):
        law.setReal(vr["K_P"], [-1.0])
    law.freeInstance()


def test_it_keeps_its_sample_time_or_says_that_it_cannot(caplog):
    (path,) = export_fmu("boost-setpoint", "law.fmu")

    def voltage(step, wanted=400):
        master = system("boost-setpoint", path, values={"v_C_ref": wanted}, step=step)
        return master.run(0.01, log_interval=2 * STEP)["plant.v_C"].to_numpy()

    assert voltage(STEP / 5) == approx(voltage(STEP), rel=1e-9)
    assert voltage(STEP / 2000) == approx(voltage(STEP), rel=1e-9)
    assert "samples every" not in caplog.text
    voltage(2 * STEP)
    assert "samples every 0.0001 s and not every 5e-05 s" in caplog.text
    assert voltage(STEP, wanted=0) == approx(380)
    assert "no control can hold the set-points" in caplog.text


def test_each_terminal_gets_a_file_and_a_wrong_suffix_a_warning(cli):
    code, _, said = cli("export", "hvdc-three-terminal", "--as", "fmu", "--out", "grid.ssp")
    assert code == 0 and "Did you mean --as ssp?" in said
    assert causalities(Path("grid_east.ssp"))["output"] == ["east.u_d", "east.u_q"]
    assert len(list(Path().glob("grid_*"))) == 3


@pytest.mark.slow
@pytest.mark.xdist_group("windows")
def test_it_is_built_for_every_platform():
    (path,) = export_fmu("boost-setpoint", "law.fmu", fmi=3, platforms=["all"])
    assert sum(name.startswith("binaries/") for name in zipfile.ZipFile(path).namelist()) == 5


@pytest.mark.parametrize("driven", [False, True])
def test_the_python_slave_follows_the_scenario_or_its_input(driven):
    changes = STIFF | {"controller.delay": 1}
    wanted = pbcfmi.run("hvdc-power-flow", set=changes, compare=False)
    own = changes | {"event": []} if driven else changes
    master = system("hvdc-power-flow", pbcfmi.controller("hvdc-power-flow", set=own))
    if driven:
        master.drive("law.P_ref", [0, 0.01], [wanted.summary["scenario"]["setpoint"]["P"], 9e8])
    for _ in range(2):  # it starts afresh
        assert distance(master.run(0.05), wanted, "i_d") < 1e-8


def test_the_python_slave_of_a_users_class_and_of_none(fmu):
    source = ROOT / "examples/own_controller/damper.toml"
    slave = pbcfmi.controller(source)
    wanted = pbcfmi.run(source, compare=False).signals.iloc[0]
    assert slave.step(0.0, STEP, *wanted[slave.inputs[:2]]) == approx((wanted["u"],))
    with pytest.raises(pbcfmi.InputError, match="has no controller"):
        pbcfmi.controller({"stop_time": 0.1, "plant": {"fmu": fmu()}})
    with pytest.raises(pbcfmi.InputError, match="the set-points"):
        pbcfmi.controller(boost()).step(0.0, STEP, 50.0, 380.0, 1e5)
