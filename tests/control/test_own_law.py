"""A subclass of `Law` gets all that a built-in law gets, and any law runs uncompiled too."""

import shutil
import subprocess
from pathlib import Path

import fmpy
import numpy as np
import pytest
from pytest import approx

import pbcfmi
from pbcfmi.codegen import native
from support import ROOT, boost, small_boost, tool, write

EXAMPLE = ROOT / "examples/own_law/series_damping.toml"
HEAD = "import math\nimport numpy as np\nimport pbcfmi\nclass Own(pbcfmi.Law):\n"


def own(body, **keys):
    write("own.py", HEAD + "".join(f"    {line}\n" for line in body.splitlines()))
    return boost(controller={"type": "own:Own", **keys})


def test_the_example_regulates_and_has_the_margin_that_check_gives():
    result = pbcfmi.run(EXAMPLE)
    assert result.passed and result.signals["v_C"].iloc[-1] == approx(380, abs=0.05)
    row = pbcfmi.check(EXAMPLE)["intervals"][1]
    assert row["equilibrium"]["v_C"] == approx(380) and row["verdict"] == "not certified"
    for factor in (0.97, 1.03):
        resistance = 1.5 * row["margins"]["gain"] * factor
        log = pbcfmi.run(EXAMPLE, set={"controller.resistance": resistance}, compare=False).signals
        assert (np.ptp(log["u"].tail(100)) < 1e-3) == (factor < 1)


def test_its_responses_agree_with_injected_sines():
    found = pbcfmi.response(EXAMPLE, measure=True)
    assert max(found.distance) < 0.05 and found.files == [] and len(found.measured) > 10


def test_it_is_exported_with_its_gains_and_with_a_limit_and_a_ramp():
    changes = {"controller.limit.i_L": 75, "controller.ramp.v_C": 500, "controller.delay": 1}
    files, _ = pbcfmi.export_c(EXAMPLE, "c", set=changes)
    assert "double integral_gain;" in files[0].read_text()
    flags = "-std=c99 -Wall -Wextra -Werror -pedantic -Wshadow -Wconversion".split()
    subprocess.run(
        [tool("gcc"), *flags, "c/controller.c", "c/controller_replay.c", "-lm"], check=True
    )
    assert subprocess.run(["./a.out"], capture_output=True).returncode == 0
    (fmu,) = pbcfmi.export_fmu(EXAMPLE, "law.fmu")
    starts = {v.name: v.start for v in fmpy.read_model_description(fmu).modelVariables}
    assert float(starts["resistance"]) == 1.5


def test_a_law_with_no_state_and_a_list_of_gains():
    body = """K: list[float] = [0.002, 0.0]
def output(self, x, signals):
    return signals.u_star - self.K @ (signals.z - signals.z_star)"""
    tables = own(body, K=[0.004, 0.001]) | {"step": 1e-5}
    log = pbcfmi.run(tables).signals
    error = log[["i_L", "v_C"]] - log[["i_L", "v_C"]].iloc[0]
    assert log["u"].to_numpy() == approx(log["u"][0] - error.to_numpy() @ [0.004, 0.001])
    assert "double K[2];" in pbcfmi.export_c(tables, "c").files[0].read_text()


def test_an_edited_law_is_compiled_again_and_a_sweep_takes_it_along():
    shutil.copytree(EXAMPLE.parent, "here")
    scenario, module = Path("here", EXAMPLE.name), Path("here/series_damping.py")
    table = pbcfmi.sweep(scenario, {"controller.resistance": [1.5, 3.0]}, workers=1)
    module.write_text(module.read_text().replace("- self.resistance", "- 2 * self.resistance"))
    edited = pbcfmi.run(scenario, compare=False).merit["peak_current"].max()
    assert edited == approx(table["peak_current"][1]) != table["peak_current"][0]


@pytest.mark.parametrize(
    ("body", "words"),
    [
        ("pass", r"Own has no output"),
        ("def output(self, x, s): return [s.u_star, 1]", r"output\(\) gives 2 values, and not 1"),
        ("order = 1\ndef output(self, x, s): return x", r"derivative\(\) gives 0 values"),
        ("def output(self, x, s): return 0.3 if s.z[0] > 0 else 0", r"np\.where.*own\.py:5"),
        ("K: float = 1\ndef output(self, x, s): return math.exp(self.K)", r"math's.*own\.py:6"),
        ("def output(self, x, s): return s.u_star + np.random.rand()", "other values for the same"),
        (
            "_past: list = []\ndef output(self, x, s):\n"
            "    self._past.append(s.z[1])\n    return 1e-3 * sum(self._past)",
            "remembers in x",
        ),
        ("delay: float = 1", "has a field delay, and that name is taken"),
    ],
)
def test_a_faulty_law_is_refused_before_the_run(body, words):
    with pytest.raises(pbcfmi.InputError, match=words):
        pbcfmi.check(own(body))


OPTIONS = {"delay": 2, "limit": {"i_L": 9}, "ramp": {"v_C": 4e3}}


