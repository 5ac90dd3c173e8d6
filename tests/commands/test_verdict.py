"""The two questions of a run, and what `check` says of a file."""

import json
from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

import pbcfmi
from pbcfmi.bench.designing import prepare
from pbcfmi.simulation import cause
from pbcfmi.simulation.plant_check import plant_check
from support import BOOST_GAINS, boost, rewritten, small_boost, write

OWN = """model Own
  parameter Real L = 47e-6, C = 220e-6, R = 0.01, G = 0.01, i_L_start = 0, v_C_start = 24;
  input Real u(start = 0.5), v_0(start = 12), i_0(start = 4), G_0(start = 0);
  output Real i_L(start = i_L_start, fixed = true), v_C(start = v_C_start, fixed = true);
equation
  {inductance}*der(i_L) = v_0 - R*i_L - (1 - u)*v_C;
  C*der(v_C) = (1 - u)*i_L - (G + G_0)*v_C - {load};
end Own;"""


def own(inductance="L", load="i_0", **tables):
    tables = small_boost(**tables)
    tables["plant"]["modelica"] = str(write("Own.mo", OWN.format(inductance=inductance, load=load)))
    return tables


def checked(given, name=None, factor=1.0):
    """The probe alone, with the model's value over the FMU's."""
    scenario = prepare(given)
    fixed = scenario.actual.fixed
    changed = replace(scenario.actual, fixed=fixed | ({name: fixed[name] / factor} if name else {}))
    return plant_check(replace(scenario, actual=changed))


@pytest.mark.parametrize(
    ("scenario", "names"),
    [
        ("boost-setpoint", "L C R G"),
        ("hvdc-power-flow", "L C R L_T[1] R_T[1] L_T[3] R_T[3]"),
        ("hvdc-three-terminal", "east.L north.C west.R ew.R_T[2]"),
    ],
)
def test_a_thousandth_in_any_parameter_fails_and_is_named(scenario, names):
    for name in names.split():
        found = checked(scenario, name, 1.001)
        assert found["passed"] is False and found["suspect"] == name, (name, found)
        assert f"as if {name} were 0.1 % larger" in found["text"]


@pytest.mark.slow
@pytest.mark.parametrize("interface", ["co-simulation", "model-exchange"])
def test_a_right_fmu_never_fails(interface):
    draw = np.random.default_rng(1)
    for _ in range(25):
        v, i, f, Q = 10 ** draw.uniform([0.5, -1, 1.5, 0], [6, 3.5, 5, 2])
        L, C = v / i / Q / f / 6, i / v * Q / f / 6
        plant = {"model": "boost", "L": L, "C": C, "v_0": v, "i_0": i, "G": 0, "G_0": 0.1 * i / v}
        plant |= {"R": v / i * 10 ** draw.uniform(-4, -2), "interface": interface}
        step = 10 ** draw.uniform(-3, -0.5) / f
        tables = {"stop_time": 3000 * step, "step": step, "plant": plant, "tolerance": 1e3}
        tables |= {"controller": {"K_P": 0.01 / v / i, "K_I": 0}, "setpoint": {"v_C": 2 * v}}
        tables["event"] = [{"time": 10.5 * step, "plant.i_0": 1.5 * i}]
        assert pbcfmi.run(tables).summary["plant_check"]["passed"], tables
        assert checked(tables, "R", 1.001)["suspect"] == "R", tables


@pytest.mark.parametrize(
    "tables",
    [
        {"sensor": {"noise": {"i_L": 3}}, "log_interval": "7 ms"},
        {"controller": BOOST_GAINS | {"delay": 3, "modulation": "pwm"}},
        {"controller": {"type": "fixed:Fixed"}},
        {
            "profile": [
                {"target": "plant.G_0", "file": "p.csv", "column": 2, "interpolation": "linear"}
            ]
        },
        {"plant": {"model": "boost", "L": "1 nH"}, "stop_time": 0.02},
    ],
)
def test_the_model_gets_what_the_fmu_got(tables):
    write("p.csv", "0,0.04\n0.03333,0.2\n0.07001,0\n")
    write("fixed.py", "class Fixed:\n inputs, outputs = [], ['u']\n step = lambda s, t, h: 0.3 + t")
    found = pbcfmi.run(boost(**tables)).summary["plant_check"]
    assert found["passed"] and found["max_share"] < 1e-6


