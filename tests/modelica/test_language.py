"""Kinds of Modelica, each against a closed form."""

import math

import fmpy
import numpy as np
import pytest
from pytest import approx

import pbcfmi
from pbcfmi.core import limits
from pbcfmi.modelica.builtin import flatten
from support import build_modelica, write

E = math.e


def last_row(body, stop=1.0, step=None, interface=None, values=None, fmi=2):
    master = pbcfmi.Master(step or stop)
    fmu = build_modelica(f"model Model\n{body}\nend Model;", fmi=fmi)
    master.add("m", fmu, interface=interface, values=values)
    return master.run(stop).iloc[-1].rename(lambda name: name.removeprefix("m."))


LAG = "model Lag parameter Real k = 1; Real x(start = 1, fixed = true); equation der(x) = -k*x; end Lag;"
RIGHT = {
    "two loops, backwards": (
        """Real x[3, 4](each start = 1, each fixed = true); output Real y = x[2, 3] + x[3, 2];
        equation for i in 3:-1:1, j in 1:4 loop der(x[i, j]) = -i*j*x[i, j]/6; end for;""",
        2 / E,
    ),
    "an initial loop": (
        """Real x[5]; output Real y = x[3]; initial equation for k in 1:5 loop x[k] = k; end for;
        equation der(x) = -x;""",
        3 / E,
    ),
    "dotted siblings in an array": (
        f"""{LAG} model Leg Lag up; end Leg; Leg leg[2](up.k = {{1, 2}}, up.x.start = {{3, 4}});
        output Real y = leg[2].up.x;""",
        4 / E**2,
    ),
    "a short class with literals": (
        f"{LAG} model Fast = Lag(k = 2); Fast f; output Real y = f.x;",
        E**-2,
    ),
    "a start on an alias": (
        """model C Real v(start = 1); equation der(v) = -v; end C;
        C c; Real ground = 0; output Real y(start = 5); equation y + c.v = ground;""",
        5 / E,
    ),
    "a fixed start on no state": (
        "Real x; output Real y(start = 6, fixed = true) = 2*x; equation der(x) = -x;",
        6 / E,
    ),
    "a free parameter and one after it": (
        """parameter Real a(fixed = false, start = 1), b = 2*a; output Real y(start = 3, fixed = true);
        initial equation a^2 = y + 1; equation der(y) = b;""",
        7,
    ),
    "a function that branches and returns": (
        """function f input Real x; input Real top = 2; output Real y;
        algorithm y := x; if x > top then y := top; return; end if; y := y*x/top; end f;
        output Real y(start = 0, fixed = true); equation der(y) = f(4*time);""",
        4 / 3,
    ),
    "cat, size and a matrix": (
        """parameter Real a[:] = cat(1, {1, 2}, {3}); Real m[3, 3] = diagonal(a)*time;
        output Real y = (m*a)*ones(size(a, 1));""",
        14,
    ),
    "three coupled windings": (
        """parameter Real L[3, 3] = [2, 1, 1; 1, 2, 1; 1, 1, 2]; Real i[3](each start = 0, each fixed = true);
        output Real y = i[1]; equation L*der(i) = {1, 0, 0};""",
        0.75,
    ),
    "a nonlinear loop": (
        "output Real y(start = 3); Real z(start = 0.5); equation y*z = 1 + time; y^3 + z^3 = 8 + time;",
        2,
    ),
    "a fast sine": (
        "output Real y(start = 0, fixed = true); equation der(y) = sin(2000*3.141592653589793*time)^2;",
        0.5,
    ),
    "a narrow pulse": (
        "output Real y(start = 0, fixed = true); equation der(y) = 1e4*exp(-((time - 0.37)*1e4)^2);",
        math.sqrt(math.pi),
    ),
    "a carrier in a function": (
        """function pwm input Real t; output Real q; algorithm q := if mod(t, 0.01) < 0.0003 then 1 else 0; end pwm;
        output Real y(start = 0, fixed = true); equation der(y) = pwm(time);""",
        0.03,
    ),
}
EVENTS = {
    "a window in time": ("der(y) = if time > 0.4 and time <= 0.4001 then 1e4 else 0;", 1),
    "a state's threshold": ("der(y) = if y < 0.25 then 1 else 3;", 2.5),
    "a sawtooth": ("der(y) = if mod(time, 1e-3) < 1e-5 then 100 else 0;", 1),
    "a triangle against a state": (
        "der(y) = if abs(2*mod(100*time, 1) - 1) < 0.01 + 1e-12*y then 100 else 0;",
        1,
    ),
    "stairs": ("der(y) = floor(4*time) + ceil(2*time) + div(-4*time, 1) + rem(-time, 0.5);", 1.25),
}


