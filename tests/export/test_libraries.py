from pathlib import Path

import fmpy
import pytest
from pytest import approx

import pbcfmi
from support import write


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
