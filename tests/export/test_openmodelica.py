"""The exporter against replies recorded from OpenModelica 1.26.9, and against omc itself."""

import json
import os
import re
import shutil
import subprocess
import sys
import threading
from pathlib import Path

import OMPython
import pytest

import pbcfmi
from pbcfmi.export import omc as runner
from pbcfmi.scenario.tables import BUNDLED
from support import python, write

pytestmark = pytest.mark.usefixtures("sees_omc")

# Prints a value for each statement, and exits with 0 whatever happens.
SCRIPT_MODE = """#!{python}
import os, re, shutil, sys, time
script, error = open(sys.argv[1]).read(), ""
shutil.copy(sys.argv[1], {folder!r})
time.sleep(float(os.environ.get("OMC_SLEEP", 0)))
shutil.copy(re.findall(r'loadFile."(.*?)"', script)[-1], os.path.join({folder!r}, "last.mo"))
for line in script.splitlines():
    if line.startswith("buildModelFMU"):
        error = os.environ.get("OMC_ERROR", "")
        fmu = os.environ.get("OMC_FMU", {fmu!r})
        name = re.search(r'Prefix="(.*?)"', line)[1] + ".fmu"
        built = "" if error else os.path.abspath(shutil.copy(fmu, name))
        print(f'"{{built}}"')
    elif line.startswith("getErrorString"):
        print(f'"{{error}}"')
    else:
        print(line[3:-2] if line.startswith("cd") else "true")
"""


