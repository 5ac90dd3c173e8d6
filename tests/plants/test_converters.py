"""The bundled converters beyond the paper's two, physical VSCs, and diodes."""

import re
import subprocess

import numpy as np
import pytest
from pytest import approx

import pbcfmi
from pbcfmi.cli.parser import TEMPLATES
from support import boost, tool, write

OPEN = "class Open:\n inputs, outputs = [], ['u']\n step = lambda self, t, h: 0.4\n"
STEP = [{"time": 0.002, "plant.i_0": 16}]
SWITCHES = {
    "boost": "L1 in x 47u\nR1 x sw 10m\nS1 sw 0 on 0 ideal\nD1 sw out sharp",
    "buck": "S1 in sw on 0 ideal\nD1 0 sw sharp\nL1 sw x 47u\nR1 x out 10m",
}
CIRCUIT = """switched
V1 in 0 48
V2 on 0 PULSE(0 1 2.9995u 1n 1n 3.999u 10u)
{switches}
C1 out 0 22u
R2 out 0 {load}
.model ideal SW(VT=0.5 RON=1e-5 ROFF=1e8)
.model sharp D(N=0.01 IS=1e-9)
.options method=gear reltol=1e-5
.tran 20n 20m 0 20n uic
.meas tran mean AVG v(out) FROM=19.9m TO=20m
.meas tran peak MAX i(L1) FROM=19.9m TO=20m
.end
"""


@pytest.mark.parametrize(
    "name",
    ["buck-load-step", "buck-boost-line-step", "interleaved-boost-sharing", "inverter-power-step"],
)
def test_a_bundled_scenario_is_certified_and_exact(bundled, name):
    result = bundled(name)
    assert result.passed and result.comparison["rms_share"].filter(regex="^[iv]_").max() < 5e-5
    assert all(row["verdict"].startswith("certified") for row in result.summary["intervals"])


@pytest.mark.parametrize("plant", ["buck", "buck_boost", "interleaved_boost"])
def test_a_new_scenario_meets_its_spec(cli, plant):
    assert plant in TEMPLATES and cli("new", "mine", "--plant", plant)[0] == 0
    summary = pbcfmi.run("mine.toml").summary
    assert summary["passed"] and summary["spec"] and summary["scenario"]["plant"]["model"] == plant
    assert summary["designed_gains"]["voltage_loop"] > 0


def test_the_buck_droops_to_its_known_point_and_has_no_gamma():
    changes = {"event": [{"time": 1e-3, "plant.v_0": 40}]}
    row = pbcfmi.check("buck-load-step", set=changes)["intervals"][1]
    wanted = approx([10.287582, 4.115033], rel=1e-6)
    assert [row["equilibrium"]["v_C"], row["equilibrium"]["i_L"]] == wanted and row["gamma"] is None
    assert (
        pbcfmi.run("buck-load-step", set=changes).signals.iloc[-1][["v_C", "i_L"]].tolist()
        == wanted
    )


def test_under_constant_power_only_the_poles_may_speak():
    tables = boost(plant={"model": "boost", "i_0": 20, "P_0": "30 kW"}, event=[])
    (row,) = pbcfmi.check(tables)["intervals"]
    assert row["equilibrium"]["i_L"] == approx(162.169021)
    assert row["verdict"] == "not certified" and "its linearisation is stable" in row["reason"]


def test_the_limits_of_a_control_can_be_set():
    tables = boost(plant={"model": "boost", "controls": {"u": [0.26, 0.5]}})
    assert 0.26 < pbcfmi.run(tables).signals["u"].min() < 0.269
    with pytest.raises(pbcfmi.InputError, match=r"plant\.controls\.duty: unknown key"):
        pbcfmi.run(boost(plant={"model": "boost", "controls": {"duty": [0, 1]}}))


def test_unequal_phases_carry_equal_currents():
    changes = {"plant.phases": 4, "plant.R_extra": [0, 0.02, 0, 0.06], "event": []}
    last = pbcfmi.run("interleaved-boost-sharing", set=changes).signals.iloc[-1]
    currents = last.filter(like="i_L").to_numpy()
    assert currents / currents[0] == approx([1, 1, 1, 1]) and last["v_C"] == approx(100)


@pytest.mark.parametrize("phases", [2, 3])
def test_shifted_carriers_cancel_ripple_and_keep_the_sharing(phases):
    changes = {
        "plant.phases": phases,
        "controller.modulation": "pwm",
        "event": [],
        "stop_time": 0.01,
    }
    result = pbcfmi.run("interleaved-boost-sharing", set=changes)
    last = result.signals[result.signals["time"] >= 0.01 - 5e-6 - 1e-12]
    t, i = last["time"].to_numpy(), last.filter(like="i_L").to_numpy()
    rises = np.sort([t[1:][np.diff(last[f"u[{j + 1}]"]) > 0][0] for j in range(phases)])
    assert np.diff(rises) == approx(5e-6 / phases, rel=1e-2)
    assert np.ptp(i.sum(axis=1)) < 0.7 * np.ptp(i[:, 0])
    wanted = result.reference.filter(like="i_L").iloc[-1].to_numpy()
    assert np.trapezoid(i, t, axis=0) / 5e-6 == approx(wanted, rel=1e-3)
    assert pbcfmi.run("interleaved-boost-sharing", set=changes | {"event": STEP}).passed


