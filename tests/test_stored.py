"""What users stored with an earlier release. These files are never rewritten."""

import shutil
from pathlib import Path

import pandas as pd
import pytest
from pytest import approx

import pbcfmi
from support import ROOT

FIRST, SECOND, THIRD = (
    ROOT / "tests/stored" / name for name in ("format-1", "format-1-06399a8", "format-1-498d111")
)


@pytest.mark.parametrize(
    ("stored", "panels"), [(FIRST, 6), (SECOND, 7), (THIRD, 9)], ids=["first", "second", "third"]
)
def test_a_result_opens_and_its_scenario_still_gives_it(stored, panels):
    shutil.copytree(stored, ".", dirs_exist_ok=True)  # a summary names its netlist from here
    old = pbcfmi.load(stored / "result")
    assert old.passed and len(old.merit) == 2 and "PASSED" in str(old)
    assert len(old.plot().axes) == panels
    for scenario in (stored / "scenario.toml", old.summary["scenario"]):
        new = pbcfmi.run(scenario)
        assert new.summary.keys() >= old.summary.keys() - {"files"}
        for ours, theirs in [(new.signals, old.signals), (new.reference, old.reference)]:
            assert ours[theirs.columns].to_numpy() == approx(theirs.to_numpy(), rel=1e-5, abs=1e-3)


def test_a_sweep_with_the_later_keys_goes_on_and_gives_the_same_rows():
    shutil.copytree(SECOND / "sweep", "sweep")
    old, journal = pd.read_csv("sweep/sweep.csv"), Path("sweep/cases.jsonl").read_bytes()
    pbcfmi.sweep(SECOND / "scenario.toml", {"controller.estimator": [2e3, 4e3, 6e3]}, out="sweep")
    new = pd.read_csv("sweep/sweep.csv")
    assert len(new) == 3 and Path("sweep/cases.jsonl").read_bytes().startswith(journal)
    pd.testing.assert_frame_equal(new[old.columns][:2], old, rtol=1e-4, atol=1e-7)


def test_a_sweep_of_a_circuit_goes_on_and_gives_the_same_rows():
    shutil.copytree(THIRD / "sweep", "sweep")
    old, journal = pd.read_csv("sweep/sweep.csv"), Path("sweep/cases.jsonl").read_bytes()
    pbcfmi.sweep(THIRD / "scenario.toml", {"plant.C1": [80e-6, 120e-6, 150e-6]}, out="sweep")
    new, longer = pd.read_csv("sweep/sweep.csv"), Path("sweep/cases.jsonl").read_bytes()
    assert longer.startswith(journal) and len(longer.splitlines()) == len(new) == 3
    pd.testing.assert_frame_equal(new[old.columns][:2], old)


def test_a_sweep_goes_on_in_its_folder_and_loses_nothing():
    stored = FIRST
    shutil.copytree(stored / "sweep", "sweep")
    old, journal = pd.read_csv("sweep/sweep.csv"), Path("sweep/cases.jsonl").read_bytes()
    pbcfmi.sweep(stored / "scenario.toml", {"controller.K_P": [1e-5, 2e-5, 3e-5]}, out="sweep")
    new = pd.read_csv("sweep/sweep.csv")[old.columns][:2]
    # The stored figures of merit saw only the logged rows, from which they still follow.
    missed = ["overshoot", "peak_current", "steady_state_error.v_C"]
    for _, row in old.iterrows():
        log = pbcfmi.run(stored / "scenario.toml", set={"controller.K_P": row.iloc[0]}).signals
        error = (log["v_C"] - log["v_C_ref"]).iloc[-1]
        assert [log["i_L"].max(), error] == approx(row[missed[1:]].tolist(), rel=1e-4)
    assert (new[missed[:2]] >= old[missed[:2]]).all(axis=None)
    pd.testing.assert_frame_equal(new.drop(columns=missed), old.drop(columns=missed), rtol=1e-4)
    assert Path("sweep/cases.jsonl").read_bytes().startswith(journal)
