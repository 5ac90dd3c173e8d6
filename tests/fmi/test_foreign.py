"""FMUs that OpenModelica, PythonFMU and PythonFMU3 made."""

import fmpy
import numpy as np
import pytest
from pytest import approx

import pbcfmi
from pbcfmi.scenario.document import BUNDLED
from support import before, boost, python, rms_share, write

INTERFACES = {"co-simulation": "CoSimulation", "model-exchange": "ModelExchange"}
GAIN = """
from {package} import Fmi{v}Causality, Fmi{v}Slave, {real}
import helper

class Gain(Fmi{v}Slave):
    def __init__(self, **arguments):
        super().__init__(**arguments)
        self.x = self.y = 0.0
        self.register_variable({real}("x", causality=Fmi{v}Causality.input))
        self.register_variable({real}("y", causality=Fmi{v}Causality.output))

    def do_step(self, t, h):
        self.y = helper.FACTOR * self.x
        return True
"""


def python_fmu(name, factor, v=2):
    package, real = ("pythonfmu", "Real") if v == 2 else ("pythonfmu3", "Float64")
    script = write(f"{name}/gain.py", GAIN.format(package=package, v=v, real=real))
    helper = write(f"{name}/helper.py", f"FACTOR = {factor}")
    done = python("-m", package, "build", "-f", script, "-d", name, helper)
    assert done.returncode == 0, done.stderr
    return f"{name}/Gain.fmu"


@pytest.mark.parametrize("interface", INTERFACES)
def test_an_openmodelica_fmu_gives_what_fmpy_gives(foreign, interface):
    path, names = foreign / "MassSpringSystem.fmu", ["x1", "v1", "x2", "v2"]
    theirs = fmpy.simulate_fmu(
        path,
        stop_time=5,
        output_interval=0.01,
        relative_tolerance=1e-8,
        fmi_type=INTERFACES[interface],
        record_events=False,
    )
    ours = pbcfmi.run(
        {"stop_time": 5, "step": 0.01, "plant": {"fmu": path, "interface": interface}}
    ).signals
    for name in names:
        wanted = np.array(theirs[name])
        assert ours[name].to_numpy() == approx(wanted, abs=1e-5 * np.ptp(wanted))


def test_parameters_and_an_input_event_reach_it(foreign):
    m, c, d, force = 2.0, 50.0, 4.0, 10.0
    plant = {"fmu": foreign / "Mass_Damper.fmu", "interface": "model-exchange", "f": 0.0}
    plant |= {"mass.m": m, "spring.c": c, "damper.d": d, "signals": {"position": "y"}}
    log, unforced = (
        pbcfmi.run({"stop_time": 4, "step": 0.01, "plant": plant, "event": events}).signals
        for events in ([{"time": 0.505, "plant.f": force}], [])
    )
    t = np.maximum(log["time"] - 0.505, 0)
    decay, omega = d / (2 * m), np.sqrt(c / m - (d / (2 * m)) ** 2)
    exact = 1 - np.exp(-decay * t) * (np.cos(omega * t) + decay / omega * np.sin(omega * t))
    # The mass starts off its rest, and the model is linear.
    assert (log - unforced)["position"].to_numpy() == approx(force / c * exact, abs=1e-7)


def test_setting_a_calculated_parameter_is_an_error(foreign):
    plant = {"fmu": foreign / "Mass_Damper.fmu", "damper.flange_b.s": 1.0}
    with pytest.raises(pbcfmi.InputError, match=r"damper\.flange_b\.s as calculated"):
        pbcfmi.run({"stop_time": 1, "plant": plant})


@pytest.mark.parametrize("start", [0.25, 0.2345])
def test_events_of_the_fmu_and_an_input_event_at_the_same_instant(foreign, start):
    master = pbcfmi.Master(0.05)
    ramp = {"ramp.startTime": start, "ramp.duration": 0.5, "ramp.height": 2.0}
    master.add("ramp", foreign / "ramp.fmu", values=ramp, interface="model-exchange")
    master.add("sum", foreign / "add.fmu", interface="model-exchange")
    master.connect("ramp.out", "sum.u1")
    master.drive("sum.u2", [0, start], [0, 10])
    log = master.run(1.0)
    t = log["time"].to_numpy()
    assert log["ramp.out"].to_numpy() == approx(2 * np.clip((t - start) / 0.5, 0, 1), abs=1e-9)
    assert log["sum.y"][t < start + 1e-9].max() < 1 and log["sum.y"].iloc[-1] == approx(12)


def test_two_coupled_halves_approach_the_whole(foreign):
    def halves(step):
        master = pbcfmi.Master(step)
        for k in "12":
            master.add(k, foreign / f"MassSpringSubSystem{k}.fmu")
        master.connect("1.x1", "2.x1")
        master.connect("2.x2", "1.x2")
        return master.run(3.0, log_interval=0.02)["1.x1"]

    whole = pbcfmi.Master(0.02)
    whole.add("whole", foreign / "MassSpringSystem.fmu", interface="model-exchange")
    exact = whole.run(3.0)["whole.x1"]
    coarse, fine = (rms_share(halves(step), exact) for step in (0.002, 0.0002))
    assert fine < 1e-3 and coarse / fine == approx(10, rel=0.2)


