"""Result folders: whole, reproducible and lasting."""

import errno
import itertools
import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.io import loadmat

import pbcfmi
from pbcfmi.results import folder
from support import boost, python


class Killed(BaseException):
    pass


def test_load_gives_back_every_bit_and_a_rerun_the_same_bytes():
    noisy = boost(sensor={"noise": {"i_L": 0.1}})
    result = pbcfmi.run(noisy, out="a", plot=False)
    loaded = pbcfmi.load("a")
    assert loaded.signals.equals(result.signals) and loaded.reference.equals(result.reference)
    assert loaded.summary == result.summary and loaded.merit.equals(result.merit)
    again = f"import pbcfmi; pbcfmi.run({loaded.summary['scenario']}, out='b', exporter='builtin')"
    assert python("-c", again).returncode == 0
    assert Path("a/signals.csv").read_bytes() == Path("b/signals.csv").read_bytes()


def test_the_summary_says_what_made_the_result():
    pbcfmi.run(boost(), out="a", plot=False)
    summary = json.loads(Path("a/summary.json").read_text())
    assert summary["format"] == 1 and summary["scenario"]["plant"]["L"] == 1.12e-3
    assert summary["fmu"]["exporter"] == "builtin" and len(summary["fmu"]["sha256"]) == 64
    assert summary["versions"]["numpy"] == np.__version__


def test_parquet_and_mat():
    short = {"stop_time": 0.01, "event": []}
    result = pbcfmi.run("hvdc-power-flow", set=short, out="a", formats=["parquet", "mat"])
    assert pd.read_parquet("a/reference.parquet").equals(result.reference)
    assert loadmat("a/signals.mat")["i_T_2"][:, 0].tolist() == result.signals["i_T[2]"].tolist()


def test_a_rerun_removes_its_stale_files_and_no_others():
    pbcfmi.run(boost(), out="a")
    Path("a/notes.txt").write_text("mine")
    pbcfmi.run(boost(), out="a", plot=False, compare=False)
    assert {p.name for p in Path("a").iterdir()} == {"notes.txt", "signals.csv", "summary.json"}


def test_a_kill_at_any_step_leaves_the_old_result_or_the_new(monkeypatch):
    rows = []
    for last in itertools.count():
        pbcfmi.run(boost(stop_time=0.02), out="a", plot=False)
        steps = iter(range(last))

        def mortal(real, steps=steps):
            def call(path, *more, **options):
                if Path(path).parts[0] == "a" and next(steps, None) is None:
                    raise Killed
                return real(path, *more, **options)

            return call

        with monkeypatch.context() as patch:
            for name in ("rename", "replace", "unlink", "rmdir", "mkdir"):
                patch.setattr(os, name, mortal(getattr(os, name)))
            patch.setattr(folder.shutil, "rmtree", lambda *_, **__: None)  # a kill tidies nothing
            try:
                pbcfmi.run(boost(stop_time=0.03), out="a", plot=False)
                break
            except Killed:
                loaded = pbcfmi.load("a")
                rows.append((len(loaded.signals), len(loaded.reference)))
    assert set(rows) == {(401, 401), (601, 601)} and rows == sorted(rows) and len(rows) > 8


def test_a_full_disk_leaves_the_old_result(cli, monkeypatch):
    arguments = ["run", "boost-pwm", "--out", "a", "--no-plot"]
    cli(*arguments)
    before = {p.name: p.read_bytes() for p in Path("a").iterdir()}

    def full(log, path):
        path.write_text("time,")
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(folder, "write_csv", full)
    code, _, said = cli(*arguments, "--set", "stop_time=0.2")
    assert code == 1 and "No space left on device. Free some space" in said
    assert {p.name: p.read_bytes() for p in Path("a").iterdir()} == before


@pytest.mark.parametrize("locked", ["signals.csv", "reference.csv", "summary.json"])
def test_a_file_that_excel_holds_open_costs_neither_result(cli, monkeypatch, locked):
    arguments = ["run", "boost-pwm", "--out", "a", "--no-plot"]
    cli(*arguments)
    before = {p.name: p.read_bytes() for p in Path("a").iterdir()}

    def as_on_windows(real):
        def call(*paths, **options):
            if Path("a", locked) in map(Path, paths):
                raise PermissionError(errno.EACCES, "The file is in use")
            return real(*paths, **options)

        return call

    for name in ("rename", "replace", "unlink"):
        monkeypatch.setattr(os, name, as_on_windows(getattr(os, name)))
    code, _, said = cli(*arguments, "--set", "stop_time=0.2")
    assert code == 1 and f"{locked}: it is read-only, or open in a program" in said
    assert {p.name: p.read_bytes() for p in Path("a").iterdir() if p.is_file()} == before
    assert pbcfmi.load("a/new-1").signals["time"].iloc[-1] == 0.2


def test_damage_and_later_formats_are_named():
    pbcfmi.run(boost(), out="a", plot=False)
    signals, summary = Path("a/signals.csv"), Path("a/summary.json")
    signals.write_bytes(signals.read_bytes().replace(b"\n", b"\r\n"))
    assert len(pbcfmi.load("a").signals) == 2001
    for path, content, words in [
        (signals, signals.read_bytes()[:5000], "has changed since the run"),
        (summary, summary.read_bytes().replace(b'"format": 1', b'"format": 9'), "Upgrade pbcfmi"),
        (summary, b"{", "damaged"),
    ]:
        path.write_bytes(content)
        with pytest.raises(pbcfmi.InputError, match=words):
            pbcfmi.load("a")
    with pytest.raises(pbcfmi.InputError, match="holds no result"):
        pbcfmi.load("b")
