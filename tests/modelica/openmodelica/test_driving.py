"""Installing, finding and running the real omc. A stand-in serves only where omc must misbehave."""

import ctypes
import gc
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
import rattler

import pbcfmi
from pbcfmi.modelica.openmodelica import location
from pbcfmi.modelica.openmodelica import omc as runner
from support import python, tool, write

RAMP = "model Ramp output Real x(start = 0, fixed = true); equation der(x) = 2; end Ramp;"
BUILD = ("-m", "pbcfmi", "build", "Ramp.mo", "--exporter", "openmodelica")


@pytest.fixture
def own_cache(tmp_path, monkeypatch):
    """No FMU is cached, but the runtime that ccache holds is shared."""
    shared = Path(os.environ["PBCFMI_CACHE"], "ccache")
    shared.mkdir(exist_ok=True)
    (tmp_path / "cache").mkdir()
    (tmp_path / "cache/ccache").symlink_to(shared)
    monkeypatch.setenv("PBCFMI_CACHE", str(tmp_path / "cache"))


@pytest.fixture
def stand_in(sees_omc, own_cache, tmp_path, monkeypatch):
    def install(script):
        write("om/bin/omc", f"#!/bin/sh\n{script}").chmod(0o755)
        monkeypatch.setenv("OPENMODELICAHOME", str(tmp_path / "om"))

    return install


def assert_ramps(fmu):
    master = pbcfmi.Master(0.5)
    master.add("m", fmu)
    assert master.run(1)["m.x"].tolist() == pytest.approx([0, 1, 2])


@pytest.mark.openmodelica
@pytest.mark.parametrize("how", ["a link on PATH", "the data folder", "a cross-compiler in CC"])
def test_it_builds_however_it_was_found(how, omc, own_cache, tmp_path, monkeypatch):
    if how == "a cross-compiler in CC":
        monkeypatch.setenv("CC", "arm-none-eabi-gcc")
        monkeypatch.setenv("CFLAGS", "-mthumb")
    elif how == "a link on PATH":
        Path("omc").symlink_to(omc)
        monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
        monkeypatch.setenv("OPENMODELICAHOME", str(tmp_path / "gone"))
    else:
        monkeypatch.delenv("OPENMODELICAHOME")
        monkeypatch.setenv("XDG_DATA_HOME", str(tmp_path))
        location.default_prefix().parent.mkdir(exist_ok=True)
        location.default_prefix().symlink_to(omc.parents[1])
    assert_ramps(pbcfmi.build(write("a b/Ramp.mo", RAMP), exporter="openmodelica")[0])


@pytest.mark.openmodelica
def test_an_ordinary_user_builds_through_ompython(own_cache, tmp_path):
    # Root becomes an ordinary user inside a user namespace, and can still read its own files.
    become = [tool("unshare"), "--map-user=1000", "--map-group=1000"] if os.geteuid() == 0 else []
    program = "import sys; from pbcfmi.cli import main; print(main(), 'OMPython' in sys.modules)"
    Path("temporary").mkdir()

    def build(text):
        write("Ramp.mo", text)
        own = {"TMPDIR": str(tmp_path / "temporary"), "CC": "gcc"}
        command = [*become, sys.executable, "-c", program, *BUILD[2:]]
        return subprocess.run(command, capture_output=True, text=True, env=os.environ | own)

    done = build(RAMP)
    assert done.stdout == "0 True\n", done.stderr
    assert_ramps("fmus/Ramp.fmu")
    done = build(RAMP.replace("= 2", "= nope"))
    assert done.stdout == "1 True\n" and "Ramp.mo:1:" in done.stderr and "nope" in done.stderr
    assert not list(Path("temporary").iterdir())


@pytest.mark.openmodelica
def test_it_never_looks_for_a_library_on_the_network(own_cache):
    naming = 'model Ramp Nope.Part p; annotation(uses(Nope(version = "1.0"))); end Ramp;'
    write("Ramp.mo", naming)
    # The namespace has no network, so even a failure of this test reaches nothing.
    traced = [tool("unshare"), "-rn", tool("strace"), "-f", "-e", "trace=socket", "-o", "calls"]
    done = subprocess.run([*traced, sys.executable, *BUILD], capture_output=True, text=True)
    assert done.returncode == 2 and "the library Nope 1.0 is missing" in done.stderr
    calls = Path("calls").read_text()
    assert "exited with 0" in calls and "AF_INET" not in calls


@pytest.mark.openmodelica
def test_the_runtime_is_compiled_only_once(omc, tmp_path, monkeypatch):
    pbcfmi.build(write("Ramp.mo", RAMP), exporter="openmodelica")
    monkeypatch.setenv("CCACHE_STATSLOG", str(tmp_path / "log"))
    unseen = RAMP.replace("Ramp", "Other").replace("= 2", f"= {time.time_ns()}.0")
    pbcfmi.build(write("Other.mo", unseen), exporter="openmodelica")
    log = Path("log").read_text()
    assert log.count("_cache_hit") > 2 * log.count("\ncache_miss") > 0


