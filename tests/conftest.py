import functools
import importlib.util
import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

import pbcfmi
from pbcfmi import cli as command_line
from pbcfmi.modelica.libraries import find_libraries
from pbcfmi.modelica.openmodelica import location

pytest.register_assert_rewrite("support")
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
_find_omc = location.find_omc
_WITH_OMC = [pytest.mark.openmodelica, pytest.mark.slow]


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the tests marked slow")


def pytest_configure(config):
    os.environ["PBCFMI_CACHE"] = str(config.cache.mkdir("pbcfmi"))
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    # "auto" means the built-in exporter, unless a test is marked `openmodelica`.
    os.environ.setdefault("PBCFMI_TEST_OMC", str(_find_omc() or ""))
    os.environ.pop("OPENMODELICAHOME", None)
    os.environ["XDG_DATA_HOME"] = str(config.cache.mkdir("data"))
    location.find_omc = lambda: None


def pytest_runtest_setup(item):
    if item.get_closest_marker("slow") and not item.config.getoption("--slow"):
        pytest.skip("it is slow; --slow runs it")
    if item.get_closest_marker("openmodelica") and not os.environ["PBCFMI_TEST_OMC"]:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("OpenModelica is not installed")


@pytest.fixture
def sees_omc(monkeypatch):
    monkeypatch.setattr(location, "find_omc", _find_omc)


@pytest.fixture(autouse=True)
def omc(request, monkeypatch):
    """The real compiler, which only the tests marked `openmodelica` can find."""
    if not request.node.get_closest_marker("openmodelica"):
        return None
    request.getfixturevalue("sees_omc")
    path = Path(os.environ["PBCFMI_TEST_OMC"])
    monkeypatch.setenv("OPENMODELICAHOME", str(path.parents[1]))
    return path


@pytest.fixture(params=["builtin", pytest.param("openmodelica", marks=_WITH_OMC)])
def exporter(request):
    return request.param


@pytest.fixture(autouse=True)
def _own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def cli(capfd):
    """The command line in this process: gives the exit code, the output and the errors."""

    def call(*arguments):
        capfd.readouterr()
        return command_line.main([str(a) for a in arguments]), *capfd.readouterr()

    return call


@pytest.fixture(scope="session")
def bundled():
    """The result of a bundled scenario, run once."""
    return functools.cache(pbcfmi.run)


@pytest.fixture(scope="session")
def fmu(tmp_path_factory):
    @functools.cache
    def build(model="boost", fmi=2):
        return pbcfmi.build(model, out=tmp_path_factory.mktemp("fmus"), fmi=fmi)[0]

    return build


@pytest.fixture(scope="session")
def foreign():
    """The folder of FMUs that other tools made, which gemseo-fmu ships."""
    if not (found := importlib.util.find_spec("gemseo_fmu")):
        pytest.skip("gemseo-fmu is not installed; scripts/test installs it")
    return Path(found.origin).parent / "problems/fmu_files/linux"


@pytest.fixture(scope="session")
def standard_library():
    if find_libraries(["model A Modelica.B b; end A;"], [])[1]:
        complain = pytest.fail if os.environ.get("CI") else pytest.skip
        complain("the Modelica Standard Library is not on MODELICAPATH")


@pytest.fixture(scope="session")
def standard_library_4():
    naming = 'model A Modelica.B b; annotation(uses(Modelica(version = "4.0.0"))); end A;'
    if find_libraries([naming], [])[1]:
        pytest.skip("it needs version 4 of the Modelica Standard Library on MODELICAPATH")