def test_a_pythonfmu3_fmu_gives_what_fmpy_gives(foreign):
    path, program = foreign / "FMU3Model.fmu", write("theirs.py", THEIRS)
    master = pbcfmi.Master(0.25)
    master.add("it", path, values={"increment": 3.0, "input": 2.0})
    ours = master.run(1.0)["it.output"].tolist()
    assert ours[0] != ours[-1] and str(ours) in python(program, path).stdout


THEIRS = """
import sys, fmpy
start = {"increment": 3.0, "input": 2.0}
rows = fmpy.simulate_fmu(sys.argv[1], stop_time=1, output_interval=0.25, start_values=start)
print(rows["output"].tolist(), flush=True)
"""


@pytest.mark.parametrize("v", [2, 3])
def test_two_python_fmus_with_the_same_module_names_twice_in_one_process(v):
    master = pbcfmi.Master(0.1)
    master.add("double", python_fmu("double", 2.0, v), values={"x": 1.0})
    master.add("triple", python_fmu("triple", 3.0, v))
    master.connect("double.y", "triple.x")
    for _ in range(2):
        assert master.run(0.5).iloc[-1].tolist() == [0.5, 2.0, 6.0]


RENAMED = """
model Theirs
  input Real duty(start = 0.27), load(start = 20);
  parameter Real i0 = 50, v0 = 380;
  output Real current(start = i0, fixed = true), voltage(start = v0, fixed = true);
equation
  1.12e-3*der(current) = 278 - 0.01*current - (1 - duty)*voltage;
  6.8e-3*der(voltage) = (1 - duty)*current - 0.05*voltage - load;
end Theirs;
"""
SIGNALS = {"u": "duty", "i_0": "load", "i_L": "current", "v_C": "voltage"}
SIGNALS |= {"i_L_start": "i0", "v_C_start": "v0"}


@pytest.mark.parametrize(("fmi", "interface"), [(2, "model-exchange"), (3, "co-simulation")])
def test_an_fmu_with_other_names_stands_for_the_boost(fmi, interface):
    (path,) = pbcfmi.build(write("source/Theirs.mo", RENAMED), fmi=fmi)
    plant = {"model": "boost", "fmu": path, "interface": interface, "signals": SIGNALS}
    result = pbcfmi.run(boost(plant=plant))
    assert result.passed and result.summary["fmu"]["exporter"] == "external"
    assert before(result.signals, 0.1)["v_C"] == approx(366.47946, rel=1e-5)


def test_a_signal_that_is_not_mapped_is_named():
    plant = {"model": "boost", "modelica": write("source/Theirs.mo", RENAMED)}
    assert pbcfmi.run(boost(plant=plant | {"signals": SIGNALS})).passed
    with pytest.raises(pbcfmi.InputError, match=r"plant\.signals\.i_L: .* has no output 'i_L'"):
        pbcfmi.run(boost(plant=plant))


def test_an_openmodelica_fmu_runs_by_model_exchange_unless_told_otherwise(foreign, caplog):
    plant = {"fmu": foreign / "MassSpringSystem.fmu"}
    tables = {"stop_time": 5, "step": 0.05, "plant": plant}
    default, stepped = (
        pbcfmi.run(tables, set=changes) for changes in ({}, {"plant.interface": "co-simulation"})
    )
    assert default.summary["fmu"]["interface"] == "model-exchange"
    assert rms_share(stepped.signals["x1"], default.signals["x1"]) > 0.01
    master = pbcfmi.Master(0.05)
    master.add("it", plant["fmu"])
    assert master.run(5)["it.x1"].tolist() == default.signals["x1"].tolist()
    (row,) = pbcfmi.sweep(tables, {"step": [0.05]}).to_dict("records")
    assert row["overshoot"] == default.merit["overshoot"].max() != stepped.merit["overshoot"].max()
    assert not caplog.text
    pbcfmi.run(tables | {"plant": {"fmu": foreign / "ramp.fmu", "interface": "co-simulation"}})
    assert "Only this FMU's Model Exchange side is reliable" in caplog.text


@pytest.mark.parametrize("name", BUNDLED)
def test_a_bundled_scenario_is_the_same_by_model_exchange(bundled, name):
    wanted = bundled(name)
    got = pbcfmi.run(name, set={"plant.interface": "model-exchange"}, compare=False).signals
    for signal in wanted.summary["layout"]["measured"]:
        size = wanted.signals[signal].abs().max()
        assert (got[signal] - wanted.signals[signal]).abs().max() < 1e-7 * size
