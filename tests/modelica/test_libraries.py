import json
import re
from pathlib import Path

import fmpy
import pytest
from pytest import approx

import pbcfmi
from pbcfmi.modelica.builtin import frontend
from support import ROOT, write


def library(folder, version, gain, name="Parts"):
    write(f"{folder}/package.mo", f'package {name} annotation(version = "{version}"); end {name};')
    write(f"{folder}/Gain.mo", f"within {name}; model Gain output Real y = {gain}*time; end Gain;")
    write(
        f"{folder}/Broken.mo",
        f"within {name}; model Broken Nothing n; model extends A end A; end Broken;",
    )


def user(version=None, name="Parts"):
    uses = f'annotation(uses({name}(version = "{version}")));' if version else ""
    return write("Own.mo", f"model Own {name}.Gain g; output Real y = g.y; {uses} end Own;")


def gain(*models, **options):
    return fmpy.simulate_fmu(str(pbcfmi.build(*models, **options)[0]), stop_time=1)["y"][-1]


@pytest.mark.parametrize("variable", ["MODELICAPATH", "OPENMODELICALIBRARY"])
def test_the_version_that_is_asked_for_is_taken(variable, monkeypatch):
    for version, own in {"3.1": 1, "3.2.3": 2, "4.0.0": 3}.items():
        library(f"libs/Parts {version}+maint.om", version, own)
    monkeypatch.setenv(variable, str(Path("libs").absolute()))
    assert [gain(user(asked)) for asked in ("3.2", "3.1", None)] == approx([2, 1, 3])
    with pytest.raises(
        pbcfmi.InputError, match=r"Parts 5.0 is missing \(found instead: 3.1, 3.2.3, 4"
    ):
        gain(user("5.0"))


def test_a_missing_standard_library_is_named_with_its_source(monkeypatch):
    for variable in ("MODELICAPATH", "OPENMODELICALIBRARY", "OPENMODELICAHOME", "HOME"):
        monkeypatch.delenv(variable, raising=False)
    with pytest.raises(
        pbcfmi.InputError, match=r"Modelica 3.2 is missing.*release 3\.2\.3.*--library"
    ):
        gain(user("3.2", "Modelica"))


def test_an_edited_library_is_built_again_by_flag_and_by_key(cli):
    scenario = write("here/s.toml", 'stop_time = 1\nstep = 0.5\n[plant]\nmodelica = "../Own.mo"\n')
    library("Parts", "1", 4), user()
    assert cli("run", scenario, "--library", "Parts", "--out", "out", "--no-plot")[0] == 0
    assert pbcfmi.load("out").signals["y"].iloc[-1] == approx(4)
    library("Parts", "1", 5)
    assert pbcfmi.run(scenario, set={"plant.libraries": [".."]}).signals["y"].iloc[-1] == approx(5)


@pytest.mark.parametrize(
    "given", [["Parts:Gain"], ["Parts/package.mo", "Parts.Gain"], ["Parts.Gain"]]
)
def test_a_class_in_a_package(given):
    library("Parts", "1", 6)
    assert gain(*given, libraries=["."]) == approx(6) and Path("fmus/Gain.fmu").is_file()


def test_a_package_alone_or_a_wrong_class_gets_the_choices():
    library("Parts", "1", 6)
    with pytest.raises(pbcfmi.InputError, match=r"is a package.*Parts\.Gain"):
        pbcfmi.build("Parts")
    with pytest.raises(pbcfmi.InputError, match=r"Did you mean 'Parts\.Gain'"):
        pbcfmi.build("Parts:Gian")


def test_a_converter_between_the_standard_librarys_parts(standard_library):
    path = write(
        "Mixed.mo",
        """model Mixed
          import Modelica.Electrical.Analog.Basic;
          Modelica.Electrical.Analog.Sources.ConstantVoltage source(V = 12), lift(V = 100);
          PBC.Components.BoostConverter boost(u = 0.4, R = 0, G = 0, L = 1e-3, C = 1e-3);
          PBC.Interfaces.TwoWire low, high;
          Basic.Resistor load(R = 2); Basic.Ground ground;
          output Real y = load.v, supplied = -source.i;
        equation
          connect(source.p, low.p); connect(source.n, low.n); connect(low.dc, boost.a);
          connect(boost.b, high.dc); connect(high.p, load.p); connect(high.n, load.n);
          connect(source.n, ground.p); connect(load.n, lift.p); connect(lift.n, ground.p);
        end Mixed;""",
    )
    last = fmpy.simulate_fmu(str(pbcfmi.build(path)[0]), stop_time=0.2)[-1]
    assert [last["y"], last["supplied"]] == approx([20, 200 / 12])


def test_a_library_that_is_given_wins_over_an_installed_one(monkeypatch, caplog):
    library("installed/Parts 2.1", "2.1", 1), library("mine/Parts", "2.0", 2)
    monkeypatch.setenv("MODELICAPATH", str(Path("installed").absolute()))
    assert [gain(user(asked), libraries=["mine"]) for asked in (None, "2.0")] == approx([2, 2])
    assert "WARNING" not in caplog.text
    assert gain(user("2.1"), libraries=["mine"]) == approx(1)
    assert "since the one given" in caplog.text


def test_a_release_beats_its_beta():
    library("libs/Parts 2.1 Beta 1", "2.1 Beta 1", 1), library("libs/Parts 2.1", "2.1", 2)
    asked = (None, "2.1", "2.0", "2.1 Beta 1")
    assert [gain(user(version), libraries=["libs"]) for version in asked] == approx([2, 2, 2, 1])


