"""What each stage of a run may touch, and what the cache spares it."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import tomli_w

import pbcfmi
from pbcfmi.bench.designing import prepare
from pbcfmi.core.storage import cache_folder, remembered
from pbcfmi.design import bandwidths
from pbcfmi.simulation.wiring import wire
from support import BUCK, ROOT, boost, python, write

AUTOMATIC = BUCK | {"controller": {"delay": 1, "sampling": "centred", "estimator": "auto"}}


@pytest.fixture
def netlist():
    for name in ("buck.toml", "buck.cir"):
        shutil.copy(ROOT / "examples/circuit" / name, name)
    return Path("buck.toml")


@pytest.fixture
def searches(monkeypatch, tmp_path):
    """It counts the searches for a design, with a cache that starts empty."""
    monkeypatch.setenv("PBCFMI_CACHE", str(tmp_path / "cache"))
    calls, search = [], bandwidths.designed
    monkeypatch.setattr(bandwidths, "designed", lambda *given: calls.append(1) or search(*given))
    return calls


def test_all_mistakes_of_a_file_are_reported_at_once(cli):
    tables = boost(stop_tme=1, step="3 V", setpoint={"v_c": 400})
    tables["plant"] |= {"L": "1 uF"}
    tables["controller"] = {"K_p": 1e-5, "delay": -1}
    tables["event"] = [{"time": 0.01, "plant": {"i_O": 40}}]
    with pytest.raises(pbcfmi.InputError) as refusal:
        pbcfmi.check(write("mine.toml", tomli_w.dumps(tables)))
    for key in ("stop_tme", "step", "setpoint.v_c", "plant.L", "K_p", "delay", "plant.i_O"):
        assert f"{key}: " in str(refusal.value)


def test_a_mistyped_part_is_found_without_a_compiler_or_a_solver(netlist):
    mistakes = ("--set", "plant.Rlaod=3", "--set", "controller.dealy=1")
    done = python("-X", "importtime", "-m", "pbcfmi", "run", netlist, *mistakes)
    assert done.returncode == 2 and "Rload" in done.stderr and "'delay'" in done.stderr
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "pbcfmi.scenario.parsing" in imported
    assert not imported & {"sympy", "scipy.linalg", "scipy.optimize", "pandas", "rumoca"}


def test_a_design_is_searched_for_once(searches):
    first = prepare(AUTOMATIC).designed
    unrelated = {"stop_time": 1, "description": "Another title"}
    assert prepare(AUTOMATIC, unrelated).designed == first and len(searches) == 1


@pytest.mark.parametrize(
    "change",
    [
        {"plant.L": 22.0001e-6},
        {"plant.G_0": 0.5},
        {"step": 4e-6},
        {"controller.delay": 2},
        {"controller.sampling": "implicit"},
        {"controller.estimate.C": 90e-6},
        {"setpoint.v_C": 5},
        {"event": [{"time": 1e-3, "plant": {"v_0": 20}}]},
    ],
    ids=lambda change: next(iter(change)),
)
def test_whatever_a_design_depends_on_has_it_made_anew(searches, change):
    prepare(AUTOMATIC), prepare(AUTOMATIC, change)
    assert len(searches) == 2


def test_an_edited_netlist_is_averaged_and_designed_anew(netlist):
    before = pbcfmi.check(netlist)["intervals"][0]["reference"]["u"]
    circuit = Path("buck.cir")
    circuit.write_text(circuit.read_text().replace("RON=45m", "RON=450m"))
    assert pbcfmi.check(netlist)["intervals"][0]["reference"]["u"] > 1.005 * before


def test_a_damaged_design_is_made_anew(searches):
    first = prepare(AUTOMATIC).designed
    (entry,) = (cache_folder() / "designs").iterdir()
    entry.write_text(entry.read_text().replace("1", "2"))
    assert prepare(AUTOMATIC).designed == first and len(searches) == 2


def test_the_cache_tells_arrays_apart_by_all_their_digits(searches):
    many = np.ones(5000)
    assert remembered("test", many, lambda: 1) == 1
    assert remembered("test", many, lambda: 2) == 1
    many[2500] += 1e-15
    assert remembered("test", many, lambda: 3) == 3


def test_the_cache_keeps_nothing_for_an_object_that_it_cannot_see_into(searches):
    opaque = object()
    assert [remembered("test", opaque, lambda k=k: k) for k in (1, 2)] == [1, 2]


def test_a_set_point_travels_in_a_port_of_its_name():
    event = {"time": 1e-3, "setpoint": {"v_C": 10}}
    system, _ = wire(prepare(AUTOMATIC | {"event": [event]}))
    assert "v_C_ref" in system.members["controller"].scheduled
