"""Helpers that several test files share."""

import ctypes.util
import importlib.util
import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest

import pbcfmi

ROOT = Path(__file__).parents[1]
BOOST_GAINS = {"K_P": 1e-5, "K_I": 1e-3, "K_D": 1e-9, "K_L": 5e6}
SMALL_GAINS = {"K_P": 1e-3, "K_I": 0.2, "K_L": 3e4}
BUCK = {
    "stop_time": 4e-3,
    "step": 2e-6,
    "plant": {"model": "buck", "L": 22e-6, "C": 100e-6, "R": 0.02, "G": 0, "v_0": 48, "G_0": 0.4},
    "controller": {"K_P": 5e-4, "K_I": 0.2, "K_L": 3e4},
    "setpoint": {"v_C": 12},
}


def boost(**tables):
    """A short load step on the boost, with some tables replaced."""
    return {
        "stop_time": 0.1,
        "plant": {"model": "boost"},
        "controller": BOOST_GAINS,
        "event": [{"time": 0.01, "plant": {"i_0": 40.0}}],
    } | tables


def small_boost(**tables):
    """12 V to 24 V, with a load step."""
    plant = {"model": "boost", "L": 47e-6, "C": 220e-6, "v_0": 12, "i_0": 2}
    own = {"stop_time": 0.03, "step": 1e-5, "plant": plant, "setpoint": {"v_C": 24}}
    return boost(**own, event=[{"time": 0.01, "plant": {"i_0": 4.0}}]) | tables


def write(name, text):
    path = Path(name).absolute()
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text, encoding="utf-8")
    return path


def build_modelica(text, **options):
    return pbcfmi.build(write("source/Model.mo", text), **options)[0]


def python(*arguments, env=None, **options):
    return subprocess.run(
        [sys.executable, *map(str, arguments)],
        capture_output=True,
        text=True,
        env=os.environ | (env or {}),
        **options,
    )


def tool(name):
    """A program's path. CI installs them all, so there a missing one is a failure."""
    if not (found := shutil.which(name)):
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{name} is not installed")
    return found


def other_master(module):
    """Skip where its native library cannot load, except in CI, which installs what it needs."""
    if not importlib.util.find_spec(module):
        pytest.skip(f"{module} has no build for this machine")
    if module == "ecospy" and not ctypes.util.find_library("tbb"):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("ecos needs libtbb")


def rewritten(fmu, target, change):
    """A copy of an archive, after `change` has edited its entries."""
    with zipfile.ZipFile(fmu) as archive:
        entries = {name: archive.read(name) for name in archive.namelist()}
    change(entries)
    with zipfile.ZipFile(target, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in entries.items():
            archive.writestr(name, content)
    return Path(target)


def before(log, t):
    """The last row before t."""
    return log[log["time"] < t - 1e-9].iloc[-1]


def assert_hvdc_is_calm(changes, calm):
    """In the run and by analysis. Every step is logged, since chatter alternates with them."""
    result = pbcfmi.run("hvdc-power-flow", set=changes | {"log_interval": 50e-6}, compare=False)
    late = result.signals["u_d"][result.signals["time"] > 2.9]
    assert (np.ptp(late) < 1e-3) == calm
    assert all(row["spectral_radius"] < 1 for row in result.summary["intervals"]) == calm


def rms_share(values, wanted):
    return np.sqrt(np.mean((np.asarray(values) - np.asarray(wanted)) ** 2)) / np.ptp(wanted)