@pytest.mark.parametrize(
    ("asked", "conversion", "words"),
    [
        ("2.5", "", "That is older"),
        ("2.0", "", "That is newer"),
        ("2.0", 'from(version = "2.0", script = "convert.mos")', "needs a conversion"),
        ("1.9", 'noneFromVersion = "1.9"', "needs no change"),
    ],
)
def test_any_other_version_gets_a_warning(asked, conversion, words, caplog):
    library("Parts", "2.1", 1)
    notes = f'version = "2.1", conversion({conversion})'
    write("Parts/package.mo", f"package Parts annotation({notes}); end Parts;")
    assert gain(user(asked), libraries=["Parts"]) == approx(1)
    assert f"asks for Parts {asked}, but gets 2.1" in caplog.text and words in caplog.text


@pytest.mark.parametrize("between", ["Alpha", "Zeta"])
def test_the_models_own_wish_decides_whatever_the_names_are(between, caplog):
    library("libs/Parts 2.0", "2.0", 1), library("libs/Parts 2.1", "2.1", 2)
    write(
        f"libs/{between}.mo",
        f"""package {between} model G extends Parts.Gain; end G;
        annotation(uses(Parts(version = "2.1"))); end {between};""",
    )
    uses = 'annotation(uses(Parts(version = "2.0")));'
    own = write("Own.mo", f"model Own {between}.G g; output Real y = g.y; {uses} end Own;")
    assert gain(own, libraries=["libs"]) == approx(1)
    assert f"{between} asks for Parts 2.1, but gets 2.0" in caplog.text


def test_names_without_a_dot_and_in_a_librarys_inner_files_are_looked_up():
    write("libs/Ramp.mo", "model Ramp output Real y = 8*time; end Ramp;")
    write("libs/Outer/package.mo", "package Outer end Outer;")
    write("libs/Outer/Inner.mo", "within Outer; model Inner extends Ramp; end Inner;")
    for name in ("Ramp", "Outer.Inner"):
        own = write("Own.mo", f"model Own {name} part; output Real y = part.y; end Own;")
        assert gain(own, libraries=["libs"]) == approx(8)


@pytest.mark.parametrize("copy", ["Gain_v2.mo", "Gain - Copy.mo", "Aaa.mo"])
def test_a_copy_of_a_file_in_a_package_is_the_one_that_runs(exporter, copy):
    library("Parts", "1", 6), Path("Parts/Broken.mo").unlink()
    write(f"Parts/{copy}", Path("Parts/Gain.mo").read_text().replace("6*", "7*"))
    gains = [gain(f"Parts/{file}", exporter=exporter) for file in (copy, "Gain.mo")]
    assert gains == approx([7, 6])


def test_a_file_that_only_lies_in_a_packages_folder_is_no_part_of_it(exporter):
    library("Parts", "1", 6), Path("Parts/Broken.mo").unlink()
    write("Parts/package.order", "Gain\n")
    write("Parts/Flat.mo", "model Flat output Real y = 3*time; end Flat;")
    assert [gain(f"Parts/{n}.mo", exporter=exporter) for n in ("Gain", "Flat")] == approx([6, 3])


def test_a_package_whose_folder_has_another_name(exporter):
    library("Parts-main", "1", 6), Path("Parts-main/Broken.mo").unlink()
    assert gain("Parts-main/Gain.mo", exporter=exporter) == approx(6)
    assert gain(user(), libraries=["Parts-main"], exporter=exporter) == approx(6)


@pytest.mark.parametrize("encoding", ["utf-16", "utf-16-be", "utf-8-sig", "cp1252"])
def test_a_model_and_its_library_in_any_usual_encoding(encoding):
    library("Parts", "1", 9), user()
    for path in (Path("Own.mo"), *Path("Parts").iterdir()):
        path.write_bytes(f"// 47 µF\r\n{path.read_text()}".encode(encoding))
    assert gain("Own.mo", libraries=["Parts"]) == approx(9)


@pytest.mark.parametrize(
    ("spelled", "words"),
    [
        (lambda path: "\\\\?\\C:" + path.replace("/", "\\"), "terminate"),
        (lambda path: "/elsewhere/Own.mo", "does not know the file"),
    ],
)
def test_a_path_as_windows_spells_it_is_recognised_and_no_other(monkeypatch, spelled, words):
    def run(request, folder, seconds, real=frontend._run):
        real(request, folder, seconds)
        answer = json.loads((folder / "answer.json").read_bytes())
        answer["files"] = [(k, spelled(path)) for k, path in answer["files"]]
        (folder / "answer.json").write_text(json.dumps(answer))

    monkeypatch.setattr(frontend, "_run", run)
    text = (
        'model Own output Real y = time; equation if y > 0.5 then terminate("x"); end if; end Own;'
    )
    with pytest.raises(pbcfmi.InputError, match=words):
        pbcfmi.build(write("Own.mo", text))


def test_every_class_of_the_bundled_library_is_documented_and_every_example_is_drawn():
    for path in (ROOT / "modelica").rglob("*.mo"):
        text = path.read_text(encoding="utf-8")
        classes = re.findall(
            r"(?m)^ *(?:partial )?(?:model|package|connector|type|class) (\w+) ", text
        )
        assert text.count("Documentation(info") == len(classes), path.name
        if path.parent.name == "Examples":
            assert text.count("Placement") == len(re.findall(r"(?m)^  (Components|Plants)\.", text))
            assert text.count("Line(points") == text.count("connect(")
