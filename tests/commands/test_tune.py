import itertools
import re
import shutil

import numpy as np
import pytest

import pbcfmi
from pbcfmi.commands.tune import search
from pbcfmi.commands.tune.runs import every_step_between
from support import ROOT, boost, small_boost

LOAD = {"plant.i_0": (14, 40)}


@pytest.mark.slow
def test_the_tuned_scenario_meets_the_demands_that_the_papers_gains_miss(cli):
    manual = (ROOT / "docs/spec.md").read_text(encoding="utf-8")
    code, out, _ = cli(*re.search(r"pbcfmi (tune .*)", manual)[1].split())
    assert code == 0 and re.search(r"deviation +3\.56 %", out) and "grid of 21 points" in out
    result = pbcfmi.run("tuned.toml")
    assert result.passed and result.merit["peak_current"].max() <= 100
    assert result.merit["settling_time"].max() < 0.05
    for load in np.linspace(14, 40, 8):
        row = pbcfmi.check("tuned.toml", set={"event[1].plant.i_0": load})["intervals"][1]
        assert row["verdict"].startswith("certified") and row["spectral_radius"] < 1
        assert abs(row["equilibrium"]["v_C"] - 380) <= 0.02 * 380


@pytest.mark.parametrize("count", [2, 4, 8])
def test_the_tour_takes_every_step_between_corners_once(count):
    steps = sorted(itertools.pairwise(every_step_between(count)))
    assert steps == list(itertools.permutations(range(count), 2))


@pytest.mark.slow
def test_its_figures_hold_for_single_steps_and_tolerances_and_its_scenario_passes():
    ranges = {"plant.i_0": (1, 4), "plant.v_0": (11, 13), "plant.L": "40uH:55uH"}
    found = pbcfmi.tune(small_boost(), ranges, max_current=20)
    assert found["scenario"]["controller"]["sampling"] == "centred"
    assert pbcfmi.run(found["scenario"]).passed
    for L, (first, then) in itertools.product((40e-6, 55e-6), ((11, 13), (13, 11))):
        events = [{"time": 0, "plant": {"i_0": 4, "v_0": first}}, {"time": 0.2, "plant.v_0": then}]
        changes = {"event": events, "stop_time": 0.4, "plant.L": L, "controller.estimate.L": 47e-6}
        last = pbcfmi.run(found["scenario"], set=changes, compare=False).merit.iloc[-1]
        assert last["peak_current"] <= 1.001 * found["after"]["peak_current"] <= 20.02
        assert abs(last["worst_deviation"]) <= 1.001 * found["after"]["excursion"]


def test_it_never_returns_slower_gains_than_ones_that_will_do(monkeypatch):
    ringing = {"K_P": 1e-7, "K_I": 1e-3, "K_D": 1e-9, "K_L": 5e6}
    monkeypatch.setattr(search.Search, "best", lambda self: self.tried(ringing))
    found = pbcfmi.tune("boost-load-step", LOAD)
    assert found["after"] == found["before"] and found["scenario"]["controller"]["K_P"] == 1e-5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("requirement", "words"),
    [({"max_current": "60 A"}, "--max-current"), ({"max_deviation": "1 mV"}, "--max-deviation")],
)
def test_a_requirement_that_cannot_be_met_is_named(tmp_path, requirement, words):
    with pytest.raises(pbcfmi.RunError, match=f"meet {words}: the least"):
        pbcfmi.tune(boost(), LOAD, out="tuned.toml", **requirement)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_it_tunes_a_law_of_one_s_own():
    scenario = shutil.copytree(ROOT / "examples/own_law", "law") + "/series_damping.toml"
    deviation = pbcfmi.run(scenario, compare=False).merit["worst_deviation"].abs().max()
    found = pbcfmi.tune(
        scenario, set={"spec.deviation.v_C": float(0.9 * deviation)}, out="law/tuned.toml"
    )
    assert not found["before"]["spec"]["passed"] and pbcfmi.run("law/tuned.toml").passed


@pytest.mark.parametrize(
    ("ranges", "words"),
    [
        ({"plant.u": "1:2"}, "no input"),
        ({"plant.i_0": "14"}, "LOW:HIGH"),
        ({"plant.i_0": "14 V:40 V"}, "wrong unit"),
    ],
)
def test_bad_input(ranges, words):
    with pytest.raises(pbcfmi.InputError, match=words):
        pbcfmi.tune(boost(), ranges)
