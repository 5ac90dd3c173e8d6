import json
import os
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import distributed
import pandas as pd
import pytest
import tomli_w
from pytest import approx

import pbcfmi
from support import BOOST_GAINS, boost, write

OWN = """
import os, pathlib, time

class Own:
    inputs, outputs = ["v_C"], ["u"]
    def __init__(self, u, notes, pause=0):
        self.u, self.notes, self.pause = u, pathlib.Path(notes), pause
    def step(self, t, h, v_C):
        if t == 0:
            print("noise on standard output")
            with self.notes.open("a") as file: file.write(f"{self.u}\\n")
            time.sleep(self.pause)
        if self.u == "crash": os._exit(9)
        return float(self.u)
"""
DUTIES = [0.2 + k / 100 for k in range(8)]


def own(pause=0):
    """A scenario whose controller notes each case that starts."""
    write("own.py", OWN)
    notes = write("notes.txt", "")
    controller = {"type": "own:Own", "u": 0.3, "notes": str(notes), "pause": pause}
    return write("s.toml", tomli_w.dumps(boost(controller=controller))), notes


def wait_for(notes, lines):
    deadline = time.monotonic() + 120
    while len(notes.read_text().split()) < lines:
        assert time.monotonic() < deadline
        time.sleep(0.02)


def test_a_grid_has_a_row_for_each_case_that_agrees_with_run(cli):
    vary = ["--vary", "controller.K_P=log:1e-6:1e-4:3", "--vary", "plant.C=5 mF,6.8 mF"]
    code, out, _ = cli("sweep", "boost-load-step", *vary, "--out", "out")
    assert code == 0 and "6 cases, 0 failed" in out and Path("out/sweep.png").stat().st_size
    row = pd.read_csv("out/sweep.csv").iloc[3]
    assert row[:3].tolist() == [1e-5, 6.8e-3, "ok"] and row["verdict"] == "certified locally"
    assert row["steady_state_error.v_C"] == approx(366.47946 - 380, rel=1e-5)
    assert row["settling_time"] == approx(
        pbcfmi.run("boost-load-step").merit["settling_time"].max()
    )


def test_monte_carlo_is_seeded_and_unknown_to_the_controller():
    first, more, other = (
        pbcfmi.sweep(boost(event=[]), {"plant.v_0": "uniform:10%"}, samples=n, seed=seed, workers=1)
        for n, seed in [(4, 0), (6, 0), (4, 1)]
    )
    assert first.equals(more[:4]) and not first.equals(other)
    offset = more["plant.v_0"] - 278
    assert offset.abs().max() < 27.8 and (more["steady_state_error.v_C"] / offset > 0.5).all()


@pytest.mark.slow
def test_a_case_that_crashes_diverges_or_is_refused_is_a_failed_row():
    table = pbcfmi.sweep(own()[0], {"controller.u": [0.2, "crash", "nan", "=1+1", 0.3]}, out="out")
    assert table["status"].tolist() == ["ok", "failed", "failed", "failed", "ok"]
    assert "exit code 9" in table["message"][1] and "u is nan" in table["message"][2]
    assert "\n'=1+1,failed" in Path("out/sweep.csv").read_text()
    wild = boost(controller=BOOST_GAINS | {"sampling": "explicit", "saturate": False}, stop_time=3)
    table = pbcfmi.sweep(wild, {"controller.K_L": [-1, 5e6, 5e8]}, out="out")
    assert table["status"].tolist() == ["failed", "ok", "failed"]
    assert "semidefinite" in table["message"][0] and table["verdict"][2] == "unstable"


@pytest.mark.parametrize(
    ("vary", "words"),
    [
        ("controller.Kp=1,2", "'K_P'"),
        ("controller.K_P", "no '='"),
        ("controller.K_P=1,,2", "missing"),
        ("controller.K_P=log:0:1:3", "cross 0"),
        ("controller.K_P=lin:0:1", "FROM:TO:COUNT"),
        ("controller.K_P=lin:0:1:9999999", "100,000"),
        ("plant.L=normal:5", "normal:10%"),
        ("plant.L=1 mF,2 mF", "wrong unit"),
    ],
)
def test_a_bad_sweep_is_refused_before_any_run(cli, vary, words):
    code, _, said = cli("sweep", "boost-load-step", "--vary", vary)
    assert code == 2 and words in said and not Path("results").exists()


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
@pytest.mark.slow
def test_an_interrupted_sweep_resumes_without_repeating(number):
    path, notes = own(pause=0.2)
    vary = f"controller.u={','.join(map(str, DUTIES))}"
    command = ["sweep", path, "--vary", vary, "--workers", "1", "--out", "out"]
    process = subprocess.Popen([sys.executable, "-m", "pbcfmi", *command])
    wait_for(notes, 4)
    process.send_signal(number)
    assert process.wait(60) != 0
    journal = Path("out/cases.jsonl")
    done = len([json.loads(line) for line in journal.read_text().splitlines()])
    journal.write_bytes(journal.read_bytes() + b'{"format": 1, "ke')
    started = len(notes.read_text().split())
    table = pbcfmi.sweep(path, {"controller.u": DUTIES}, out="out", workers=1)
    assert 2 <= done < 8 and (table["status"] == "ok").all()
    assert notes.read_text().split()[started:] == list(map(str, DUTIES[done:]))
    write("own.py", OWN.replace("float(self.u)", "0.5"))
    changed = pbcfmi.sweep(path, {"controller.u": DUTIES[:1]}, out="out")
    assert changed["peak_current"][0] > table["peak_current"][0]


