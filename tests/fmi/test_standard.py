"""The importer against the FMI standard, on FMUs that fail a call which breaks its rules."""

import zipfile

import numpy as np
import pytest
from lxml import etree
from pytest import approx

import pbcfmi
from pbcfmi import InputError, Master, RunError
from probes import probe
from support import ROOT, python

both = pytest.mark.parametrize("fmi", [2, 3])
THROUGH = ["y 0 output", "u 1 input"]
LENGTH = '|<Dimension valueReference="63"/>'


def alone(path, step=0.1, **options):
    master = Master(step)
    master.add("m", path, **options)
    return master


@both
def test_an_fmu_with_one_step_length_gets_that_length_or_is_refused(fmi):
    same = "if (!m->h) m->h = h; NEED(h == m->h); v[0] += h*v[1]"
    path = probe(fmi, THROUGH, flags="", step=same)
    (master := alone(path)).drive("m.u", [0, 0.3], [0, 1])
    assert master.run(10)["m.y"].iloc[-1] == approx(9.7)
    with pytest.raises(InputError, match=r"one length only, and stop_time at t = 1\.05 s"):
        master.run(1.05)
    (master := alone(path)).drive("m.u", [0, 0.25], [0, 1])
    with pytest.raises(InputError, match=r"a change of an input at t = 0\.25 s would split"):
        master.run(1)
    assert alone(path, every=2, values={"u": 1}).run(1)["m.y"].iloc[-1] == approx(1)


@pytest.mark.parametrize(("step", "warned"), [(0.3, False), (0.25, True)])
def test_a_step_that_is_no_multiple_of_the_internal_one_is_warned_of(caplog, step, warned):
    flags = 'canHandleVariableCommunicationStepSize="true" fixedInternalStepSize="0.1"'
    alone(probe(3, THROUGH, flags=flags, step=""), step).run(3)
    assert ("fixed internal step of 100 ms" in caplog.text) == warned


@pytest.mark.parametrize(
    ("fmi", "variables", "needs", "ports"),
    [
        (2, [*THROUGH, "same 0 output"], 'dependencies="2"', ("same", "u")),
        (
            3,
            ['y 0 output Float64 |<Alias name="same"/>', "u 1 input"],
            'dependencies="1"',
            ("same", "u"),
        ),
        (3, ["y 0 output", 'u 1 input Float64 |<Alias name="w"/>'], 'dependencies="1"', ("y", "w")),
        (
            3,
            [f'{v} Float64 |<Dimension start="2"/>' for v in ("y 0 output", "u 2 input")],
            'dependencies="2"',
            ("y[2]", "u[2]"),
        ),
    ],
)
def test_aliases_and_array_elements_keep_their_dependencies(fmi, variables, needs, ports):
    master = alone(probe(fmi, variables, needs=needs, step=""))
    master.connect(*(f"m.{port}" for port in ports))
    with pytest.raises(InputError, match="algebraic loop"):
        master.run(1)


@both
@pytest.mark.parametrize(("needs", "warned"), [("", True), ('dependencies=""', False)])
def test_omitted_dependencies_mean_all(caplog, fmi, needs, warned):
    master = alone(probe(fmi, THROUGH, needs=needs, step="v[0] = 2*v[1] + 1"))
    master.run(0.2)
    assert not caplog.text
    master.connect("m.y", "m.u")
    master.run(0.2)
    assert ("m.y → m.y may be an algebraic loop" in caplog.text) == warned


