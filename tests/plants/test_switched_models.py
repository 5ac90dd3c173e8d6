"""A Modelica model with ideal switches is averaged."""

from pathlib import Path

import pytest
import tomli_w
from pytest import approx

import pbcfmi
from support import ROOT, write

BUCK = """model Chopper
  parameter Real L(unit = "H") = 22e-6, C(unit = "F") = 150e-6, R(unit = "Ohm") = 0.02;
  parameter Real T(unit = "s") = 4e-6;
  input Real d(start = 0.3), v_in(unit = "V", start = 36), i_load(unit = "A", start = 4);
  output Real i(unit = "A"), v(unit = "V");
equation
  L*der(i) = (if GATE then v_in else 0) - R*i - v;
  C*der(v) = i - i_load;
end Chopper;
"""
IN_THE_LIBRARY = """model Drawn
  import A = Modelica.Electrical.Analog;
  input Boolean gate;
  output Real v(unit = "V") = C.v;
  A.Sources.ConstantVoltage source(V = 36);
  A.Basic.Ground ground;
  A.Ideal.IdealClosingSwitch S(Ron = 0.02);
  A.Ideal.IdealDiode D(Vknee = 0.6);
  A.Basic.Inductor L(L = 22e-6);
  A.Basic.Capacitor C(C = 150e-6);
  A.Basic.Resistor load(R = 3);
equation
  S.control = gate;
  connect(source.p, S.p); connect(S.n, D.n); connect(S.n, L.p); connect(L.n, C.p);
  connect(L.n, load.p); connect(source.n, ground.p); connect(D.p, ground.p);
  connect(C.n, ground.p); connect(load.n, ground.p);
end Drawn;
"""
BOOST = {
    "stop_time": 4e-3,
    "step": 5e-6,
    "plant": {
        "modelica": str(ROOT / "tests/converters/GatedBoost.mo"),
        "controls": {"gate": [0, 0.9]},
    },
    "controller": {"sampling": "centred", "delay": 1},
    "setpoint": {"v_C": 24},
}


def buck(gate, **controller):
    plant = {"modelica": str(write("Chopper.mo", BUCK.replace("GATE", gate)))}
    plant["controls"] = {"d": [0, 0.95]}
    tables = {"plant": plant, "setpoint": {"v": 12}, "controller": controller}
    return {"stop_time": 1e-3, "step": 4e-6, **tables}


def reference(scenario, **changes):
    return pbcfmi.check(scenario, set=changes)["intervals"][0]["reference"]


@pytest.mark.parametrize(
    "gate",
    [
        "mod(time, T) < d*T",
        "d > 0.5",
        pytest.param("d > abs(2*(time/T - floor(time/T)) - 1)", marks=pytest.mark.slow),
        pytest.param("not mod(time/T, 1) >= d", marks=pytest.mark.slow),
    ],
)
def test_a_carrier_or_a_gate_gives_the_duty_cycle(gate):
    assert reference(buck(gate))["d"] == approx((12 + 0.02 * 4) / 36)


@pytest.mark.parametrize(
    ("gate", "controller"),
    [
        ("mod(time, T) < d*T", {"modulation": "pwm"}),
        ("mod(time, T) < 0.9*d*T", {}),
        pytest.param("v_in*mod(time/T, 1) < 36*d", {}, marks=pytest.mark.slow),
    ],
)
def test_other_carriers_are_told_to_bring_the_gate_out(gate, controller):
    with pytest.raises(pbcfmi.InputError, match="Bring the gate out"):
        pbcfmi.check(buck(gate, **controller))


def test_the_average_of_an_ideal_diode_is_what_the_switched_model_does(exporter):
    averaged = pbcfmi.run(BOOST, exporter=exporter)
    switched = pbcfmi.run(BOOST, set={"controller.modulation": "pwm"}, exporter=exporter)
    assert averaged.summary["plant_check"]["passed"] and averaged.signals["v_C"][0] == 22
    assert set(switched.signals["gate"]) == {0, 1}
    assert switched.signals["duty"].iloc[-1] == approx(averaged.signals["gate"].iloc[-1], rel=1e-3)
    assert switched.summary["merit"][0]["final"] == approx(24, rel=1e-3)


def test_its_discontinuous_conduction_begins_at_the_boundary():
    # The boundary is at R = 2 L / (T u (1 − u)²), which is about 153 Ω.
    assert reference(BOOST, **{"plant.R": 145})["v_C"] == approx(24)
    (light,) = pbcfmi.check(BOOST, set={"plant.R": 161, "controller.estimator": 500})["intervals"]
    assert (light["model"], light["conduction"]) == ("switched", "discontinuous")


@pytest.mark.slow
def test_its_average_is_written_beside_the_fmu_and_travels_with_a_sweep():
    pbcfmi.build(write("buck.toml", tomli_w.dumps(buck("mod(time, T) < d*T"))))
    text = Path("fmus/Chopper_averaged.mo").read_text()
    assert "L*der(i) = d*(-R*i - v + v_in) + (1 - d)*(-R*i - v);" in text
    table = pbcfmi.sweep("buck.toml", vary={"plant.i_load": [2, 5], "plant.T": [2e-6]})
    assert list(table["peak_current"]) == approx([2, 5])


@pytest.mark.slow
@pytest.mark.openmodelica
def test_a_circuit_of_the_standard_library_keeps_its_names(standard_library):
    plant = {"modelica": str(write("Drawn.mo", IN_THE_LIBRARY)), "controls": {"gate": [0, 0.9]}}
    scenario = BOOST | {"plant": plant | {"load.R": 2}, "setpoint": {"v": 12}}
    result = pbcfmi.run(scenario, compare=False)
    assert result.signals["L.i"].iloc[-1] == approx(6, rel=1e-3)
    assert result.signals["gate"].iloc[-1] == approx(12.6 / (36.6 - 0.12), rel=1e-3)


def test_a_model_keeps_the_names_that_are_keys_of_a_circuit():
    text = """model Named
      record Values parameter Real k = 1; end Values;
      parameter Values params, circuit;
      output Real x(start = 0, fixed = true);
    equation
      der(x) = params.k*circuit.k;
    end Named;"""
    plant = {"modelica": str(write("Named.mo", text)), "params": {"k": 2}, "circuit": {"k": 3}}
    assert pbcfmi.run({"stop_time": 0.01, "plant": plant}).signals["x"].iloc[-1] == approx(0.06)