@pytest.mark.slow
def test_a_cluster_shares_no_disk_and_outlives_a_killed_worker(tmp_path):
    path, notes = own(pause=0.3)
    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_port": 0}
    with distributed.LocalCluster(n_workers=0, **options) as cluster:
        workers = []
        for name in "ab":
            (tmp_path / name).mkdir()
            command = ["-m", "distributed.cli.dask_worker", cluster.scheduler_address]
            command += "--host 127.0.0.1 --nthreads 1 --no-nanny --no-dashboard".split()
            own_disk = {"PBCFMI_CACHE": str(tmp_path / name), "TMPDIR": str(tmp_path / name)}
            workers.append(
                subprocess.Popen([sys.executable, *command], cwd=name, env=os.environ | own_disk)
            )

        def midway():
            wait_for(notes, 1)
            Path("own.py").unlink()
            wait_for(notes, 3)
            workers[0].kill()

        try:
            cluster.wait_for_workers(2, timeout=120)
            (killer := threading.Thread(target=midway)).start()
            table = pbcfmi.sweep(
                path, {"controller.u": DUTIES}, scheduler=cluster.scheduler_address
            )
            killer.join()
            assert workers[0].wait(10) == -signal.SIGKILL
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()
        address = cluster.scheduler_address
    assert not list(tmp_path.glob("[ab]/fmus/*"))
    assert table.equals(pbcfmi.sweep(own()[0], {"controller.u": DUTIES}))
    assert (table["status"] == "ok").all() and address.startswith("tcp://127.0.0.1:")


IMPORTING = """
from parts.duty import U

class Own:
    inputs, outputs = [], ["u"]
    def step(self, t, h): return U
"""


@pytest.mark.slow
def test_an_edited_import_reaches_the_next_run_and_the_next_sweep_on_a_cluster():
    write("own.py", IMPORTING)
    path = write("s.toml", tomli_w.dumps(boost(controller={"type": "own:Own"})))
    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_port": 0}
    peaks = []
    with distributed.LocalCluster(
        n_workers=1, threads_per_worker=1, processes=False, protocol="tcp", **options
    ) as cluster:
        for duty in (0.3, 0.4):
            write("parts/duty.py", f"U = {duty}")
            result = pbcfmi.run(path)
            assert result.signals["u"][0] == duty
            table = pbcfmi.sweep(
                path, {"step": [50e-6]}, scheduler=cluster.scheduler_address, out="out"
            )
            peaks.append(table["peak_current"][0])
            assert peaks[-1] == approx(result.merit["peak_current"].max())
    assert peaks[1] > 2 * peaks[0]


def test_two_scenarios_each_get_the_modules_beside_them():
    for folder, duty in {"a": 0.3, "b": 0.4, "a/": 0.3}.items():
        write(f"{folder}/own.py", IMPORTING)
        write(f"{folder}/parts/duty.py", f"U = {duty}")
        path = write(f"{folder}/s.toml", tomli_w.dumps(boost(controller={"type": "own:Own"})))
        assert pbcfmi.run(path).signals["u"][0] == duty


def test_a_sweep_keeps_its_waveforms_and_draws_their_envelope(caplog):
    vary, options = {"plant.C": [80e-6, 120e-6]}, {"out": "out", "workers": 1}
    pbcfmi.sweep("buck-load-step", vary, **options)
    table = pbcfmi.sweep("buck-load-step", vary, waveforms=True, **options)
    kept = [Path("out", folder) for folder in table["waveforms"]]
    alone = pbcfmi.run("buck-load-step", set={"plant.C": 120e-6}).signals
    assert pbcfmi.load(kept[1]).signals.equals(alone) and Path("out/envelope.png").is_file()
    legend = pbcfmi.compare(kept).plot().legends[0]
    assert [text.get_text() for text in legend.get_texts()] == ["C = 8e-05", "C = 0.00012"]
    with caplog.at_level("INFO", "pbcfmi"):
        assert pbcfmi.sweep("buck-load-step", vary, waveforms=True, **options).equals(table)
    assert "2 of 2 cases are done" in caplog.text
