"""Models through the real OpenModelica give the right answers, or say why not."""

import math
from pathlib import Path

import fmpy
import pytest
from pytest import approx

import pbcfmi
from pbcfmi.scenario.document import BUNDLED
from support import BOOST_GAINS, python, write

pytestmark = pytest.mark.openmodelica

HERE = Path(__file__).parent
WAVE = "sin(2*3.141592653589793*f*time)"
ANGLE = "Real a(start = 0, fixed = true); equation der(a) = 6.283185307179586*f;"
ABOVE = 0.02 * (0.5 - math.asin(0.9) / math.pi)  # the time in 20 ms for which a sine exceeds 0.9


def open_loop(model, stop=1, step=0.01, exporter="openmodelica", **values):
    plant = {"modelica": str(HERE / model), **values}
    return pbcfmi.run({"stop_time": stop, "step": step, "plant": plant}, exporter=exporter)


def integral(rate, declarations=""):
    head = "parameter Real f = 50; output Real x(start = 0, fixed = true);"
    return write("Own.mo", f"model Own {head} {declarations} equation der(x) = {rate}; end Own;")


def closed_loop(model, controls=None, setpoint=None, **values):
    plant = {"modelica": f"{HERE}/Parts.mo:{model}", "controls": controls or {"d": [0.05, 0.9]}}
    return {
        "stop_time": 0.01,
        "step": 5e-6,
        "plant": plant | values,
        "controller": {"sampling": "centred", "estimator": "200 Hz", "delay": 1},
        "setpoint": setpoint or {"v": 12},
        "event": [{"time": 0.002, "plant.R": 3}],
    }


@pytest.mark.parametrize(
    "name", [n if n == "boost-pwm" else pytest.param(n, marks=pytest.mark.slow) for n in BUNDLED]
)
def test_scenarios_on_its_fmus_are_as_exact_as_on_the_built_in_ones(name):
    done = python("-m", "pbcfmi", "run", name, "--strict", "--no-plot", "--out", ".")
    assert done.returncode == 0 and "LOG_" not in done.stdout, done.stdout + done.stderr
    theirs, ours = pbcfmi.load("."), pbcfmi.run(name, exporter="builtin")
    assert theirs.summary["fmu"]["exporter"] == "openmodelica"
    assert theirs.summary["fmu"]["interface"] == "model-exchange"
    for signal in ours.summary["layout"]["measured"]:
        wanted = ours.signals[signal]
        assert (theirs.signals[signal] - wanted).abs().max() < 1e-6 * wanted.abs().max()


def test_a_square_wave_as_long_as_the_step():
    assert open_loop("Square.mo", 0.02, 1e-3).signals["x"].iloc[-1] == approx(ABOVE, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rate", "declarations", "wanted"),
    [
        (f"noEvent(if {WAVE} > 0.9 then 1 else 0)", "", ABOVE),
        ("if y > 0.9 then 1 else 0", f"protected Real y = {WAVE};", ABOVE),
        ("max(0, sign(sin(a) - 0.9))", ANGLE, ABOVE),
        ("noEvent(if mod(f*time + 0.6, 1) < 0.02 then 1 else 0)", "", 4e-4),
        ("max(0, 1 - abs(time - 0.01234)/1e-5)", "", 1e-5),
        ("1e3*exp(-((time - 0.01234)/1e-6)^2)", "", 1e-3 * math.sqrt(math.pi)),
    ],
)  # fmt: skip
def test_no_pulse_is_stepped_over_at_a_frequency_set_later(rate, declarations, wanted, caplog):
    result = open_loop(integral(rate, declarations), 0.02, 0.01, f=10_000)
    assert result.signals["x"].iloc[-1] == approx(wanted, rel=1e-3) and "events" not in caplog.text


@pytest.mark.slow
def test_a_pulse_inside_a_function_goes_to_the_built_in_exporter_or_gets_short_steps(caplog):
    pulse = """function pulse input Real t; output Real y;
      algorithm y := 0; if t > 0.0123 and t < 0.0124 then y := 1; end if; end pulse;"""
    model = integral("pulse(time)", pulse)
    for exporter, used in {"auto": "builtin", "openmodelica": "openmodelica"}.items():
        result = open_loop(model, 0.02, 0.01, exporter)
        assert result.summary["fmu"]["exporter"] == used
        assert result.signals["x"].iloc[-1] == approx(1e-4, rel=1e-3)
        assert ("can step over a short pulse" in caplog.text) == (used == "openmodelica")


@pytest.mark.slow
def test_a_condition_on_a_variable_that_no_derivative_needs_is_found_on_time():
    text = """model Own Real x(start = 0, fixed = true); Real y = x^3; output Real at(start = 0, fixed = true);
      equation der(x) = 1; when y > 0.2 then at = time; end when; end Own;"""  # noqa: E501
    assert open_loop(write("Own.mo", text), 1, 0.25).signals["at"].iloc[-1] == approx(
        0.2 ** (1 / 3)
    )


def test_terminate_ends_the_run_and_build_warns_of_other_tools(cli):
    assert open_loop("Term.mo").summary["ended_at"] == approx(0.5)
    with pytest.raises(pbcfmi.RunError, match=r"terminate.*Model Exchange"):
        open_loop("Term.mo", interface="co-simulation")
    said = cli("build", HERE / "Term.mo")[2]
    assert "crash other tools" in said and "Only this FMU's Model Exchange side" in said