@pytest.fixture
def omc(fmu, tmp_path, monkeypatch):
    text = SCRIPT_MODE.format(python=sys.executable, folder=str(tmp_path), fmu=str(fmu()))
    write("om é/bin/omc", text).chmod(0o755)
    monkeypatch.setenv("OPENMODELICAHOME", str(tmp_path / "om é"))
    monkeypatch.setenv("PBCFMI_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(runner, "_is_root", lambda: True)


@pytest.fixture
def session(omc, fmu, monkeypatch):
    class Session:
        heard, on_build = [], None

        def __init__(self, timeout, omhome):
            assert Path(omhome, "bin/omc").is_file()

        def sendExpression(self, text):
            self.heard.append(text)
            quoted = re.fullmatch(r'(\w+)\((".*")\)', text)
            if quoted and quoted[1] == "loadFile":
                return Path(json.loads(quoted[2])).is_file()
            if quoted and quoted[1] == "cd":
                self.folder = json.loads(quoted[2])
                return self.folder
            if text.startswith("buildModelFMU"):
                return self.on_build() if self.on_build else shutil.copy(fmu(), self.folder)
            return None if text == "quit()" else True

    monkeypatch.setattr(OMPython, "OMCSessionLocal", Session)
    monkeypatch.setattr(runner, "_is_root", lambda: False)
    return Session


def assert_asks_for_cvode(statements):
    assert statements.index("--fmiFlags=s:cvode") < statements.index("buildModelFMU")
    assert 'PBC.Plants.BoostZIP, version="2.0", fmuType="me_cs"' in statements
    assert 'platforms={"static"}' in statements


def test_auto_takes_it_and_as_root_uses_a_script(omc, cli):
    code, _, said = cli("build", "boost")
    assert code == 0 and "openmodelica exporter" in said
    assert_asks_for_cvode(Path("build.mos").read_text())


def test_a_script_that_exits_with_zero_is_judged_by_its_file(omc, cli, monkeypatch):
    monkeypatch.setenv("OMC_ERROR", r"Error: Class P.Nope not found in scope <top>.\n")
    code, _, said = cli("build", "boost")
    assert code == 1 and "\nError: Class P.Nope not found in scope <top>.\n" in said


def test_libraries_are_loaded_first_and_errors_come_before_notifications(omc, monkeypatch):
    for name, uses in {"Top": 'uses(Base(version = "2"))', "Base": 'version = "2"'}.items():
        write(f"libs/{name}/package.mo", f"package {name} annotation({uses}); end {name};")
    notes = r"Notification: Automatically loaded.\n" * 40
    monkeypatch.setenv("OMC_ERROR", notes + r"[Own.mo:1:1-1:9:writable] Error: No Top.Part.\n")
    with pytest.raises(pbcfmi.RunError) as failure:
        pbcfmi.build(write("Own.mo", "model Own Top.Part p; end Own;"), libraries=["libs"])
    lines = str(failure.value).splitlines()
    assert lines[1].endswith("Error: No Top.Part.") and len(lines) < 10
    loaded = re.findall(r'(\w+)(?:/package)?\.mo", uses=false', Path("build.mos").read_text())
    assert loaded[:4] == ["Base", "Top", "PBC", "Own"]


def test_a_script_times_out(omc, monkeypatch):
    monkeypatch.setenv("OMC_SLEEP", "30")
    monkeypatch.setattr(runner, "TIMEOUT", 0.3)
    with pytest.raises(pbcfmi.RunError, match="did not finish"):
        pbcfmi.build("boost")


def test_a_session_builds_and_quits(session):
    assert pbcfmi.build("boost")[0].is_file()
    assert_asks_for_cvode("\n".join(session.heard))
    assert session.heard[-1] == "quit()" and "getErrorString()" not in session.heard


@pytest.mark.parametrize(
    ("reply", "shown"),
    [
        (
            "[translation:error:3] [:false:0:0:0:0] Class P.Nope not found in scope <top>.",
            "\nClass P.Nope not found in scope <top>.\n",
        ),
        (
            "[syntax:error:2] [<interactive>:false:1:15:1:15] Missing token: SEMICOLON",
            "\n<interactive>:1:15: Missing token: SEMICOLON\n",
        ),
    ],
)
def test_a_sessions_errors_are_passed_on_readably(session, reply, shown):
    def fail(self):
        raise OMPython.OMSessionException(f"OMC error occurred for 'sendExpression':\n00: {reply}")

    session.on_build = fail
    with pytest.raises(pbcfmi.RunError, match=re.escape(shown)):
        pbcfmi.build("boost")
    assert session.heard[-1] == "quit()"


def test_a_session_times_out(session, monkeypatch):
    session.on_build = lambda self: threading.Event().wait(2)
    monkeypatch.setattr(runner, "TIMEOUT", 0.2)
    with pytest.raises(pbcfmi.RunError, match="did not finish"):
        pbcfmi.build("boost")


def test_auto_falls_back_for_what_it_cannot_do(omc, cli):
    code, _, said = cli("build", "boost", "--fmi", "3", "--exporter", "openmodelica")
    assert code == 2 and "only FMI 2.0" in said
    assert "builtin exporter" in cli("build", "boost", "--fmi", "3")[2]


def test_asked_for_and_absent(cli, monkeypatch):
    monkeypatch.setenv("PATH", os.devnull)
    monkeypatch.delenv("OPENMODELICAHOME", raising=False)
    code, _, said = cli("run", "boost-setpoint", "--exporter", "openmodelica")
    assert code == 2 and "openmodelica.org/download" in said


def test_a_users_class_is_exported_with_a_tight_tolerance_and_its_own_times(omc):
    text = 'model Own "Mine" Real x; equation der(x) = 1; annotation(experiment({})); end Own;'
    pbcfmi.build(write("Own.mo", text.format("StopTime = 2e-3, Tolerance = 1e-4")))
    assert "buildModelFMU(Own_fmu," in Path("build.mos").read_text()
    assert " ".join(Path("last.mo").read_text().split()) == (
        'model Own_fmu "Mine" extends Own; '
        "annotation (experiment(StopTime = 2e-3, Tolerance = 1e-8)); end Own_fmu;"
    )
    pbcfmi.build(write("Own.mo", text.format("Tolerance = 1e-9")))
    assert "buildModelFMU(Own," in Path("build.mos").read_text()


@pytest.mark.parametrize(("name", "warned"), [("ramp", True), ("MassSpringSystem", False)])
def test_build_and_export_say_which_side_of_an_fmu_with_events_is_reliable(
    omc, cli, foreign, monkeypatch, name, warned
):
    monkeypatch.setenv("OMC_FMU", str(foreign / f"{name}.fmu"))
    write("Own.mo", "model Own end Own;")
    write("own.toml", 'stop_time = 1\nplant.modelica = "Own.mo"')
    for command in (["build", "Own.mo"], ["export", "own.toml", "--out", "own.ssp"]):
        code, _, said = cli(*command)
        assert code == 0 and ("Only this FMU's Model Exchange side" in said) == warned


def test_an_omc_outside_a_bin_folder_is_run_by_script(omc, monkeypatch, tmp_path):
    Path("om é/bin").rename("tools")
    monkeypatch.setenv("OPENMODELICAHOME", str(tmp_path / "tools"))
    monkeypatch.setattr(runner, "_is_root", lambda: False)
    assert pbcfmi.build("boost")[0].is_file() and Path("build.mos").is_file()


@pytest.mark.parametrize("as_root", [True, False], ids=["script", "OMPython"])
def test_an_omc_that_dies_is_reported_as_that(omc, cli, monkeypatch, as_root):
    write("om é/bin/omc", "#!/bin/sh\necho out of memory\nkill -KILL $$")
    monkeypatch.setattr(runner, "_is_root", lambda: as_root)
    monkeypatch.setattr(runner, "_START_TIMEOUT", 3.0)
    code, _, said = cli("build", "boost")
    assert code == 1 and "killed by signal 9" in said and "out of memory" in said


def test_an_omc_that_dies_during_the_build_is_not_waited_for(session, cli):
    def die(self):
        self._omc_process, self.get_log = subprocess.Popen(["false"]), lambda: ""
        threading.Event().wait(30)

    session.on_build = die
    assert "exited with code 1 before it was done" in cli("build", "boost")[2]


@pytest.mark.openmodelica
@pytest.mark.parametrize("name", BUNDLED)
def test_scenarios_on_its_fmus_are_as_exact_as_on_the_built_in_ones(name):
    done = python(
        "-m", "pbcfmi", "run", name, "--exporter", "openmodelica", "--strict", "--out", "."
    )
    assert done.returncode == 0, done.stdout + done.stderr
    assert "LOG_SOLVER" not in done.stdout
    theirs, ours = pbcfmi.load("."), pbcfmi.run(name, exporter="builtin")
    assert theirs.summary["fmu"]["exporter"] == "openmodelica"
    assert theirs.summary["fmu"]["interface"] == "model-exchange"
    for signal in ours.summary["layout"]["measured"]:
        wanted = ours.signals[signal]
        assert (theirs.signals[signal] - wanted).abs().max() < 1e-6 * wanted.abs().max()
