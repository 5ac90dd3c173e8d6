"""Small circuits that are easily misread, each against the value that its simulator gives.

For words that only LTspice knows, ngspice ran the same circuit spelled out.
"""

import json

import numpy as np
import pytest
from pytest import approx

import pbcfmi
from circuit_support import by_ngspice, changed, circuit, switched
from support import write

FAULTS = circuit("faults")
EXPECTED = json.loads((FAULTS / "expected.json").read_text())
REFUSED = {"spaced-unit": r"line \d+: C1: a space parts 'uF'"}
QUICK = {"cap-multiplier", "b-constant-power", "pulse-delay", "no-load-start", "gates-off"}


def mean_over(log, name, window):
    if f"{name}_integral" in log:
        return np.ptp(np.interp(window, log["time"], log[f"{name}_integral"])) / np.ptp(window)
    return log[name][log["time"].between(*window)].mean()


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[] if name in QUICK else pytest.mark.slow)
        for name in EXPECTED
        if name not in REFUSED
    ],
)
def test_a_mean_is_the_simulators(name):
    case = EXPECTED[name]
    log = pbcfmi.run(FAULTS / name / "s.toml", compare=False).signals
    mean = mean_over(log, case["signal"], case["window"])
    assert mean == approx(case["right"], abs=case["tolerance"]), case["about"]


SWITCH, DIODE = "S1 in sw gate 0 switch", ".model schottky D(IS=3u N=1.1 RS=20m)"
FLOATING = "Vgate gate 0", "Vgate gate sw"
LIBRARY = """.lib cold
.model schottky D(IS=1p)
.endl
.lib hot
.model schottky D(IS=1m RS=0.2)
.endl
"""
# Each changes the buck's output by several times the tolerance, if its word is read.
SPELLINGS = {
    "tc": ("x out 35m", "x out 35m tc1=0.02 tc2=1e-4 temp=100"),
    "tc1 and .temp": ("x out 35m", "x out 35m tc1=0.02", ".end", ".temp 110\n.end"),
    "dtemp": ("x out 35m", "x out 35m tc1=0.02 dtemp=80"),
    "scale": ("x out 35m", "x out 35m scale=10"),
    "a hot diode": (".end", ".options temp=125\n.end"),
    "tnom": ("IS=3u", "IS=3u TNOM=100"),
    "m on a resistor": ("out 0 4", "out 0 4 m=3"),
    "m on a diode": ("sw schottky", "sw schottky m=20"),
    "area": ("sw schottky", "sw schottky area=0.1"),
    "Ikf": ("IS=3u", "IS=3u IKF=10m"),
    "a section": (DIODE, ".lib corners.lib hot"),
    "a file twice": (DIODE, ".include diode.lib\n.include diode.lib"),
    "a model in a subcircuit": (
        "D1 0 sw schottky",
        "X1 0 sw lossy\n.subckt lossy a k\nD1 a k schottky\n.model schottky D(RS=0.3)\n.ends",
    ),
    "a slow high-side gate": (
        *(SWITCH, "M1 in gate sw sw fet\n.model fet NMOS(VTO=3 KP=200)"),
        *("PULSE(0 10 0 5n 5n", "PULSE(0 40 0 400n 400n"),
    ),
    "mtriode": (
        SWITCH,
        "M1 in gate sw fet\n.model fet VDMOS(VTO=3 KP=5 CJO=20p CGS=100p MTRIODE=0.3)",
        *FLOATING,
    ),
    "theta": (
        SWITCH,
        "M1 in gate sw fet\n.model fet VDMOS(VTO=3 KP=5 CJO=20p CGS=100p THETA=0.2)",
        *FLOATING,
    ),
    "a P-channel": (
        SWITCH,
        "M1 sw gate in in fet\n.model fet PMOS(VTO=-3 KP=2)",
        "Vgate gate 0",
        "Vgate in gate",
    ),
    "a bipolar switch": (
        *(SWITCH, "Q1 in base sw bjt\nRb gate base 30\n.model bjt NPN(BF=100 RC=0.2)"),
        *FLOATING,
    ),
    "a driver with VALUE": ("Vgate gate 0", "E1 gate 0 VALUE={10-V(p)}\nVgate p 0", "2.545u", "2u"),
    "a resistor as a B source": ("Rload out 0 4", "Bload out 0 I=V(out)/2"),
    "a load as a G source": ("Rload out 0 4", "Gload out 0 out 0 0.5"),
    "a function": ("out 0 4", "out 0 {half(4)}\n.func half(x) {x/2}"),
}


@pytest.mark.slow
@pytest.mark.parametrize("pairs", SPELLINGS.values(), ids=SPELLINGS)
def test_a_word_has_the_effect_that_it_has_in_ngspice(pairs, caplog):
    for folder in (".", "ngspice"):
        write(f"{folder}/corners.lib", LIBRARY)
        write(f"{folder}/diode.lib", ".model schottky D(IS=1n RS=0.1)\n")
    path = changed("buck.cir", *pairs)
    wanted = by_ngspice(path, 6e-3, 5e-6)
    assert switched(path, 6e-3, 5e-6) == approx(wanted, rel=1e-3)
    assert wanted != approx(by_ngspice(circuit("buck.cir"), 6e-3, 5e-6), rel=3e-3)
    assert "is not read" not in caplog.text


@pytest.mark.parametrize(("name", "cause"), REFUSED.items())
def test_what_the_simulators_differ_on_is_refused(name, cause):
    with pytest.raises(pbcfmi.InputError, match=cause):
        pbcfmi.run(FAULTS / name / "s.toml")


@pytest.mark.parametrize("step", ["20 us", "7 us", "50 us"])
def test_the_final_value_is_a_mean_over_whole_periods(step):
    rows = pbcfmi.run(FAULTS / "final-mean/s.toml", set={"step": step}).summary["merit"]
    assert {row["signal"]: row["final"] for row in rows}["v_out"] == approx(48.89, abs=0.05)


def test_a_step_of_a_parameter_is_named_with_the_value_that_is_used(cli):
    code, _, errors = cli("run", FAULTS / "step-param/s.toml", "--no-plot")
    assert code == 0 and ".step is not run, and rl = " in errors


@pytest.mark.slow
def test_a_filter_on_a_sense_divider_leaves_the_gains_alone():
    scenario = FAULTS / "sense-filter/s.toml"
    without = pbcfmi.check(scenario, set={"plant.ignore": ["Rtop", "Rbot", "Cfb"]})
    assert pbcfmi.check(scenario)["designed_gains"] == approx(without["designed_gains"], rel=0.02)


@pytest.mark.slow
def test_phases_share_by_set_points_too_and_are_named_if_they_have_no_sensors(caplog):
    scenario, shares = FAULTS / "sharing/s.toml", {f"setpoint.i_l{k}": 25 for k in (1, 2, 3)}
    last = pbcfmi.run(scenario, set=shares, compare=False).signals.iloc[-1]
    assert last["i_l4"] == approx(25, rel=1e-3) and "unequal" not in caplog.text
    pbcfmi.check(scenario, set={"controller.sensors": ["v_out"]})
    assert "unequal currents, up to 16.0 % off their mean: i_l1 = 28 A" in caplog.text
