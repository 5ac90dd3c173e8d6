"""A run simulates the model as its author wrote it: its start, bounds, units and names."""

import re
from pathlib import Path

import fmpy
import pytest
import tomli_w
from fmpy.validation import validate_fmu
from pytest import approx

import pbcfmi
from support import write

BOOST = """model Boost
  parameter Real L(unit = "H") = 100e-6, C(unit = "F") = 220e-6, Vin(unit = "V") = 12;
  input Real R(unit = "Ohm", start = 12), d({d});
  output Real i(unit = "A" {i}), v(unit = "V" {v});
  {more}
equation
  L*der(i) = Vin - (1 - d)*v;
  C*der(v) = (1 - d)*i - v/R {load};
end Boost;"""
AT_REST = [4, 24]


def boost(plant=None, rename=None, **parts):
    text = BOOST.format(**{"d": "start = 0.5", "i": "", "v": "", "more": "", "load": ""} | parts)
    for old, new in (rename or {}).items():
        text = re.sub(rf"\b{old}\b", new, text)
    control = (rename or {}).get("d", "d")
    own = {"modelica": str(write("Boost.mo", text)), "controls": {control: [0, 0.9]}}
    return {
        "stop_time": 0.01,
        "step": 5e-6,
        "plant": own | (plant or {}),
        "controller": {"sampling": "centred", "estimator": "500 Hz"},
        "setpoint": {"v": "24 V"},
    }


def first_state(tables, exporter):
    result = pbcfmi.run(tables, exporter=exporter)
    assert result.passed
    return result.signals[["i", "v"]].iloc[0].tolist()


def test_a_start_up_test_starts_where_the_model_says(exporter):
    tables = boost(i=", start = 0, fixed = true", v=", start = 12, fixed = true")
    result = pbcfmi.run(tables, exporter=exporter)
    assert result.passed and result.signals[["i", "v"]].iloc[0].tolist() == [0, 12]
    assert result.signals["i"].max() == approx(11.55, abs=0.005)
    tables["plant"]["v_start"] = "20 V"
    assert first_state(tables, exporter) == approx([0, 20])


def test_only_the_states_left_open_start_at_the_operating_point(exporter):
    tables = boost(i=", start = 1", v=", start = Vin + 10, fixed = true", plant={"Vin": 12.0})
    assert first_state(tables, exporter) == approx([4, 22])
    tables["plant"] |= {"Vin": 10.0}
    assert first_state(tables, exporter) == approx([4.8, 20])
    tables["plant"] |= {"v_start": 23}
    assert first_state(tables, exporter) == approx([4.8, 23])


def test_an_initial_equation_holds_unless_the_scenario_overrides_it(exporter):
    tables = boost(more="initial equation v = 2*Vin - 3;")
    assert first_state(tables, exporter) == approx([4, 21])
    tables["plant"]["v_start"] = 26
    assert first_state(tables, exporter) == approx([4, 26])
    with pytest.raises(pbcfmi.InputError, match="initial equations decide the start of v"):
        pbcfmi.export_ssp(tables, "loop.ssp", exporter=exporter)
    with pytest.raises(pbcfmi.InputError, match=r"Remove plant\.interface"):
        pbcfmi.run(tables, set={"plant.interface": "co-simulation"}, exporter=exporter)


def test_a_steady_start_meets_the_loops_first_control(exporter):
    tables = boost(d="start = 0.1", more="initial equation der(i) = 0; der(v) = 0;")
    assert first_state(tables, exporter) == approx(AT_REST)


def test_a_parameter_named_after_the_start_leaves_it_to_the_scenario(exporter):
    tables = boost(v=", start = v_start, fixed = true", more="parameter Real v_start = 5;")
    assert first_state(tables, exporter) == approx(AT_REST)


def test_margins_are_measured_at_rest_whatever_the_start(cli):
    tables = boost(i=", start = 0, fixed = true", v=", start = 12, fixed = true")
    code, _, said = cli("response", write("s.toml", tomli_w.dumps(tables)), "--measure")
    assert code == 0 and "warning" not in said


def test_any_variable_can_be_logged(exporter):
    text = """model Choke Real i(start = 0, fixed = true); Real w = 0.5*i^2;
      equation der(i) = 2; end Choke;"""
    tables = {"stop_time": 1, "step": 0.5, "plant": {"modelica": str(write("Choke.mo", text))}}
    assert pbcfmi.run(tables, exporter=exporter).signals["i"].tolist() == approx([0, 1, 2])
    tables["plant"]["signals"] = {"current": "i", "stored": "w"}
    last = pbcfmi.run(tables, exporter=exporter).signals.iloc[-1]
    assert [last["current"], last["stored"]] == approx([2, 2])


def test_an_inner_variable_can_be_logged_in_closed_loop(exporter):
    tables = boost(more='Real p(unit = "W") = v^2/R;', plant={"signals": {"power": "p"}})
    result = pbcfmi.run(tables, exporter=exporter)
    assert result.signals["power"].to_numpy() == approx(48)
    with pytest.raises(pbcfmi.InputError, match=r"plant\.signals\.power.*no number 'q'"):
        pbcfmi.run(tables, set={"plant.signals.power": "q"}, exporter=exporter)