def test_descriptions_that_omc_writes_wrongly_are_repaired():
    assert open_loop("Steady.mo").signals["x"].tolist() == approx([1] * 101)
    last = open_loop("Counter.mo").signals.iloc[-1]
    assert [last["n"], last["q"]] == approx([5, 2.5])


@pytest.mark.slow
def test_an_output_that_is_a_state_takes_a_start_in_another_tool():
    timing = "annotation(experiment(StopTime = 2e-3));"
    (fmu,) = pbcfmi.build(write("Own.mo", integral("f").read_text().replace("end", timing + "end")))
    rows = fmpy.simulate_fmu(fmu, fmi_type="ModelExchange", start_values={"x": 3})
    assert [rows["time"][-1], rows["x"][-1]] == approx([2e-3, 3.1])


@pytest.mark.parametrize(
    ("mode", "code", "words"),
    [
        (1, 1, "x is too large (Trouble.mo, line 7)"),
        (2, 1, "Argument of sqrt(0.5 - x"),
        (4, 1, "division by zero"),
        (5, 0, "warning: Trouble: x is largish"),
    ],
)
def test_its_assertion_come_once_and_nothing_else_is_printed(cli, mode, code, words):
    write("s.toml", f"stop_time = 1\nstep = 0.01\nplant.modelica = '{HERE}/Trouble.mo'")
    found, out, said = cli("run", "s.toml", "--no-plot", "--set", f"plant.mode={mode}")
    (line,) = (line for line in said.splitlines() if not line.startswith("Building"))
    assert found == code and words in line
    assert "largish" not in out and "\nWrote " in out if code == 0 else out == ""


def test_a_python_slave_beside_its_fmu_can_still_print():
    (fmu,) = pbcfmi.build(HERE / "Steady.mo")
    program = f"""import pbcfmi
class Talker:
    inputs, outputs = ["x"], ["y"]
    def step(self, t, h, x):
        print("at", t)
        return (x,)
master = pbcfmi.Master(1)
master.add("m", {str(fmu)!r})
master.add("t", Talker())
master.connect("m.x", "t.x")
master.run(1)"""
    assert python("-c", program).stdout == "at 0.0\nat 1.0\n"


@pytest.mark.slow
def test_parameters_that_shape_the_model_or_have_no_value():
    model = integral("k*f", "parameter Real k = 2 annotation(Evaluate = true);")
    assert open_loop(model, k=3).signals["x"].iloc[-1] == approx(150)
    with pytest.raises(pbcfmi.InputError, match="the parameter k has no value"):
        open_loop(integral("k*f", "parameter Real k;"), exporter="auto")


def test_parallel_capacitors_and_a_clamp_reach_the_closed_loop():
    tables = closed_loop("TwoCapacitors")
    assert "M = diag(bulk.C + ceramic.C, choke.L)" in pbcfmi.check(tables)["form"]
    result = pbcfmi.run(tables)
    assert result.passed and result.signals["v"].iloc[[0, -1]].tolist() == approx([12, 12], 1e-3)


@pytest.mark.slow
def test_an_initial_algorithm_gives_a_formula_that_follows_the_scenario():
    for values in ({}, {"ripple": 0.6, "core": "ferrite"}):
        result = pbcfmi.run(closed_loop("Sized", **values))
        assert result.passed and result.summary["plant_check"]["max_share"] < 1e-8


@pytest.mark.slow
def test_a_three_wire_inverter_has_two_controls():
    currents = {"ia": 10, "ib": -4}
    with pytest.raises(pbcfmi.InputError, match=r"d\[3\] does nothing that the others cannot"):
        pbcfmi.run(closed_loop("ThreeWire", setpoint=currents))
    two = {"d[1]": [0.05, 0.9], "d[2]": [0.05, 0.9]}
    result = pbcfmi.run(closed_loop("ThreeWire", two, currents))
    assert result.passed and result.signals[["ia", "ib"]].iloc[0].tolist() == approx([10, -4])


@pytest.mark.slow
def test_a_switched_model_is_probed_with_gates_and_a_wrong_inductance_is_still_named():
    text = (HERE / "Switched.mo").read_text()
    tables = {
        "stop_time": 0.02,
        "plant": {"modelica": str(write("Switched.mo", text)), "model": "boost"},
        "controller": BOOST_GAINS | {"sampling": "centred", "modulation": "pwm"},
    }
    assert pbcfmi.run(tables).summary["plant_check"]["passed"]
    write("Switched.mo", text.replace("L*der", "1.001*L*der"))
    assert pbcfmi.run(tables).summary["plant_check"]["suspect"] == "L"


@pytest.mark.slow
@pytest.mark.parametrize("name", ["TwoCaps", "SwReal-model"])
def test_converters_from_the_standard_library_pass(standard_library_4, name):
    assert pbcfmi.run(HERE / f"{name}.toml").passed


@pytest.mark.slow
def test_a_table_in_a_packages_resources(standard_library_4):
    assert open_loop("Res/Load.mo", 1, 0.5).signals["y"].tolist() == [7, 7, 7]
