import re

import numpy as np
import pytest

import pbcfmi
from pbcfmi.tuning import tune
from support import ROOT, boost

LOAD = {"plant.i_0": (14, 40)}


def test_the_tuned_scenario_meets_the_demands_that_the_papers_gains_miss(cli):
    manual = (ROOT / "docs/sweeps.md").read_text(encoding="utf-8")
    code, out, _ = cli(*re.search(r"pbcfmi (tune .*)", manual)[1].split())
    assert code == 0 and re.search(r"deviation +3\.56 %", out) and "grid of 21 points" in out
    result = pbcfmi.run("tuned.toml")
    assert result.passed and result.merit["peak_current"].max() <= 100
    assert result.merit["settling_time"].max() < 0.05
    for load in np.linspace(14, 40, 8):
        row = pbcfmi.check("tuned.toml", set={"event[1].plant.i_0": load})["intervals"][1]
        assert row["verdict"] == "certified locally" and row["spectral_radius"] < 1
        assert abs(row["equilibrium"]["v_C"] - 380) <= 0.02 * 380


def test_it_never_returns_slower_gains_than_ones_that_will_do(monkeypatch):
    monkeypatch.setattr(tune, "_GENERATIONS", 1)
    ringing = np.log10([1e-7, 5e3, 1e-9, 5e6])
    monkeypatch.setattr(tune, "_bounds", lambda _: ringing[:, None] + [0, 0.1])
    found = pbcfmi.tune("boost-load-step", LOAD)
    assert found["after"] == found["before"] and found["scenario"]["controller"]["K_P"] == 1e-5


@pytest.mark.parametrize(
    ("demand", "words"),
    [({"max_current": "60 A"}, "--max-current"), ({"max_deviation": "1 mV"}, "--max-deviation")],
)
def test_a_demand_that_cannot_be_met_is_named(monkeypatch, tmp_path, demand, words):
    monkeypatch.setattr(tune, "_GENERATIONS", 2)
    with pytest.raises(pbcfmi.RunError, match=f"meet {words}: the least"):
        pbcfmi.tune(boost(), LOAD, out="tuned.toml", **demand)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("tables", "ranges", "words"),
    [
        ({}, {"plant.L": "1:2"}, "no input"),
        ({}, {"plant.i_0": "14"}, "LOW:HIGH"),
        ({}, {"plant.i_0": "14 V:40 V"}, "wrong unit"),
        ({"controller": {"type": "pi2d"}}, LOAD, "type pbc"),
    ],
)
def test_bad_input(tables, ranges, words):
    with pytest.raises(pbcfmi.InputError, match=words):
        pbcfmi.tune(boost(**tables), ranges)