@pytest.mark.parametrize(
    ("kind", "good", "bad"),
    [
        ("Int8", -128, 200),
        ("Int32", 2.0, 2.5),
        ("UInt64", 7, -1),
        ("Boolean", True, 2),
        ("Float32", 0.5, 1e39),
    ],
)
def test_a_number_that_its_type_cannot_hold_is_refused_however_it_comes(kind, good, bad):
    path = probe(3, ["y 0 output", f"u 1 input {kind}"], step="v[0] = v[1]")
    assert alone(path, values={"u": good}).run(0.1)["m.y"].iloc[-1] == good
    message = f"u is of type {kind}, and cannot be"
    with pytest.raises(InputError, match=message):
        alone(path, values={"u": bad})
    with pytest.raises(InputError, match=message):
        alone(path).drive("m.u", [0, 1], [good, bad])
    master = alone(path)
    source = {"inputs": [], "outputs": ["y"], "step": lambda _, t, h: bad if t else good}
    master.add("source", type("Source", (), source)())
    master.connect("source.y", "m.u")
    with pytest.raises(RunError, match=f"t = 0.1 s: {message}"):
        master.run(1)


def test_a_prefix_is_raised_to_the_power_of_its_unit():
    path = probe(2, ["y 0 output", 'area 0 parameter Real unit="m2" start="0"'], step="")
    tables = {"stop_time": 1, "step": 1, "plant": {"fmu": path, "area": "2.5 mm2"}}
    assert pbcfmi.run(tables).signals["y"][0] == 2.5e-6


@pytest.mark.parametrize(
    ("given", "taken", "fits"),
    [("Nm", "N.m", True), ("kNm", "N.m", False), ("degC", "K", False), ("rad/s", "Hz", False)],
)
def test_units_are_compared_by_their_definitions(given, taken, fits):
    torque = 'kg="1" m="2" s="-2"'
    bases = {"Nm": torque, "N.m": torque, "kNm": f'{torque} factor="1000"', "K": 'K="1"'}
    bases |= {"degC": 'K="1" offset="273.15"', "rad/s": 's="-1"', "Hz": 's="-1"'}
    units = "".join(f'<Unit name="{n}"><BaseUnit {base}/></Unit>' for n, base in bases.items())
    variables = [f'y 0 output Real unit="{given}"', f'u 1 input Real unit="{taken}"']
    master = alone(probe(2, variables, head=f"<UnitDefinitions>{units}</UnitDefinitions>", step=""))
    if fits:
        master.connect("m.y", "m.u")
        assert len(master.run(0.1)) == 2
    else:
        with pytest.raises(InputError, match=f"is in {given}, but"):
            master.connect("m.y", "m.u")


@pytest.mark.parametrize(("fmi", "name"), [(2, "#r1#"), (3, "#1#")])
def test_each_instance_has_its_own_logger_and_messages_name_variables(fmi, name):
    """In a process of its own, since a message to a freed logger would end it."""
    failing = probe(fmi, THROUGH, step=f'if (t > 0.25) return say(m, ERROR, "{name} is ##1")')
    program = """import sys, pbcfmi
master = pbcfmi.Master(0.1)
for name, path in zip("abc", sys.argv[1:]): master.add(name, path)
try: master.run(1)
except pbcfmi.RunError as error: print(error)"""
    quiet = probe(fmi, THROUGH, step="")
    done = python("-c", program, quiet, failing, quiet)
    assert (done.returncode, done.stdout) == (0, "the slave 'b' failed at t = 0.3 s: u is #1.\n")


@both
@pytest.mark.parametrize("end", [0.25, 0.3])
@pytest.mark.parametrize("interface", ["co-simulation", "model-exchange"])
def test_an_fmu_that_asks_to_end_gives_its_last_point(caplog, fmi, interface, end):
    code = {"step": f"if (m->t > {end} - 1e-9) m->t = {end}, m->ends = 1; v[0] = m->t"}
    if interface == "model-exchange":
        code = {"start": f"m->next = {end}", "rates": "dx[0] = 1", "event": "m->ends = t > 0"}
    path, clock = probe(fmi, THROUGH, states=1, **code), probe(fmi, THROUGH, step="v[0] = t + h")
    master = Master(0.1)
    for name, fmu in {"before": clock, "m": path, "after": clock}.items():
        master.add(name, fmu)
    log = master.run(1, log_interval=0.2)
    for name in ("time", "m.y", "after.y"):
        assert log[name].tolist() == approx([0, 0.2, end])
    assert log["before.y"].iloc[-1] == approx(0.3 if end == 0.3 else np.nan, nan_ok=True)
    assert f"'m' ended the simulation at t = {end} s" in caplog.text
    tables = {
        "stop_time": 1,
        "step": 0.1,
        "plant": {"fmu": path},
        "event": [{"time": 0.5, "plant.u": 1}],
    }
    result = pbcfmi.run(tables, out="out")
    assert result.summary["status"] == "complete" and len(result.merit) == 1
    assert f"ended the run early, at t = {end} s" in repr(pbcfmi.load("out"))


