"""A plant that is given only as M and f: a boost with ESR, on-resistance and a diode's drop."""

import numpy as np
import pytest
from pytest import approx

import pbcfmi
from support import write

MODELICA = """model Lossy
  parameter Real L = 47e-6, C = 220e-6, R = 0.01, r = 0.05, R_on = 0.02, V_d = 0.5, G = 0.05;
  input Real u, v_0(start = 12), i_0(start = 2);
  output Real i, v;
protected
  Real v_off = v + r*(i - G*v_off - i_0), v_on = v - r*(G*v_on + i_0);
equation
  L*der(i) = u*(v_0 - (R + R_on)*i) + (1 - u)*(v_0 - R*i - V_d - v_off);
  C*der(v) = u*(-G*v_on - i_0) + (1 - u)*(i - G*v_off - i_0);
end Lossy;"""
PYTHON = """import numpy as np
import pbcfmi

class Lossy(pbcfmi.Plant):
    states = {"i": "A", "v": "V"}
    controls = {"u": (0.0, 0.9)}
    parameters = {"L": (47e-6, "H"), "C": (220e-6, "F"), "R": (0.01, "Ohm"), "r": (0.05, "Ohm"),
                  "R_on": (0.02, "Ohm"), "V_d": (0.5, "V"), "G": (0.05, "S")}
    inputs = {"v_0": (12.0, "V"), "i_0": (2.0, "A")}
    setpoints = {"v": (24.0, "V")}

    def mass(self, p):
        return [p["L"], p["C"]]

    def right_hand_side(self, p, z, u):
        (i, v), off, k = z, 1 - u[0], 1 / (1 + p["r"] * p["G"])
        across = p["V_d"] + k * (v + p["r"] * (i - p["i_0"]))
        return np.array([p["v_0"] - (p["R"] + u[0] * p["R_on"]) * i - off * across,
                         k * (off * i - p["G"] * v - p["i_0"])])
"""


def scenario(python=PYTHON, **controller):
    write("lossy.py", python)
    return {
        "stop_time": 0.01,
        "step": 1e-5,
        "plant": {"modelica": str(write("Lossy.mo", MODELICA)), "model": "lossy:Lossy"},
        "controller": {"sampling": "centred", **controller},
        "event": [{"time": 0.002, "plant.i_0": 4}],
    }


def steady_state(i_0):
    """The current and the duty cycle at 24 V, in closed form."""
    load, k = 0.05 * 24 + i_0, 1 / (1 + 0.05 * 0.05)
    off = np.roots([24.5 - k * 0.05 * load, -(12 + (0.02 - k * 0.05) * load), 0.03 * load]).max()
    return [load / off, 1 - off]


def test_it_gets_an_operating_point_designed_gains_and_margins_and_a_certificate():
    found = pbcfmi.check(scenario())
    first = found["intervals"][0]
    assert [first["reference"]["i"], first["reference"]["u"]] == approx(steady_state(2), rel=1e-9)
    assert first["margins"]["phase"] > 50 and found["plant_check"]["passed"]
    assert first["verdict"] == "certified globally"


def test_it_settles_where_check_says():
    tables = scenario()
    result, wanted = pbcfmi.run(tables), pbcfmi.check(tables)["intervals"][1]["equilibrium"]
    assert result.passed and wanted["v"] < 23
    assert result.signals[list(wanted)].iloc[-1].to_dict() == approx(wanted, rel=1e-6)


def test_with_the_estimator_and_a_limit_it_regulates_and_is_exported():
    tables = scenario(estimator="2 kHz", delay=1, limit={"i": 11.5}) | {"tolerance": 0.01}
    result = pbcfmi.run(tables)
    assert result.passed and result.signals["i"].max() < 11.5 * 1.02
    assert result.signals[["i", "u", "v"]].iloc[-1].tolist() == approx([*steady_state(4), 24])
    assert "Take care" not in pbcfmi.export_c(tables, "c").proof
    assert max(pbcfmi.response(tables, measure=True).distance) < 0.05


def test_the_plant_check_names_a_wrong_parameter():
    wrong = PYTHON.replace('p["R_on"]) * i', '1.01 * p["R_on"]) * i')
    assert pbcfmi.run(scenario(wrong)).summary["plant_check"]["suspect"] == "R_on"


def test_an_if_on_a_value_is_refused_with_its_line():
    branching = PYTHON.replace('across = p["V_d"]', 'across = (p["V_d"] if i > 0 else 0)')
    with pytest.raises(pbcfmi.InputError, match=r"np\.where.*lossy\.py:17"):
        pbcfmi.check(scenario(branching))