@pytest.mark.parametrize(
    "law",
    [
        {"sampling": "explicit", "derivative_filter": 3e-5},
        {"sampling": "implicit", "saturate": False, "delay": 1},
        {"sampling": "centred", "estimator": 300} | OPTIONS,
        {"type": "pi2d"} | OPTIONS,
    ],
)
def test_the_blocks_give_the_same_uncompiled(law):
    events = [{"time": 0.001, "plant.i_0": 4.0}, {"time": 0.003, "setpoint.v_C": 21}]
    tables = small_boost(stop_time=0.004, controller=law) | {"event": events}
    compiled = pbcfmi.run(tables, compare=False).signals
    in_python = pbcfmi.run(tables | {"compile_controller": False}, compare=False).signals
    columns = compiled.columns.drop("power_residual")
    assert in_python[columns].to_numpy() == approx(
        compiled[columns].to_numpy(), abs=1e-8, nan_ok=True
    )


def test_uncompiled_a_debugger_sees_numbers(capsys):
    body = "def output(self, x, s):\n    print(s.z.dtype)\n    return s.u_star"
    tables = own(body) | {"compile_controller": False, "stop_time": 0.02}
    pbcfmi.run(tables, compare=False)
    assert capsys.readouterr().out.count("float64") >= 401


def test_other_gains_and_parameters_compile_nothing(monkeypatch):
    pbcfmi.run(boost())
    monkeypatch.delattr(native, "library")
    changes = {"controller.K_P": 3e-5, "controller.K_D": 0, "controller.K_L": 0, "plant.L": 1e-3}
    assert len(pbcfmi.run(boost(), set=changes).reference) == 2001


OBSERVER = """named_states = {"i_model": "A", "offset": ""}
named_logs = {"error": "V"}
def initial_state(self, signals):
    return [signals.z[0], 0.01]
def output(self, x, signals):
    return signals.u_star + x[1] - 0.004 * (signals.z[0] - signals.z_star[0])
def derivative(self, x, signals, clipped):
    p, v = signals.parameters, signals.z[1]
    i_rate = (p["v_0"] - p["R"] * x[0] - (1 - signals.u_applied[0]) * v) / p["L"]
    return [i_rate, 0.05 * (signals.z_star[1] - v)]
def logged(self, x, signals):
    return signals.z_star[1] - signals.z[1]"""


def assert_the_model_has_the_plants_control(log):
    rate = (log["v_0"] - 0.01 * log["i_model"] - (1 - log["u"]) * log["v_C"]) / 1.12e-3
    assert np.diff(log["i_model"]) == approx(1e-5 * rate[:-1].to_numpy(), abs=1e-10)


@pytest.mark.parametrize("keys", [{}, {"delay": 2}, {"limit": {"i_L": 62}}, {"ramp": {"v_C": 1e3}}])
def test_a_law_logs_its_states_and_reads_the_parameters_and_the_applied_control(keys):
    tables = own(OBSERVER, **keys) | {"step": 1e-5, "plant": {"model": "boost", "i_L_start": 58}}
    result = pbcfmi.run(tables, out="out")
    log = pbcfmi.load("out").signals
    assert result.passed and log.loc[0, ["i_model", "offset"]].tolist() == [58, 0.01]
    assert log["error"].to_numpy() == approx(380 - log["v_C"], abs=1e-9)
    assert_the_model_has_the_plants_control(log)
    assert {"i_model (A)", "error (V)"} <= {axes.get_ylabel() for axes in result.plot().axes}


def test_such_a_law_follows_a_new_estimate_and_is_exported():
    tables = own(OBSERVER, delay=1) | {"step": 1e-5}
    told = [{"time": 0.01, "plant": {"v_0": 250}, "controller": {"estimate": {"v_0": 250}}}]
    log = pbcfmi.run(tables | {"event": told}).signals
    assert_the_model_has_the_plants_control(log)
    assert pbcfmi.export_c(tables, "c")[0]


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('"i_model"', '"i_L"', "already named i_L"),
        ('p["L"]', 'p["Lf"]', "no parameter 'Lf'. Did you mean 'L'"),
        ("[signals.z[0], 0.01]", "[0.01]", r"initial_state\(\) gives 1 values, and not 2"),
        ("signals.u_star + x[1]", "signals.u_applied + x[1]", "only derivative"),
        ('{"error": "V"}', '["error"]', "must give a unit"),
    ],
)
def test_a_slip_in_such_a_law_is_named(old, new, cause):
    with pytest.raises(pbcfmi.InputError, match=cause):
        pbcfmi.run(own(OBSERVER.replace(old, new)))


@pytest.mark.filterwarnings("ignore:Field name")
def test_a_law_may_have_a_field_with_the_name_of_such_a_method():
    body = """initial_state: float = 0.0
def output(self, x, signals):
    return signals.u_star + self.initial_state"""
    assert pbcfmi.run(own(body, initial_state=0.01)).signals["u"][0] == approx(0.2798, abs=1e-4)