def test_the_inverters_power_balances():
    first = pbcfmi.run("inverter-power-step").signals.iloc[0]
    losses = 1.5 * 0.05 * first["i_d"] ** 2 + 1e-4 * 700**2
    assert first["P"] + losses == approx(700 * 14.29) == approx(10e3, rel=1e-3)


@pytest.mark.parametrize(("three_phase", "share"), [(None, 1.5), (False, 1.5), (True, 1)])
@pytest.mark.parametrize("model", ["dc_grid", "vsc_hvdc"])
def test_a_vsc_is_physical_on_request_and_says_when_it_is_not(model, three_phase, share, caplog):
    plant = {"model": model} | ({} if three_phase is None else {"three_phase": three_phase})
    tables = {"stop_time": 0.01, "plant": plant, "controller": {"K_P": 1e-3, "K_I": 1e-3}}
    if model == "dc_grid":
        plant |= {"terminals": ["a"], "a": {"i_0": -1000}}
        tables["setpoint"] = {"a": {"v": 775e3}}
    result = pbcfmi.run(tables)
    last = result.signals.iloc[-1]
    drawn = 775e6 if model == "dc_grid" else last["v_1"] * last.filter(like="i_T").sum()
    assert result.passed and last.filter(regex=r"(^|\.)P$").item() / drawn == approx(
        share, rel=0.01
    )
    assert caplog.text.count("3/2 of its DC power") == (three_phase is None)


@pytest.mark.parametrize(
    ("v_1", "verdict", "words"),
    [(545, "certified globally", "beyond linear modulation"), (500, "not certified", "six-step")],
)
def test_overmodulation(v_1, verdict, words):
    (row,) = pbcfmi.check("inverter-power-step", set={"setpoint.v_1": v_1, "event": []})[
        "intervals"
    ]
    assert row["verdict"] == verdict and words in row["reason"]


@pytest.mark.parametrize("load", [5, 120])
@pytest.mark.parametrize("model", ["boost", "buck"])
@pytest.mark.slow
def test_a_diode_in_both_modes_against_closed_forms_and_ngspice(model, load):
    write("fixed.py", OPEN)
    plant = {"model": model, "L": 47e-6, "C": 22e-6, "R": 0.01, "G": 0, "v_0": 48, "i_0": 0}
    plant |= {"G_0": 1 / load, "rectifier": "diode", "i_L_start": 0, "v_C_start": 0}
    tables = {
        "stop_time": 0.02,
        "step": 1e-5,
        "plant": plant,
        "controller": {"type": "fixed:Open", "modulation": "pwm"},
    }
    result = pbcfmi.run(tables | {"setpoint": {"v_C": 80 if model == "boost" else 20}})
    late = result.signals[result.signals["time"] >= 0.0199 - 1e-12]
    mean = np.trapezoid(late["v_C"], late["time"]) / 1e-4
    assert result.summary["plant_check"]["passed"] and (late["i_L"].min() < 1e-6) == (load > 100)

    D, K = 0.4, 2 * 47e-6 / load / 1e-5
    gains = {
        ("boost", 5): 1 / (1 - D) / (1 + 0.01 / load / (1 - D) ** 2),
        ("buck", 5): D / (1 + 0.01 / load),
        ("boost", 120): (1 + np.sqrt(1 + 4 * D**2 / K)) / 2,
        ("buck", 120): 2 / (1 + np.sqrt(1 + 4 * K / D**2)),
    }
    assert mean == approx(48 * gains[model, load], rel=5e-3)
    path = write("c.cir", CIRCUIT.format(switches=SWITCHES[model], load=load))
    said = subprocess.run([tool("ngspice"), "-b", path], capture_output=True, text=True).stdout
    spice = [float(re.search(rf"{name}\s*=\s*(\S+)", said)[1]) for name in ("mean", "peak")]
    assert [mean, late["i_L"].max()] == approx(spice, rel=5e-3)


def test_below_the_boundary_load_nothing_is_certified_and_it_runs_switched(caplog):
    changes = {"plant.rectifier": "diode", "event": [{"time": 1e-3, "plant.G_0": 0.01}]}
    heavy, light = pbcfmi.check("buck-load-step", set=changes)["intervals"]
    u = pbcfmi.check("buck-load-step")["intervals"][0]["equilibrium"]["u"]
    assert heavy["boundary_load"] == approx(48 * u * (1 - u) * 2e-6 / 22e-6 / 2)
    assert heavy["verdict"] == "certified locally"
    assert light["verdict"] == "not certified" and light["conduction"] == "discontinuous"
    pbcfmi.export_ssp("buck-load-step", "loop.ssp", set=changes)
    assert "the averaged plant is exported, though it does not hold" in caplog.text
    switched = pbcfmi.run("buck-load-step", set=changes)
    assert switched.passed is None and switched.signals["i_L"].min() > -1e-6