def test_a_control_keeps_to_its_own_bounds(exporter, caplog):
    tables = boost(d="start = 0.3, min = 0, max = 0.52", i=", start = 0, fixed = true")
    assert 0.51 < pbcfmi.run(tables, exporter=exporter).signals["d"].max() <= 0.52
    assert "d has max = 0.52 in the model" in caplog.text
    with pytest.raises(pbcfmi.InputError, match=r"d has max = 0\.52 in the model"):
        pbcfmi.run(tables, set={"setpoint.v": 30}, exporter=exporter)
    (row,) = pbcfmi.check(tables, set={"setpoint.v": 30})["intervals"]
    assert row["verdict"] == "not certified" and "max = 0.52" in row["reason"]


def test_a_bound_that_is_a_formula_follows_the_scenario(exporter):
    tables = boost(d="max = top", more="parameter Real off = 0.55, top = 1 - off;")
    with pytest.raises(pbcfmi.InputError, match=r"d has max = 0\.45 in the model"):
        pbcfmi.run(tables, exporter=exporter)
    result = pbcfmi.run(tables, set={"plant.off": 0.25}, exporter=exporter)
    assert result.passed and result.summary["layout"]["controls"]["d"] == [0, 0.75]


@pytest.mark.parametrize("declared", ["= 0", "= 0 annotation(Evaluate = true)"])
def test_a_branch_on_a_parameter_follows_its_value(exporter, declared):
    tables = boost(more=f"parameter Real Rp {declared};", load="- (if Rp > 0 then v/Rp else 0)")
    assert first_state(tables, exporter) == approx(AT_REST)
    tables["plant"]["Rp"] = 24
    assert first_state(tables, exporter) == approx([6, 24])


def test_a_model_in_kilovolts_and_millihenries():
    tables = boost(plant={"L": "200 uH"})
    text = Path("Boost.mo").read_text().replace('"V"', '"kV"').replace('"A"', '"kA"')
    text = text.replace('"H") = 100e-6', '"mH") = 0.1').replace("L*der", "L/1000*der")
    write("Boost.mo", text.replace('"kV") = 12', '"kV") = 0.012'))
    result = pbcfmi.run(tables)
    assert result.passed and result.signals[["i", "v"]].iloc[-1].tolist() == approx([4e-3, 0.024])
    assert result.summary["scenario"]["plant"]["L"] == approx(0.2)
    assert result.merit["peak_current"][0] == approx(4)


@pytest.mark.parametrize("name", ["status", "K_P", "importer_delay"])
def test_the_controllers_fmu_is_valid_whatever_the_plant_calls_its_signals(cli, name):
    scenario = write("s.toml", tomli_w.dumps(boost(rename={"d": name})))
    assert cli("export", scenario, "--as", "fmu", "--out", "law.fmu")[0] == 0
    variables = {v.name: v for v in fmpy.read_model_description("law.fmu").modelVariables}
    assert not validate_fmu("law.fmu") and variables[name].start is None
    assert any(other.startswith(f"controller_{name}") for other in variables)


def test_the_controllers_columns_give_way_to_the_plants():
    tables = boost(v=", start = 20, fixed = true") | {"controller": {"sampling": "centred"}}
    plain = pbcfmi.run(tables).signals
    boost(v=", start = 20, fixed = true", rename={"i": "s_d"})
    log = pbcfmi.run(tables).signals
    for ours, theirs in {"s_d": "i", "controller.s_d": "s_d", "lyapunov": "lyapunov"}.items():
        assert log[ours].to_numpy() == approx(plain[theirs].to_numpy(), abs=1e-9)
    with pytest.raises(pbcfmi.InputError, match="has a signal v_ref"):
        pbcfmi.run(boost(rename={"i": "v_ref"}))


def test_an_integer_keeps_its_bounds(exporter):
    text = """model Taps input Integer tap(min = 1, max = 5, start = 2);
      parameter Integer n(min = 1, max = 3) = 2; output Real y = n*tap; end Taps;"""
    (fmu,) = pbcfmi.build(path := write("Taps.mo", text), exporter=exporter)
    tap = next(v for v in fmpy.read_model_description(fmu).modelVariables if v.name == "tap")
    assert [tap.min, tap.max] == ["1", "5"]
    for name in ("tap", "n"):
        with pytest.raises(pbcfmi.InputError, match=rf"plant\.{name}: .*bounds"):
            pbcfmi.run(
                {"stop_time": 1e-3, "plant": {"modelica": str(path), name: 6}}, exporter=exporter
            )


def test_a_model_past_the_limit_on_states_is_refused_before_it_is_derived(monkeypatch):
    monkeypatch.delattr("pbcfmi.bench.models.derived_form")
    tables = boost(more="Real x[40]; equation der(x) = -x;")
    with pytest.raises(pbcfmi.InputError, match="at most 32 states and 8 controls, not 42"):
        pbcfmi.check(tables)