def test_a_plant_that_nothing_excites_is_probed():
    result = pbcfmi.run(own("10*L", event=[]))
    assert result.passed is False and result.comparison["passed"].all()
    assert "as if L were 470 uH, and not 47 uH" in str(result)
    assert {row["verdict"] for row in result.summary["intervals"]} == {"not certified"}
    assert pbcfmi.run(own("10*L", event=[]), compare=False).summary["plant_check"] is None


def test_what_only_the_run_reaches_is_caught_there():
    found = pbcfmi.run(own(load="min(i_0, 3.99)")).summary["plant_check"]
    assert found["passed"] is False and found["suspect"] is None


def test_a_foreign_fmus_own_solver_is_allowed_for(fmu):
    def disown(entries):
        entries["modelDescription.xml"] = entries["modelDescription.xml"].replace(
            b"pbcfmi", b"other"
        )

    tables = boost(plant={"model": "boost", "fmu": str(rewritten(fmu(), "other.fmu", disown))})
    found = pbcfmi.run(tables).summary["plant_check"]
    assert found["passed"] and found["allowed"] == {"run": 1e-2, "probe": 2e-5}
    assert "own solver" in found["text"] and checked(tables, "L", 1.001)["suspect"] == "L"


@pytest.mark.parametrize(
    ("kind", "tables"),
    [
        ("sampling", {"stop_time": 0.02, "tolerance": 3e-4}),
        ("noise", {"sensor": {"noise": {"i_L": 3}}}),
        ("delay", {"controller": BOOST_GAINS | {"delay": 8, "compensate_delay": False}}),
        ("chatter", {"step": "2 ms", "controller": BOOST_GAINS | {"sampling": "explicit"}}),
    ],
)
def test_the_cause_of_a_loop_that_strays_is_found(kind, tables):
    result = pbcfmi.run(boost(**tables))
    cause = result.summary["cause"]
    assert result.passed is False and result.summary["plant_check"]["passed"]
    assert cause["kind"] == kind and "no judgement of the design" in str(result)
    if kind == "sampling":
        assert pbcfmi.run(boost(**tables, step=cause["step"])).passed and "centred" in cause["text"]


def test_check_certifies_a_file_only_if_it_is_the_model(cli):
    assert pbcfmi.check(own())["intervals"][0]["verdict"] == "certified locally"
    path = own(load="24*i_0/v_C")["plant"]["modelica"]
    arguments = ["boost-load-step", "--set", f"plant.modelica={path}"]
    found = json.loads(cli("check", *arguments, "--json")[1])
    assert found["plant_check"]["passed"] is False
    assert not any(row["verdict"].startswith("certified") for row in found["intervals"])
    assert "Own.mo is another plant" in cli("check", *arguments)[1]


@pytest.mark.parametrize("stop_time", [0.03, 3])
def test_figures_of_merit_are_those_of_every_step(stop_time):
    tables = small_boost(event=[], stop_time=stop_time)
    tables["controller"] = {"K_P": 1e-3, "K_I": 0.2, "K_L": 3e5}
    tables["plant"] |= {"v_C_start": 12, "i_L_start": 0}
    every, thinned = (pbcfmi.run(tables | {"log_interval": x}, compare=False) for x in (1e-5, 7e-4))
    assert thinned.summary["merit"] == every.summary["merit"]
    (row,) = thinned.summary["merit"]
    assert row["peak_current"] == every.signals["i_L"].max() == approx(20.2, abs=0.05)
    assert row["overshoot"] == approx(0.22, abs=0.005)
    assert row["worst_deviation"] == approx(every.signals["v_C"].min() - 24)
    assert thinned.signals["time"].iloc[-1] == stop_time and len(thinned.signals) < 4300


def test_inputs_that_change_are_plotted():
    labels = [axes.get_ylabel() for axes in pbcfmi.run(boost()).plot().axes]
    assert "$i_{0}$ (A)" in labels and not any("v_{0}" in label for label in labels)


def test_the_search_for_a_cause_stops_at_three_times_the_run():
    made = []
    reruns = cause.Reruns(lambda variant: made.append(variant) or 9.0, lambda _: 4.0, seconds=3.0)
    scenario = prepare(boost(sensor={"noise": {"i_L": 0.1}}), {"controller.delay": 1})
    found = cause.find_cause(scenario, 9.0, reruns)
    assert len(made) == 2 and found["kind"] is None and "would take long" in found["text"]


def test_a_load_step_that_droops_has_no_overshoot(bundled):
    assert bundled("boost-load-step").merit["overshoot"].isna().all()
    assert bundled("boost-setpoint").merit["overshoot"].notna().any()