@pytest.mark.parametrize("kind", RIGHT)
def test_in_one_step(kind):
    body, wanted = RIGHT[kind]
    assert last_row(body)["y"] == approx(wanted, rel=1e-5)


@pytest.mark.parametrize("kind", EVENTS)
def test_events_by_both_interfaces_and_in_another_tool(kind):
    equation, wanted = EVENTS[kind]
    body, fmi = f"output Real y(start = 0, fixed = true); equation {equation}", 2 + len(kind) % 2
    for interface in ("co-simulation", "model-exchange"):
        assert last_row(body, interface=interface, fmi=fmi)["y"] == approx(wanted, rel=1e-6)
    rows = fmpy.simulate_fmu(
        "fmus/Model.fmu", stop_time=1, fmi_type="ModelExchange", relative_tolerance=1e-8
    )
    assert rows["y"][-1] == approx(wanted, rel=1e-5)


@pytest.mark.parametrize("interface", ["co-simulation", "model-exchange"])
def test_a_bridge_of_ideal_diodes(interface):
    row = last_row(
        """model Diode Real s, v, i; equation
          v = s*(if s < 0 then 1 else 1e-5); i = s*(if s < 0 then 1e-7 else 1); end Diode;
        Diode d[4]; Real a, b, p; output Real y(start = 0, fixed = true);
        equation a - b = 10*sin(100*3.141592653589793*time); d.v = {a - p, b - p, -a, -b};
        d[1].i + d[2].i = p/5; d[1].i + d[2].i = d[3].i + d[4].i; der(y) = p/0.1;""",
        stop=0.1,
        interface=interface,
    )
    assert row["y"] == approx(20 / math.pi, rel=1e-4)


@pytest.mark.parametrize("fmi", [2, 3])
def test_whole_numbers_and_truth_values_pass_as_such(fmi):
    row = last_row(
        """type Mode = enumeration(off, on); input Boolean enable; input Integer gear(start = 1);
        output Integer n = integer(2.5*time)*gear; output Boolean late = enable and time >= 1;
        output Mode mode = if late then Mode.on else Mode.off;""",
        values={"enable": True, "gear": 3},
        fmi=fmi,
    )
    assert [row["n"], row["late"], row["mode"]] == [6, 1, 2]


def test_the_derivative_through_a_nonlinear_equation():
    path = build_modelica(
        "model Model input Real u(start = 2); output Real y; equation y^3 + y = u; end Model;"
    )
    description = fmpy.read_model_description(path)
    fmu = fmpy.instantiate_fmu(fmpy.extract(path, path.absolute().with_suffix("")), description)
    fmu.setupExperiment(), fmu.enterInitializationMode(), fmu.exitInitializationMode()
    u, y = ([v.valueReference] for v in description.modelVariables)
    assert fmu.getReal(y) + fmu.getDirectionalDerivative(y, u, [1.0]) == approx([1, 1 / 4])


@pytest.mark.parametrize(
    ("equations", "words"),
    [
        ("der(x) = 1; y^2 = 0.5 - x;", "no solution was found for y|leaves the range"),
        ("der(x) = if x > 0.5 then -1 else 1; y = x;", "chatters"),
        ("der(x) = 1; y = if y + x > 0.5 then -1 else 0;", "find no state"),
    ],
)
def test_what_has_no_solution_stops_the_run(equations, words):
    with pytest.raises(pbcfmi.RunError, match=words):
        last_row(
            f"Real x(start = 0, fixed = true); output Real y(start = 0.1); equation {equations}"
        )


@pytest.mark.parametrize(
    ("body", "words"),
    [
        ("Real y;\nalgorithm y := 2*x; equation der(x) = y;", "an algorithm section"),
        ("Real y, f; equation der(x) = f; der(y) = 1 - f; x = y;", "high index"),
        (
            'equation der(x) = 1; if x > 1 then assert(x < 2, "far"); end if;',
            "an assert under an if",
        ),
        ("Real a, b, c; equation der(x) = a; a + b = 1; b + c = x; a - c = 2;", "singular"),
        ("equation der(x) = -delay(x, 0.1);", r"delay\(\)"),
        (
            "Real a(start = 1), b(start = 2); equation der(a) = x; a = b; der(x) = 1;",
            "different starts for a and b",
        ),
        (
            "package P constant Real k = 1; end P; package Model constant Real k = 2; end Model; equation x = .Model.P.k;",
            "leading dot",
        ),
        (
            'function f input Real u; output Real y; external "C" y = f(u); end f; equation x = f(time);',
            "external function",
        ),
        (
            "Real big[2000000](each start = 0); equation der(big) = -big; x = 1;",
            "2,000,001 variables|to flatten",
        ),
    ],
)
def test_what_it_cannot_do_is_refused_by_name_and_line(body, words):
    where = "" if "big" in body else r".*\(Model.mo, line [23]\)"
    with pytest.raises(pbcfmi.InputError, match=f"({words}){where}.*OpenModelica"):
        build_modelica(f"model Model\noutput Real x(start = 0); {body} end Model;")


