import shutil
import zipfile

import fmpy
import numpy as np
import pytest
from fmpy.validation import validate_fmu
from pytest import approx
from scipy.linalg import expm

import pbcfmi
from pbcfmi.modelica import source
from pbcfmi.plants.library import BUNDLED
from pbcfmi.plants.plant import defaults
from support import build_modelica, python, write


def at_one_second(text, **options):
    return fmpy.simulate_fmu(str(build_modelica(text)), stop_time=1, **options)[-1]


@pytest.mark.parametrize("fmi", [2, 3])
@pytest.mark.parametrize("name", BUNDLED)
class TestBundled:
    def test_it_validates_and_has_the_names_and_units_of_the_python_model(self, fmu, name, fmi):
        assert validate_fmu(str(fmu(name, fmi))) == []
        plant, found = BUNDLED[name](), fmpy.read_model_description(fmu(name, fmi)).modelVariables
        units = {
            c: {v.name: v.unit for v in found if v.causality == c} for c in ("input", "output")
        }
        assert units["output"] == {**plant.states, **plant.outputs}
        assert units["input"].keys() == {*plant.controls, *plant.inputs}
        starts = {v.name: (float(v.start), v.unit or "") for v in found if v.start is not None}
        assert {**plant.parameters, **plant.inputs}.items() <= starts.items()

    @pytest.mark.parametrize("interface", ["CoSimulation", "ModelExchange"])
    def test_it_sits_still_by_default(self, fmu, name, fmi, interface):
        # At its usual tolerance, FMPy's BDF itself excites the MMC's barely damped modes.
        options = {"fmi_type": interface, "relative_tolerance": 1e-12}
        rows = fmpy.simulate_fmu(str(fmu(name, fmi)), stop_time=0.2, **options)
        for state in BUNDLED[name]().states:
            assert np.ptp(rows[state]) < 1e-5 * (1 + abs(rows[state][0]))

    def test_steps_of_ten_milliseconds_match_the_exact_solution(self, fmu, name, fmi):
        plant = BUNDLED[name]()
        p = defaults({**plant.parameters, **plant.inputs})
        model, z = plant.matrices(p), plant.reference(p, defaults(plant.setpoints))
        u = model.control(z) + 0.05
        values = dict(zip(plant.controls, u, strict=True))
        rows = fmpy.simulate_fmu(
            str(fmu(name, fmi)), stop_time=0.5, output_interval=0.01, start_values=values
        )
        rest, A = model.equilibrium(u), model.F(u) / model.M[:, None]
        exact = np.array([rest + expm(A * t) @ (z - rest) for t in rows["time"]])
        for state, wanted in zip(plant.states, exact.T, strict=True):
            assert np.abs(rows[state] - wanted).max() < 1e-5 * np.ptp(wanted)


def test_dependencies_are_exact(fmu):
    description = fmpy.read_model_description(fmu("vsc_hvdc"))
    inputs = {
        o.variable.name: {v.name for v in o.dependencies if v.causality == "input"}
        for o in description.outputs
    }
    assert inputs["P"] == {"V_d"} and inputs["i_d"] == set()


@pytest.mark.slow
@pytest.mark.parametrize(
    "path", sorted(source.LIBRARY.glob("Examples/[A-Z]*.mo")), ids=lambda p: p.stem
)
def test_each_example_of_the_library_builds_and_moves(path):
    rows = fmpy.simulate_fmu(str(pbcfmi.build(path)[0]), stop_time=0.2)
    output = rows[rows.dtype.names[1]]
    assert np.isfinite(output).all() and np.ptp(output) > 1e-4 * np.abs(output).max()


def test_editing_an_equation_changes_the_fmu_and_fails_the_open_loop_check(tmp_path, monkeypatch):
    library = shutil.copytree(source.LIBRARY, tmp_path / "PBC")
    converter = library / "Components/BoostConverter.mo"
    converter.write_text(converter.read_text().replace("-R*i_L", "-50*R*i_L"))
    (edited,) = pbcfmi.build(library / "Plants/Boost.mo")
    assert fmpy.simulate_fmu(str(edited), stop_time=1)["v_C"][-1] < 360
    monkeypatch.setattr(source, "LIBRARY", library)
    with pytest.raises(pbcfmi.RunError, match="differs from its Python model"):
        pbcfmi.build("boost")


@pytest.mark.slow
def test_two_builds_in_other_processes_and_caches_give_the_same_bytes(fmu, tmp_path):
    env = {"PBCFMI_CACHE": str(tmp_path / "cache"), "PYTHONHASHSEED": "7"}
    done = python("-m", "pbcfmi", "build", "vsc_hvdc", "--exporter", "builtin", env=env)
    assert done.returncode == 0, done.stderr
    assert (tmp_path / "fmus/vsc_hvdc.fmu").read_bytes() == fmu("vsc_hvdc").read_bytes()


def test_arrays_loops_and_initial_equations():
    last = at_one_second("""model Model
      parameter Real k[2] = {1, 2};
      output Real x[2]; output Real a; Real b;
    initial equation
      x[1] = 3; der(x[2]) = 0;
    equation
      for i in 1:2 loop der(x[i]) = 1 - k[i]*x[i]; end for;
      a + b = x[1]; a - 2*b = sin(time);
    end Model;""")
    x = 1 + 2 / np.e
    assert [last["x[1]"], last["x[2]"], last["a"]] == approx([x, 0.5, (2 * x + np.sin(1)) / 3])


def test_a_syntax_error_is_bad_input(cli):
    code, _, errors = cli("build", write("Bad.mo", "model Bad\n Real x\nequation x = 1;\nend Bad;"))
    assert code == 2 and "Bad.mo" in errors and "does not compile" in errors


def test_one_mistake_gives_one_error(cli):
    model = 'model Bad "é" é\n parameter A.B c = 1 "d";\n Real x;\nequation x = 1;\nend Bad;'
    assert cli("build", write("Bad.mo", model))[2].count("× unexpected") == 1


def test_an_assert_stops_the_run_and_its_text_stays_text():
    text = r"""model Model "<b>&</b>" output Real x(start = 0, fixed = true) "]]><script>";
    equation der(x) = 1; assert(x < 0.55, "%s%n \"); abort(); /* ??/"); end Model;"""
    master = pbcfmi.Master(0.1)
    master.add("m", path := build_modelica(text))
    with pytest.raises(pbcfmi.RunError, match=r"'m' failed at t = 0.5 s") as stopped:
        master.run(1)
    assert '%s%n "); abort(); /* ??/' in str(stopped.value)
    assert fmpy.read_model_description(path).description == "<b>&</b>"
    assert b"<script>" not in zipfile.ZipFile(path).read("documentation/index.html")


def test_a_scenario_builds_with_its_values_as_defaults():
    scenario = 'stop_time = 1\n[plant]\nmodel = "boost"\nC = "1 mF"\n'
    scenario += "[controller]\nK_P = 1e-5\nK_I = 1e-3\n"
    (path,) = pbcfmi.build(write("own.toml", scenario + "[setpoint]\nv_C = 420"))
    assert fmpy.simulate_fmu(str(path), stop_time=0.1)["v_C"] == approx(420)
    assert [v.start for v in fmpy.read_model_description(path).modelVariables if v.name == "C"] == [
        "0.001"
    ]