@pytest.mark.openmodelica
def test_when_both_exporters_fail_it_gives_both_reasons_and_no_circle(cli):
    write("Bad.mo", "model Bad\n Real x;\nequation\n der(x) = nope;\nend Bad;")
    code, _, said = cli("build", "Bad.mo")
    assert code == 2 and "neither exporter" in said and "--exporter" not in said
    assert "Bad.mo:4:" in said and "built-in exporter" in said
    for exporter in ("builtin", "openmodelica"):
        said = cli("build", "Bad.mo", "--exporter", exporter)[2]
        assert said.count("--exporter") == said.count("--exporter auto") == 1


@pytest.mark.openmodelica
def test_auto_takes_the_built_in_exporter_for_what_it_cannot_do(cli):
    code, _, said = cli("build", "boost", "--fmi", "3", "--exporter", "openmodelica")
    assert code == 2 and "only FMI 2.0" in said
    assert "builtin exporter" in cli("build", "boost", "--fmi", "3")[2]


def test_auto_turns_to_the_built_in_exporter_and_remembers_why(stand_in, cli, tmp_path):
    stand_in(f"echo called >> {tmp_path}/calls; echo out of memory; kill -KILL $$")
    for _ in range(2):
        code, _, said = cli("build", "boost")
        assert code == 0 and "because OpenModelica failed" in said and "signal 9" in said
    assert Path("calls").read_text() == "called\n"


@pytest.mark.parametrize("user", [0, 1000], ids=["script", "OMPython"])
@pytest.mark.parametrize(
    ("script", "words"),
    [("echo out of memory; kill -KILL $$", "(?s)signal 9.*out of memory"), ("sleep 60", "finish")],
)
def test_an_omc_that_dies_or_hangs_is_reported(stand_in, monkeypatch, user, script, words):
    stand_in(script)
    monkeypatch.setattr(os, "geteuid", lambda: user)
    monkeypatch.setattr(runner, "TIMEOUT", 1.0)
    with pytest.raises(pbcfmi.RunError, match=words):
        pbcfmi.build("boost", exporter="openmodelica")


def test_asked_for_and_absent(cli):
    code, _, said = cli("run", "boost-setpoint", "--exporter", "openmodelica")
    assert code == 2 and "pbcfmi setup openmodelica" in said
    assert "openmodelica: not installed" in cli("setup")[1]


@pytest.mark.openmodelica
def test_setup_lists_what_is_installed(omc, cli, tmp_path, monkeypatch):
    write("libs/Own/package.mo", 'package Own annotation(version = "2.1"); end Own;')
    monkeypatch.setenv("MODELICAPATH", str(tmp_path / "libs"))
    code, out, _ = cli("setup")
    assert code == 0 and f"at {omc}" in out and "Own: 2.1" in out and "report: plotly" in out
    assert os.environ["PBCFMI_CACHE"] in out


@pytest.mark.parametrize(("prefix", "words"), [(".", "holds other files"), ("a b", "a space")])
def test_setup_refuses_a_folder_that_cannot_serve(cli, prefix, words):
    mine = write("mine.txt", "kept")
    code, _, said = cli("setup", "openmodelica", "--prefix", prefix)
    assert code == 2 and words in said and list(Path().iterdir()) == [Path(mine.name)]


@pytest.mark.slow
@pytest.mark.openmodelica
def test_setup_says_where_to_get_it_for_a_platform_with_no_package(cli, monkeypatch):
    solve = rattler.solve
    monkeypatch.setattr(rattler, "solve", lambda *a, **k: solve(*a, platforms=["noarch"], **k))
    code, _, said = cli("setup", "openmodelica", "--prefix", "om")
    assert code == 2 and "openmodelica.org/download" in said and not list(Path().iterdir())


@pytest.mark.slow
@pytest.mark.openmodelica
def test_a_killed_install_leaves_no_omc_and_the_next_one_builds(own_cache, tmp_path, monkeypatch):
    monkeypatch.delenv("OPENMODELICAHOME")
    monkeypatch.setenv("XDG_DATA_HOME", str(tmp_path / "données"))
    setup = ("-m", "pbcfmi", "setup", "openmodelica")
    with subprocess.Popen([sys.executable, *setup], stderr=subprocess.DEVNULL) as first:
        while first.poll() is None and not list(tmp_path.glob("données/*/.*/prefix/bin/*")):
            time.sleep(0.02)
        first.kill()
    assert first.returncode == -signal.SIGKILL and not location.default_prefix().exists()
    done = python(*setup)
    assert done.returncode == 0 and done.stderr.index(" MB") < done.stderr.index("100%")
    assert [path.name for path in location.default_prefix().parent.iterdir()] == ["openmodelica"]
    write("Ramp.mo", RAMP)
    assert python(*BUILD).returncode == 0
    assert_ramps("fmus/Ramp.fmu")
    shutil.rmtree("données")


@pytest.mark.openmodelica
def test_a_run_leaves_no_thread_key_behind():
    """A leak of one key in each run crashed a long tuning, after about 1000 runs."""

    def lowest_free_key():
        libc, key = ctypes.CDLL(None), ctypes.c_uint()
        assert libc.pthread_key_create(ctypes.byref(key), None) == 0
        libc.pthread_key_delete(key)
        return key.value

    gc.collect()  # the FMUs of earlier tests give their keys back
    keys = []
    for _ in range(4):
        pbcfmi.run("buck-load-step", exporter="openmodelica", compare=False)
        keys.append(lowest_free_key())
    assert keys[-1] <= keys[1]