def test_a_key_of_the_compilers_output_that_is_not_understood_is_a_refusal(monkeypatch):
    monkeypatch.setattr(flatten, "_UNDERSTOOD", flatten._UNDERSTOOD - {"equations"})
    with pytest.raises(pbcfmi.InputError, match="what its compiler rumoca calls equations"):
        last_row("output Real unheard; equation unheard = time;")


def test_the_compiler_has_a_time_limit(monkeypatch):
    monkeypatch.setattr(limits, "FLATTEN_SECONDS", 1e-3)
    with pytest.raises(pbcfmi.InputError, match=r"over 0\.001 s to flatten"):
        last_row("output Real hurried = time;")


def test_the_second_opinion_catches_a_wrong_translation(monkeypatch):
    right = flatten._equations
    monkeypatch.setattr(flatten, "_equations", lambda *given: (e - 0.5 for e in right(*given)))
    with pytest.raises(pbcfmi.InputError, match=r"its FMU has y = .* but a second simulator has"):
        last_row(
            "input Real u(start = 3); output Real y(start = 0, fixed = true); equation der(y) = u - y;"
        )


class TestParameters:
    BANK = """model Bank
      type Wiring = enumeration(series, parallel);
      parameter Integer n = 2; parameter Real R[n] = {1, 2}; parameter Real spare = 0;
      parameter Wiring wiring = Wiring.series; parameter Boolean half = false;
      model Load Real g = 1; end Load; Load extra if spare > 0;
      model Cell parameter Real k = 1; Real v(start = 1, fixed = true); equation der(v) = -v/k; end Cell;
      Cell cell; output Real v = cell.v;
      output Real total = (if wiring == Wiring.series then sum(R) else 1/sum(1 ./ R))/(if half then 2 else 1);
    end Bank;"""

    def scenario(self, **plant):
        return {
            "stop_time": 1,
            "step": 0.1,
            "plant": {"modelica": str(write("Bank.mo", self.BANK))} | plant,
        }

    def test_those_that_shape_a_model_are_listed_and_cannot_be_set_in_its_fmu(self):
        (path,) = pbcfmi.build(write("Bank.mo", self.BANK))
        listed = {
            v.name: v.type
            for v in fmpy.read_model_description(path).modelVariables
            if v.causality == "calculatedParameter"
        }
        assert listed == {
            "n": "Integer",
            "spare": "Real",
            "wiring": "Enumeration",
            "half": "Boolean",
        }
        with pytest.raises(pbcfmi.InputError, match="needs another build"):
            pbcfmi.Master(1).add("bank", path, values={"n": 3})

    def test_a_scenario_sets_them_by_building_again(self):
        result = pbcfmi.run(self.scenario(n=3, R=[2, 3, 6], wiring="parallel", half=True))
        assert result.signals["total"].iloc[-1] == approx(0.5)
        assert pbcfmi.run(result.summary["scenario"]).signals["total"].iloc[-1] == approx(0.5)

    def test_a_sweep_builds_each(self):
        table = pbcfmi.sweep(
            self.scenario() | {"setpoint": {"total": 1}}, {"plant.half": [False, True]}, workers=1
        )
        assert table["steady_state_error.total"].abs().tolist() == approx([2, 0.5])

    @pytest.mark.parametrize(
        ("line", "wanted"), [('"cell.k" = 4', E**-0.25), ('"cell.v" = 5', 5 / E)]
    )
    def test_nested_values_become_the_defaults_of_a_built_fmu(self, line, wanted):
        write("Bank.mo", self.BANK)
        (path,) = pbcfmi.build(
            write("s.toml", f'stop_time = 1\n[plant]\nmodelica = "Bank.mo"\nhalf = true\n{line}')
        )
        last = fmpy.simulate_fmu(str(path), stop_time=1)[-1]
        assert [last["v"], last["total"]] == approx([wanted, 1.5])

    def test_one_that_a_final_one_follows_can_still_be_set(self):
        body = """parameter Real a = 1; final parameter Real b = 2*a; parameter Real c = 1 annotation(Evaluate = true);
        output Real y = if c > 2 then b*c else 0;"""
        assert last_row(body, values={"a": 2, "c": 3})["y"] == 12

    def test_one_without_a_value_is_named_and_must_be_set(self, caplog):
        body = "parameter Real k; output Real y = k + time;"
        with pytest.raises(pbcfmi.InputError, match="the parameter k has no value"):
            last_row(body)
        assert "no value, and takes k = 0" in caplog.text
        assert np.isclose(last_row(body, values={"k": 2})["y"], 3)