def test_structural_parameters_size_arrays_which_are_set_with_no_get():
    variables = [
        'n 63 structuralParameter UInt64 start="2"',
        f'u 10 input Float64 start="1"{LENGTH}',
    ]
    code = {
        "start": "v[63] = 2, m->size[0] = m->size[10] = 63; for (int i = 10; i < 20; i++) v[i] = 1"
    }
    code["step"] = "for (int i = 0; i < v[63]; i++) v[i] = 2*v[10 + i]"
    path = probe(3, [*variables, f"y 0 output Float64 {LENGTH}"], **code)
    master = alone(path, values={"n": 3, "u[1]": 4})
    master.drive("m.u[3]", [0, 0.1], [5, 6])
    assert master.run(0.2).iloc[-1].tolist() == [0.2, 8, 2, 12]
    tables = {"stop_time": 1, "step": 1, "plant": {"fmu": path, "n": 4, "u": [1, 2, 3, 4]}}
    assert pbcfmi.run(tables).signals["y[4]"].iloc[-1] == 8


@pytest.fixture
def typed():
    items = '<Item name="low" value="1"/><Item name="high" value="5"/>'
    head = f'<SimpleType name="L"><Enumeration>{items}</Enumeration></SimpleType>'
    head = f"<TypeDefinitions>{head}</TypeDefinitions>"
    variables = ["y 0 output", "count 1 output Integer", 'on 2 input Boolean start="false"']
    variables += [
        'label 3 parameter String start=""',
        'level 4 parameter Enumeration declaredType="L" start="1"',
    ]
    path = probe(2, variables, head=head, step="v[0] = v[2]*v[3]*v[4], v[1]++")
    plant = {"fmu": path, "on": True, "label": "a<b", "level": "high", "interface": "co-simulation"}
    return {"stop_time": 4, "step": 1, "plant": plant, "event": [{"time": 2, "plant.on": False}]}


def test_a_scenario_sets_truth_values_texts_and_items(typed):
    result = pbcfmi.run(typed, out="out")
    assert result.signals["y"].tolist() == [0, 15, 15, 0, 0]
    assert pbcfmi.run(pbcfmi.load("out").summary["scenario"]).signals.equals(result.signals)
    with pytest.raises(InputError, match=r"plant\.level: level has no item 'hgh'. Did you mean"):
        pbcfmi.run(typed, set={"plant.level": "hgh"})


def test_an_ssp_keeps_the_types_and_the_interface(typed):
    tree = etree.fromstring(
        zipfile.ZipFile(pbcfmi.export_ssp(typed, "a.ssp")).read("SystemStructure.ssd")
    )
    kinds = [
        (it.get("name"), etree.QName(it[0]).localname, it[0].get("value"))
        for it in tree.iter("{*}Connector", "{*}Parameter")
    ]
    assert kinds.count(("on", "Boolean", None)) == 2 and ("count", "Integer", None) in kinds
    assert {("on", "Boolean", "true"), ("label", "String", "a<b"), ("level", "Integer", "5")} <= {
        *kinds
    }
    assert tree.find(".//{*}Component").get("implementation") == "CoSimulation"
    done = python(ROOT / "tests/other_masters.py", "fmpy", "a.ssp", 4, 1, "theirs.npy", "count")
    assert np.load("theirs.npy")[:, 1].tolist() == [1, 2, 3, 4], done.stderr
