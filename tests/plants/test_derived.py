"""A Python model found in the Modelica source, however that is written."""

import re
from pathlib import Path

import numpy as np
import pytest
import tomli_w
from pytest import approx

import pbcfmi
from pbcfmi.bench.designing import prepare
from pbcfmi.modelica.source import LIBRARY
from pbcfmi.plants.library import BUNDLED, twin
from pbcfmi.plants.plant import defaults
from support import ROOT, write

GAINS = {"K_P": 1e-3, "K_I": 0.2, "K_L": 3e4, "sampling": "centred"}
HEAD = "parameter Real L = 2e-4, C = 3e-4, r = 0.05, Vin = 20; input Real d(start = 0.5), load(start = 8);"
PARTS = """connector Pin Real v; flow Real i; end Pin;
  partial model Two Pin p, n; Real v, i; equation v = p.v - n.v; i = p.i; p.i + n.i = 0; end Two;
  model Res extends Two; input Real R; equation v = R*i; end Res;
  model Cap extends Two; parameter Real C; equation i = C*der(v); end Cap;
  model Ind extends Two; parameter Real L; equation L*der(i) = v; end Ind;
  model Src extends Two; input Real V; equation v = V; end Src;
  model Gnd Pin p; equation p.v = 0; end Gnd;"""
BUCKS = {
    "plainly": "Real i; output Real v; equation L*der(i) = d*Vin - r*i - v; C*der(v) = i - v/load;",
    "solved": """Real i; output Real v; equation
      der(i) = Vin/L*d - (r*i + v)/L; der(v) = i/C - v/(load*C);""",
    "scaled, with a start": """parameter Real x0 = 1; Real i(start = x0, fixed = true); output Real v;
      equation L/r*der(i) + i = (d*Vin - v)/r; 0 = C*der(v) + v/load - i;""",
    "connected": f"""{PARTS} Src leg(V = d*Vin); Res wire(R = r), out(R = load); Ind coil(L = L);
      Cap cap(C = C); Gnd g; output Real v = cap.v; equation connect(leg.p, wire.p);
      connect(wire.n, coil.p); connect(coil.n, cap.p); connect(cap.p, out.p); connect(leg.n, g.p);
      connect(cap.n, g.p); connect(out.n, g.p);""",
}
COUPLED = {
    "L*der(i1) + m*der(i2) = e1; m*der(i1) + L2*der(i2) = e2;",
    "der(i1) = (L2*e1 - m*e2)/(L*L2 - m^2); der(i2) = (L*e2 - m*e1)/(L*L2 - m^2);",
}


def scenario(body, setpoint=12, **tables):
    path = write("Own.mo", f"model Own\n{HEAD}\n{body}\nend Own;")
    plant = {"modelica": str(path), "controls": {"d": [0.02, 0.9]}}
    own = {"stop_time": 0.02, "step": 5e-6, "plant": plant, "controller": GAINS}
    return own | {"setpoint": {"v": setpoint}, "event": [{"time": 0.002, "plant.load": 5}]} | tables


def matrices(tables):
    read = prepare(tables)
    return read.plant, read.plant.matrices(read.actual.at(0))


@pytest.mark.parametrize("how", BUCKS)
def test_a_buck_however_it_is_written(how):
    plant, model = matrices(tables := scenario(BUCKS[how]))
    i, v = (1, 0) if next(iter(plant.states)) == "v" else (0, 1)
    assert [*model.M[[i, v]], *model.R.diagonal()[[i, v]]] == approx([2e-4, 3e-4, 0.05, 1 / 8])
    assert [model.J[0, v, i], model.E_u[0, i], model.E_u[0, v]] == approx([1, 20, 0])
    result = pbcfmi.run(tables)
    assert result.passed and result.signals["v"][0] == approx(12)
    assert "tests the exporter, not the modelling" in str(result)


@pytest.mark.parametrize("windings", sorted(COUPLED))
def test_a_sepic_with_coupled_windings_and_constant_power(windings):
    tables = scenario(
        f"""parameter Real L2 = 3e-4, m = 1e-4, C1 = 1e-4, W = 5; Real i1, i2, v1; output Real v;
        Real e1 = Vin - r*i1 - (1 - d)*(v1 + v), e2 = d*v1 - (1 - d)*v - r*i2;
        equation {windings} C1*der(v1) = (1 - d)*i1 - d*i2;
        C*der(v) = (1 - d)*(i1 + i2) - v/load - W/v;""",
        setpoint=24,
    )
    model = matrices(tables)[1]
    wanted = np.diag([2e-4, 3e-4, 1e-4, 3e-4])
    wanted[0, 1] = wanted[1, 0] = 1e-4
    assert approx(wanted) == model.M and approx([0, 0, 0, 5]) == model.P
    assert pbcfmi.run(tables).passed


