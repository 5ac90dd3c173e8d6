import numpy as np
import pytest
from pytest import approx

import pbcfmi
from support import before

GRID = "hvdc-three-terminal"
TERMINALS = ("north", "east", "west")


def test_one_terminal_and_a_source_equal_vsc_hvdc():
    shared = {"stop_time": 0.1, "controller": {"K_P": 1e-3, "K_I": 1e-3, "steepness": 0.1}}
    single = shared | {
        "plant": {"model": "vsc_hvdc"},
        "event": [{"time": 0.01, "plant.V_2": 740e3}, {"time": 0.05, "setpoint.Q": 3e8}],
    }
    parts = {"terminals": ["a"], "sources": ["far"], "cables": {"c": ["far", "a"]}}
    grid = shared | {
        "plant": {"model": "dc_grid", **parts},
        "setpoint": {"a.P": 1200e6},
        "event": [{"time": 0.01, "plant.far.V": 740e3}, {"time": 0.05, "setpoint.a.Q": 3e8}],
    }
    one, other = pbcfmi.run(single), pbcfmi.run(grid)
    names = {"i_d": "a.i_d", "i_q": "a.i_q", "v_1": "a.v", "i_T[3]": "c.i_T[3]", "Q": "a.Q"}
    for ours, theirs in ((one.signals, other.signals), (one.reference, other.reference)):
        for name, twin in names.items():
            assert np.abs(ours[name] - theirs[twin]).max() < 1e-6 * np.ptp(ours[name])


def test_the_bundled_grid_agrees_and_settles_where_check_says(bundled):
    result = bundled(GRID)
    assert result.passed
    for interval, end in zip(pbcfmi.check(GRID)["intervals"], (1, 2, 3), strict=True):
        assert interval["verdict"] == "certified globally"
        for name in ("north.v", "east.P", "west.P", "north.P"):
            assert before(result.signals, end)[name] == approx(interval["equilibrium"][name], 1e-3)


def test_each_controller_reads_only_its_own_terminal():
    from pbcfmi.bench.designing import prepare
    from pbcfmi.simulation.wiring import wire

    scenario = prepare(GRID)
    system, _ = wire(scenario)
    for name in TERMINALS:
        read = {port.name for port in system.members[name].sources.values()}
        assert read == {f"{name}_i_d", f"{name}_i_q", f"{name}_v"}


@pytest.mark.parametrize("K_L", [0, 5e10])
def test_with_exact_references_the_lyapunov_function_never_rises(K_L):
    changes = {"event": [], "stop_time": 0.3, "plant.east.v_start": 740e3, "controller.K_L": K_L}
    V = pbcfmi.run(GRID, set=changes, compare=False).signals["lyapunov"]
    assert V.iloc[-1] < 0.5 * V[0]
    assert np.diff(V).max() <= 1e-9 * V[0]


def test_a_terminal_with_more_leakage_takes_more_of_an_imbalance():
    def taken(changes):
        last = pbcfmi.check(GRID, set=changes)["intervals"][-1]
        return abs(last["equilibrium"]["west.P"] - last["reference"]["west.P"])

    less, more = (taken({"controller.west.K_L": K_L}) for K_L in (5e9, 5e11))
    assert less < taken({}) < more


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"plant.cables": {"ne": ["north", "east"]}}, "island west"),
        ({"setpoint.east.P": "900 GW"}, "collapses at terminal east"),
        ({"plant.cables.ne": ["north", "eats"]}, "Did you mean 'east'"),
        ({"plant.terminals": ["north", "east", "west", "x;y"]}, "cannot name a part"),
        ({"controller.west.K_P": -1}, "controller.west.K_P"),
        ({"controller.north.type": "power_pi"}, "cannot hold a DC voltage"),
    ],
)
def test_a_fault_names_its_place(changes, message):
    with pytest.raises(pbcfmi.InputError, match=message):
        pbcfmi.check(GRID, set=changes)
