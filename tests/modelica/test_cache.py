import os
import subprocess
import sys
from pathlib import Path

import pytest
from fmpy.validation import validate_fmu

import pbcfmi
from pbcfmi.modelica.builtin import exporter as builtin
from support import boost, python, write

MODEL = "model Decay output Real x(start = 1, fixed = true); equation der(x) = -x; end Decay;"


@pytest.fixture
def entries(tmp_path, monkeypatch):
    """An empty cache of FMUs, which still has the compiler's libraries."""
    (shared := Path(os.environ["PBCFMI_CACHE"], "zig")).mkdir(exist_ok=True)
    (tmp_path / "cache").mkdir()
    (tmp_path / "cache/zig").symlink_to(shared)
    monkeypatch.setenv("PBCFMI_CACHE", str(tmp_path / "cache"))
    return lambda: list((tmp_path / "cache/fmus").iterdir())


def test_other_gains_and_parameters_build_nothing(fmu, monkeypatch):
    fmu()
    monkeypatch.delattr(builtin, "export")
    assert pbcfmi.run(boost(), set={"plant.L": "2 mH", "controller.K_P": 2e-5}).passed


def test_a_second_process_compiles_nothing():
    pbcfmi.run(boost())
    program = """
import sys, pbcfmi.codegen.native
pbcfmi.codegen.native.subprocess = None
pbcfmi.run("boost-setpoint", set={"controller.K_P": 3e-5}, exporter="builtin")
assert "sympy" not in sys.modules"""
    done = python("-c", program)
    assert done.returncode == 0, done.stderr


def test_a_damaged_entry_is_rebuilt(entries):
    whole = pbcfmi.build(write("Decay.mo", MODEL))[0].read_bytes()
    (entry,) = entries()
    entry.write_bytes(whole[:1000])
    assert pbcfmi.build("Decay.mo")[0].read_bytes() == whole == entry.read_bytes()


@pytest.mark.slow
def test_two_processes_build_at_once(entries):
    command = [
        sys.executable,
        "-m",
        "pbcfmi",
        "build",
        write("Decay.mo", MODEL),
        "--exporter",
        "builtin",
    ]
    assert [p.wait() for p in [subprocess.Popen(command) for _ in range(2)]] == [0, 0]
    assert len(entries()) == 1 and validate_fmu("fmus/Decay.fmu") == []


@pytest.mark.slow
def test_with_nowhere_to_cache_it_still_runs_and_leaves_nothing(tmp_path):
    # A folder under a file cannot be made, even by root.
    blocked, scratch = str(write("file", "") / "cache"), tmp_path / "scratch"
    scratch.mkdir()
    program = """
import pbcfmi
result = pbcfmi.run("boost-pwm", exporter="builtin", compare=False, out="out")
assert result.summary["status"] == "complete"
"""
    homes = dict.fromkeys(["PBCFMI_CACHE", "HOME", "XDG_CACHE_HOME", "XDG_CONFIG_HOME"], blocked)
    done = python("-c", program, env=homes | {"TMPDIR": str(scratch)})
    assert done.returncode == 0, done.stderr
    assert list(scratch.iterdir()) == []
