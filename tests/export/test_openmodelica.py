"""The exporter against replies recorded from OpenModelica 1.26.9, and against omc itself."""

import json
import os
import re
import shutil
import sys
import threading
from pathlib import Path

import OMPython
import pytest

import pbcfmi
from pbcfmi.export import openmodelica
from support import python, write

pytestmark = pytest.mark.usefixtures("sees_omc")

# Prints a value for each statement, and exits with 0 whatever happens.
SCRIPT_MODE = """#!{python}
import os, re, shutil, sys, time
script, error = open(sys.argv[1]).read(), ""
shutil.copy(sys.argv[1], {folder!r})
time.sleep(float(os.environ.get("OMC_SLEEP", 0)))
for line in script.splitlines():
    if line.startswith("buildModelFMU"):
        error = os.environ.get("OMC_ERROR", "")
        built = "" if error else os.path.abspath(shutil.copy({fmu!r}, "boost.fmu"))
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
    monkeypatch.setattr(openmodelica, "_is_root", lambda: True)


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
    monkeypatch.setattr(openmodelica, "_is_root", lambda: False)
    return Session


def assert_asks_for_cvode(statements):
    assert statements.index("--fmiFlags=s:cvode") < statements.index("buildModelFMU")
    assert 'PBC.Plants.Boost, version="2.0", fmuType="me_cs"' in statements
    assert 'platforms={"static"}' in statements


def test_auto_takes_it_and_as_root_uses_a_script(omc, cli):
    code, _, said = cli("build", "boost")
    assert code == 0 and "openmodelica exporter" in said
    assert_asks_for_cvode(Path("build.mos").read_text())


def test_a_script_that_exits_with_zero_is_judged_by_its_file(omc, cli, monkeypatch):
    monkeypatch.setenv("OMC_ERROR", r"Error: Class P.Nope not found in scope <top>.\n")
    code, _, said = cli("build", "boost")
    assert code == 1 and "\nError: Class P.Nope not found in scope <top>.\n" in said


def test_a_script_times_out(omc, monkeypatch):
    monkeypatch.setenv("OMC_SLEEP", "30")
    monkeypatch.setattr(openmodelica, "TIMEOUT", 0.3)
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
    monkeypatch.setattr(openmodelica, "TIMEOUT", 0.2)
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


@pytest.mark.openmodelica
@pytest.mark.parametrize(
    "name", ["boost-setpoint", "boost-load-step", "hvdc-power-flow", "hvdc-three-terminal"]
)
def test_scenarios_on_its_fmus(name):
    done = python(
        "-m", "pbcfmi", "run", name, "--exporter", "openmodelica", "--strict", "--out", "."
    )
    assert done.returncode == 0, done.stdout + done.stderr
    assert "LOG_SOLVER" not in done.stdout
    assert pbcfmi.load(".").summary["fmu"]["exporter"] == "openmodelica"
