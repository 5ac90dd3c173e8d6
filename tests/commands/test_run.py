"""The main job. The expected values were computed apart from this package."""

import json
import re
import signal
import subprocess
import sys
import time
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import pbcfmi
from pbcfmi.scenario.document import BUNDLED
from support import BOOST_GAINS, before, boost, write

PAPER = ["boost-setpoint", "boost-load-step", "hvdc-power-flow"]
END_VALUES = [
    ("boost-setpoint", 1, {"i_L": 53.411973, "v_C": 380, "u": 0.26982663}),
    ("boost-setpoint", 2, {"i_L": 65.942208, "v_C": 437, "u": 0.36535337}),
    ("boost-setpoint", 3, {"i_L": 57.457062, "v_C": 399, "u": 0.30469817}),
    ("boost-load-step", 2, {"i_L": 77.10066, "v_C": 366.47946, "u": 0.243535}),
    ("boost-load-step", 3, {"i_L": 46.08508, "v_C": 384.79357, "u": 0.278732}),
    ("hvdc-power-flow", 0.25, {"v_1": 772066.971, "u_d": 0.404040, "u_q": -0.082045}),
    ("hvdc-power-flow", 3, {"i_d": 2630.455, "v_1": 787566.36}),
]
FAILING = """
class Failing:
    inputs, outputs = ["v_C"], ["u"]
    def __init__(self, at): self.at = at
    def step(self, t, h, v_C):
        if t >= self.at: raise ValueError("too hot")
        return 0.27
"""


def both(result):
    return result.signals, result.reference


@pytest.mark.parametrize(("name", "t", "wanted"), END_VALUES)
def test_end_values(bundled, name, t, wanted):
    for log in both(bundled(name)):
        assert before(log, t)[list(wanted)].to_dict() == approx(wanted, rel=1e-5)


def test_hvdc_settles_at_gamma_times_its_reference():
    """In 0.25 s the two poles at −1 1/s have not settled, so each interval gets 10 s here."""
    tables = tomllib.loads(BUNDLED["hvdc-power-flow"].read_text())
    events = [event | {"time": 40 * event["time"]} for event in tables["event"]]
    result = pbcfmi.run(tables | {"stop_time": 120, "log_interval": 0.05, "event": events})
    gammas = [1, 0.919698, 1.040151, 1, 1.099851, 1.059910, 1, 1.030068, 0.979955, 1, 0.939773]
    for log in both(result):
        rows = pd.DataFrame([before(log, 10 * k) for k in range(1, 12)])
        assert (rows["P"] / rows["P_ref"]).tolist() == approx(gammas, rel=1e-5)
        assert rows.iloc[[3, 6]][["v_1", "Q", "u_d", "u_q"]].to_numpy().tolist() == [
            approx([776152.710, 480e6, 0.431535, 0.033509], rel=1e-5),
            approx([773244.346, -360e6, 0.377982, -0.049802], rel=1e-5),
        ]


def test_end_values_without_leakage():
    for log in both(pbcfmi.run("boost-setpoint", set={"controller.K_L": 0})):
        assert [before(log, t)["v_C"] for t in (2, 3)] == approx([436.0735, 400.0133], rel=1e-5)


@pytest.mark.parametrize(
    ("K_P", "wanted"),
    [
        (1e-4, [65.62752, 323.89750, 0.143730]),
        (1e-6, [80.08595, 377.17125, 0.265058]),
        (1e-7, [80.43582, 378.41453, 0.267482]),
    ],
)
def test_end_values_for_other_gains(K_P, wanted):
    for log in both(pbcfmi.run("boost-load-step", set={"controller.K_P": K_P})):
        assert before(log, 2)[["i_L", "v_C", "u"]].tolist() == approx(wanted, rel=1e-5)


@pytest.mark.parametrize("name", [*PAPER, "hvdc-three-terminal"])
def test_every_state_is_within_five_thousandths_of_a_percent_of_its_range(bundled, name):
    signals, reference = both(bundled(name))
    assert bundled(name).passed
    for state in reference.filter(regex=r"(^|\.)(i_[LdqT]|v_[C1]|v)(\[.\])?$"):
        error = np.sqrt(np.mean((signals[state] - reference[state]) ** 2))
        assert 0 < error < 5e-5 * np.ptp(reference[state])


@pytest.mark.parametrize(
    ("name", "sampling"), [*((name, "implicit") for name in PAPER), (PAPER[1], "explicit")]
)
def test_the_error_falls_at_first_order_or_better(name, sampling):
    errors = [
        pbcfmi.run(name, set={"step": h, "controller.sampling": sampling}).comparison["rms_share"]
        for h in (50e-6, 25e-6)
    ]
    orders = np.log2(errors[0] / errors[1]).filter(regex="^[iv]_")
    assert orders.min() > 0.9 and (name == PAPER[2] or orders.max() < 1.1)