@pytest.mark.parametrize("name", BUNDLED)
def test_the_bundled_sources_give_their_handwritten_models(name):
    written = BUNDLED[name]()
    source = {"modelica": str(LIBRARY / f"Plants/{twin(name)}.mo")}
    controls = {control: list(ends) for control, ends in written.controls.items()}
    tables = {"stop_time": 1, "plant": source | {"controls": controls}, "controller": GAINS}
    read = prepare(tables | {"setpoint": defaults(written.setpoints)})
    p = defaults({**written.parameters, **written.inputs})
    order = [list(read.plant.states).index(state) for state in written.states]
    assert read.start[order] == approx(written.reference(p, defaults(written.setpoints)), abs=1e-5)
    p = {key: x * (1 + 0.01 * k) + 0.001 * k * (x == 0) for k, (key, x) in enumerate(p.items())}
    ours, theirs = read.plant.matrices(p), written.matrices(p)
    assert ours.mass[order][:, order] == approx(theirs.mass, rel=1e-14)
    for symbol in ("J", "R"):
        assert getattr(ours, symbol)[..., order, :][..., order] == approx(
            getattr(theirs, symbol), rel=1e-14
        )
    for symbol in ("E", "E_u", "P"):
        assert getattr(ours, symbol)[..., order] == approx(getattr(theirs, symbol), rel=1e-14)


@pytest.mark.parametrize(
    ("load", "words"),
    [
        ("sin(time)", r"der\(v\).*depends on time"),
        ("(if v > 1 then 1 else 0)", r"der\(v\).*switches"),
    ],
)
def test_a_term_that_is_not_smooth_is_named(load, words):
    with pytest.raises(pbcfmi.InputError, match=words):
        pbcfmi.check(scenario(BUCKS["plainly"].replace("- v/load", f"- ({load})")))


@pytest.mark.parametrize(
    ("load", "is_global"),
    [("exp(v/5)/load", True), ("d*v/load", True), ("-v/load", False), ("144/load/v", False)],
)
def test_only_a_load_that_damps_everywhere_is_certified_globally(load, is_global):
    tables = scenario(BUCKS["plainly"].replace("- v/load", f"- ({load}) - 1e-3*v"))
    assert (pbcfmi.check(tables)["intervals"][0]["verdict"] == "certified globally") == is_global


def test_a_remembered_reference_follows_values_set_points_and_limits():
    def current(changes):
        found = pbcfmi.check(ROOT / "examples/cuk/cuk.toml", set=changes | {"event": []})
        return found["intervals"][0]["reference"]["i_1"]

    assert len({current(c) for c in ({}, {"plant.G_0": 0.13}, {"setpoint.v_2": 31}, {})}) == 3
    with pytest.raises(pbcfmi.InputError, match="within its limits"):
        current({"plant.controls.u": [0.1, 0.2]})


def test_check_prints_the_form_and_a_sweep_takes_it_along(cli):
    write("s.toml", tomli_w.dumps(tables := scenario(BUCKS["solved"])))
    out = cli("check", "s.toml", "--details")[1]
    assert "M = " not in cli("check", "s.toml")[1]
    assert "M = diag(L, C)" in out and "R = diag(r, 1/load)" in out and "E of d = (Vin, 0)" in out
    table = pbcfmi.sweep(tables, {"plant.Vin": [18, 30]}, workers=1)
    assert table["status"].tolist() == ["ok", "ok"] and table["peak_current"].isna().all()
    assert not list(Path().glob("*.json"))


def test_a_control_named_duty_can_be_switched():
    tables = scenario(BUCKS["plainly"], controller=GAINS | {"modulation": "pwm"})
    write("Own.mo", re.sub(r"\bd\b", "duty", Path("Own.mo").read_text()))
    tables["plant"]["controls"] = {"duty": [0.02, 0.9]}
    result = pbcfmi.run(tables)
    assert result.passed and set(result.signals["duty"]) == {0, 1}


def test_a_mutual_inductance_may_be_negative():
    body = """parameter Real m(unit = "H") = 0; Real a, b; output Real v; equation
      L*der(a) + m*der(b) = d*Vin - r*a - v; m*der(a) + L*der(b) = d*Vin - r*b - v;
      C*der(v) = a + b - v/load;"""
    tables = scenario(body)
    tables["plant"]["m"] = "-50 uH"
    assert matrices(tables)[1].M[0, 1] == -5e-5 and pbcfmi.run(tables).passed


@pytest.mark.parametrize(
    "clamp",
    [
        "max(0, min(top, d))",
        "(if d > top then top elseif d < 0 then 0 else d)",
        "noEvent(if d >= top then top else abs(d))",
    ],
)
def test_a_clamp_is_no_obstacle_unless_the_controls_can_reach_it(clamp):
    body = "parameter Real top = 0.9; " + BUCKS["plainly"].replace("d*Vin", f"{clamp}*Vin")
    tables = scenario(body)
    assert pbcfmi.run(tables).passed
    # The model keeps an abs, which does not jump.
    for change in ({"plant.top": 0.8}, {"plant.controls.d": [-0.1, 0.9]})[: 2 - ("abs" in clamp)]:
        with pytest.raises(pbcfmi.InputError, match="stay inside the clamp"):
            pbcfmi.check(tables, set=change)


def test_a_parameter_from_an_initial_equation():
    body = BUCKS["plainly"].replace("equation L*", "initial equation 2*half = L; equation half*")
    plant, model = matrices(scenario(f"parameter Real half(fixed = false); {body}"))
    assert model.M[list(plant.states).index("i")] == approx(1e-4)
