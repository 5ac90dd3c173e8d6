"""Designs, results and captures side by side."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tomli_w
from pytest import approx

import pbcfmi
from pbcfmi import InputError
from real_converters import AUTO, TYPE_III, terminal_buck
from support import ROOT, python, write

DIP = "v from 1 ms: worst deviation"


@pytest.fixture(scope="module")
def theirs():
    return pbcfmi.run(terminal_buck(TYPE_III), compare=False)


@pytest.fixture
def capture(theirs):
    """An oscilloscope's file: triggered on the step, in ms, with ripple and a current probe."""
    log, times = theirs.signals, (np.arange(20_000) + 0.5) * 1e-7 + 0.5e-3
    ripple = np.sin(2 * np.pi * times / 5e-6)
    v, i = (np.interp(times, log["time"], log[name]) for name in ("v", "i"))
    columns = {"Time (ms)": 1e3 * times - 1, "CH1 (V)": v + 0.2 * ripple, "CH2 (V)": i / 10}
    pd.DataFrame(columns).to_csv("bench.csv", index=False)
    return "bench.csv"


def test_two_designs_have_their_figures_and_margins_side_by_side(cli):
    write("theirs.toml", tomli_w.dumps(terminal_buck(TYPE_III)))
    ours = pbcfmi.run(terminal_buck(AUTO), out="ours", plot=False)
    code, out, _ = cli("compare", "theirs.toml", "ours", "--out", "both")
    table = pd.read_csv("both/compare.csv", index_col="figure")
    assert code == 0 and "47.9°" in out and Path("both/compare.png").stat().st_size > 10_000
    assert table.at[DIP, "theirs"] == approx(-0.441, abs=1e-3)
    assert table.at[DIP, "ours"] == approx(ours.merit["worst_deviation"].iloc[-1])
    margins = [row["margins"]["phase"] for row in ours.summary["intervals"]]
    assert table.loc["phase margin", ["theirs", "ours"]].tolist() == approx(
        [47.9, min(margins)], abs=0.05
    )


def test_a_capture_is_lined_up_scaled_and_freed_of_its_ripple(theirs, capture):
    options = {"columns": {"v": "CH1", "i": 3}, "scales": {"i": 10}, "shift": "1 ms"}
    found = pbcfmi.compare({"model": theirs, "bench": capture}, **options)
    for row in (DIP, "i: peak"):
        assert found.table.at[row, "bench"] == approx(found.table.at[row, "model"], rel=0.03)
    # A period's mean stands at its middle.
    assert np.ptp(found.table.loc["v from 1 ms: within 1 % after"]) == approx(2.5e-6)
    assert found.table.at["v: RMS distance from the first", "bench"] < 1e-6
    assert found.table.at["phase margin", "model"] == approx(47.9, abs=0.05)
    assert [len(axes.lines) for axes in found.plot().axes] == [3, 2]


def test_captures_alone_and_columns_that_have_their_signal_s_name(theirs, capture):
    theirs.signals.to_csv("copy.csv", index=False)
    distances = pbcfmi.compare([theirs, "copy.csv"]).table["copy.csv"].filter(like="distance")
    assert len(distances) == 4 and distances.max() < 1e-9
    table = pbcfmi.compare([capture, capture], columns={"v": "CH2"}).table
    assert table.loc["v: peak"].tolist() == approx([theirs.signals["i"].max() / 10] * 2, rel=1e-3)


def test_a_thinned_log_hides_no_dip(theirs):
    thinned = pbcfmi.run(terminal_buck(TYPE_III, log_interval=5e-4), compare=False)
    assert pbcfmi.compare([theirs, thinned]).table.loc[DIP].tolist() == approx(
        [-0.441] * 2, abs=1e-3
    )


def test_a_stored_result_of_the_first_format_can_be_compared():
    (folder, *_) = sorted(p.parent for p in (ROOT / "tests/stored/format-1").rglob("signals.csv"))
    table = pbcfmi.compare([folder, folder]).table
    assert len(table.filter(like="worst deviation", axis=0)) and table.iloc[-1, 1] == 0


def test_a_name_stays_text(theirs):
    pbcfmi.compare({"=1+1": theirs, r"$\bad$": theirs}, out="out")
    assert Path("out/compare.csv").read_text().startswith("figure,unit,'=1+1,")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({}, "no column is named v, i.*--column v=CH1"),
        ({"columns": {"v": "CH7"}}, "has no column 'CH7'"),
        ({"columns": {"vout": "CH1"}}, "no simulation has the signal 'vout'"),
        ({"columns": {"i": "CH2"}}, "is in V, but must be in A"),
        ({"columns": {"v": "CH1"}, "shift": 1}, "Line them up with --shift"),
        ({"band": 2}, "no share of the set-point"),
    ],
)
def test_a_capture_that_does_not_fit_is_refused(theirs, capture, options, words):
    with pytest.raises(InputError, match=words):
        pbcfmi.compare([theirs, capture], **options)


def test_one_item_is_refused(theirs):
    with pytest.raises(InputError, match="two or more"):
        pbcfmi.compare([theirs])


def test_the_example_finds_the_values_from_which_its_capture_was_simulated():
    done = python(ROOT / "examples/fit/fit.py")
    found = [float(line.split()[2]) for line in done.stdout.splitlines()[:3]]
    assert found == approx([13e-6, 180e-6, 0.031], rel=0.02), done.stderr


def test_curves_are_labelled_by_the_keys_that_differ_or_by_the_user():
    runs = [pbcfmi.run("buck-load-step", set={"plant.v_0": v}, compare=False) for v in (40, 48)]
    found = pbcfmi.compare(runs)
    assert [text.get_text() for text in found.plot().legends[0].get_texts()] == [
        "v_0 = 40 V",
        "v_0 = 48 V",
    ]
    assert list(found.table) == ["buck-load-step (1)", "buck-load-step (2)"]
    assert found.units["phase margin"] == "deg" and found.table.attrs["units"]["i_L: peak"] == "A"
    assert list(pbcfmi.compare(runs, labels=["low", "high"]).table) == ["low", "high"]
    with pytest.raises(pbcfmi.InputError, match="give 2 different ones"):
        pbcfmi.compare(runs, labels=["low"])