def test_explicit_sampling_of_hvdc_chatters_and_fails(cli):
    arguments = ["run", PAPER[2], "--set", "controller.sampling=explicit", "--no-plot"]
    code, out, said = cli(*arguments, "--strict")
    assert code == 1 and "FAILED" in out
    assert "sampled loop is unstable" in said and 'sampling = "centred"' in said
    result = pbcfmi.load("results/hvdc-power-flow")
    assert result.merit["time_in_saturation"].min() > 0.99 * 0.25
    assert cli(*arguments)[0] == 0


def test_an_fmu_with_a_wrong_inductance_is_caught():
    wrong = write(
        "wrong.toml", BUNDLED[PAPER[0]].read_text().replace("[plant]", '[plant]\nL = "1.5 mH"')
    )
    result = pbcfmi.run(PAPER[0], set={"plant.fmu": pbcfmi.build(wrong)[0]})
    assert result.passed is False and not result.comparison.loc["i_L", "passed"]


def test_a_new_scenario_runs_and_writes_its_files(cli):
    assert cli("new", "mine")[0] == 0
    code, out, _ = cli("run", "mine.toml", "--strict")
    assert code == 0 and re.search(r"\ndeviation.v_C .* V +yes", out)
    folder = Path("results/mine")
    assert {p.name for p in folder.iterdir()} == {
        *("signals.csv", "reference.csv", "summary.json", "signals.png")
    }
    columns = pd.read_csv(folder / "signals.csv").columns.tolist()
    assert columns[:9] == ["time", "i_L", "v_C", "u", "v_0", "i_0", "G_0", "v_C_ref", "y"]
    assert cli("new", "mine")[0] == 2


def test_a_set_point_is_seen_at_the_first_sample_after_it():
    event = {"time": 1.02e-3, "setpoint.v_C": 400}
    log = pbcfmi.run(boost(stop_time=2e-3, event=[event])).signals
    assert log["time"][log["u"].diff().abs() > 1e-6].iloc[0] == approx(1.05e-3)


def test_another_start_time_only_shifts_the_run():
    event = {"time": 100.01, "plant.i_0": 40}
    late = pbcfmi.run(boost(start_time=100, stop_time=100.1, event=[event]))
    assert late.passed
    assert late.signals["v_C"].to_numpy() == approx(pbcfmi.run(boost()).signals["v_C"], rel=1e-9)


def test_energy_in_the_log():
    log = pbcfmi.run(boost(event=[{"time": 0.01, "setpoint.v_C": 437}])).signals
    stored = 0.5 * (1.12e-3 * log["i_L"] ** 2 + 6.8e-3 * log["v_C"] ** 2)
    assert log["energy"].to_numpy() == approx(stored)
    assert log["power_residual"].abs().max() < 1e-3 * np.abs(np.diff(stored) / 50e-6).max()
    falling = log["lyapunov"][log["time"] >= 0.01]
    assert falling.diff().max() < 1e-12 < 1 < falling.iloc[0]


def test_a_failing_slave_keeps_its_log_and_the_earlier_result(cli):
    write("failing.py", FAILING)
    write(
        "s.toml",
        'stop_time = 0.1\nplant.model = "boost"\n[controller]\ntype = "failing:Failing"\nat = 0.05',
    )
    code, _, said = cli("run", "s.toml", "--out", "out")
    assert code == 1 and "'controller' failed at t = 0.05 s: ValueError: too hot" in said
    kept = pbcfmi.load("out")
    assert kept.summary["status"] == "partial" and len(kept.signals) == 1000
    assert cli("run", "s.toml", "--out", "out", "--set", "controller.at=1")[0] == 0
    assert cli("run", "s.toml", "--out", "out")[0] == 1
    assert [len(pbcfmi.load(path).signals) for path in ("out", "out/partial")] == [2001, 1000]


@pytest.mark.slow
def test_a_diverging_run_keeps_its_log():
    gains = BOOST_GAINS | {"sampling": "explicit", "saturate": False, "K_L": 5e8}
    with pytest.raises(pbcfmi.RunError, match="marked as partial") as caught:
        pbcfmi.run(boost(controller=gains, stop_time=3), out="out")
    assert len(pbcfmi.load("out").signals) == len(caught.value.partial.signals) > 200


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_ctrl_c_keeps_the_log_and_removes_temporary_folders(tmp_path, monkeypatch, number):
    (scratch := tmp_path / "t mp é").mkdir()
    monkeypatch.setenv("TMPDIR", str(scratch))
    long = ["--set", "stop_time=5e4", "--set", "log_interval=0.1", "--out", "out"]
    process = subprocess.Popen(
        [sys.executable, "-m", "pbcfmi", "run", PAPER[0], *long],
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    while process.poll() is None and not list(scratch.glob("pbcfmi-*/modelDescription.xml")):
        time.sleep(0.05)
    time.sleep(1.5)
    process.send_signal(number)
    said = process.communicate(timeout=120)[1]
    assert process.returncode == 130 and "marked as partial" in said and "Traceback" not in said
    assert json.loads(Path("out/summary.json").read_text())["status"] == "partial"
    assert not list(scratch.iterdir())
