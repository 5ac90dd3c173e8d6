"""A constant-power load that pulls the voltage to 0, where the plant has no solution."""

import re

import numpy as np
import pytest
import tomli_w
from pytest import approx

import pbcfmi
from support import write

INTERFACES = ("model-exchange", "co-simulation")
PLANT = {"model": "boost", "i_0": 0, "G_0": 0, "P_0": 20e3}
OVERLOAD = {
    "stop_time": 0.2,
    "plant": PLANT,
    "controller": {"type": "pi2d", "limit": {"i_L": 150}},
    "event": [{"time": 0.02, "plant": {"P_0": 600e3}}],
}
START = {
    "stop_time": 0.5,
    "log_interval": 2e-4,
    "plant": PLANT,
    "controller": {"K_P": 1e-5, "K_I": 1e-3, "K_L": 5e6, "sampling": "explicit"},
}


def outcome(scenario, changes, exporter, interface):
    """The time of the collapse, or else the last state."""
    changes = changes | {"plant.interface": interface}
    try:
        result = pbcfmi.run(scenario, set=changes, exporter=exporter, compare=False)
    except pbcfmi.RunError as error:
        return [float(re.search(r"v_C collapsed at t = (\S+) s", str(error))[1])]
    return result.signals[["i_L", "v_C"]].iloc[-1].tolist()


@pytest.mark.parametrize("interface", INTERFACES)
@pytest.mark.parametrize(
    ("scenario", "changes", "time"),
    [
        (OVERLOAD, {}, 20.8423e-3),
        (START, {"plant.v_C_start": 50, "plant.i_L_start": -100}, 0.39859e-3),
        (START, {"plant.v_C_start": 20, "plant.i_L_start": -150}, 64.731e-6),
    ],
)
def test_a_run_stops_at_the_collapse(scenario, changes, time, exporter, interface):
    assert outcome(scenario, changes, exporter, interface) == approx([time], rel=1e-4)


@pytest.mark.parametrize("interface", INTERFACES)
@pytest.mark.parametrize("tolerance", [None, 1e-4])
def test_the_master_alone_stops_and_names_the_state(interface, tolerance):
    (fmu,) = pbcfmi.build(write("start.toml", tomli_w.dumps(START)))
    master, values = pbcfmi.Master(5e-5), {"u": 0.3, "P_0": 6e5}
    master.add("plant", fmu, values=values, interface=interface, solver_tolerance=tolerance)
    with pytest.raises(pbcfmi.RunError, match=r"rate of \S*v_C becomes infinite at t = 0\.000"):
        master.run(0.01)


def test_interfaces_and_exporters_agree_on_random_overloads_and_starts(exporter):
    draw, collapses = np.random.default_rng(1), []
    for k in range(24):
        power = 10 ** draw.uniform(4, 6)
        scenario = START | {"stop_time": 0.01, "event": [{"time": 2e-3, "plant": {"P_0": power}}]}
        start = {
            "plant.v_C_start": draw.uniform(20, 400),
            "plant.i_L_start": draw.uniform(-150, 150),
        }
        changes = start if k % 2 else {}
        expected = outcome(scenario, changes, "builtin", "co-simulation")
        for interface in INTERFACES:
            assert outcome(scenario, changes, exporter, interface) == approx(expected, rel=1e-3)
        collapses.append(len(expected) == 1)
    assert 5 <= sum(collapses) <= 19


def test_a_sweep_counts_its_collapses():
    changes = {"plant.i_L_start": -100, "plant.interface": "model-exchange"}
    table = pbcfmi.sweep(START, {"plant.v_C_start": [50, 380]}, set=changes, workers=1)
    assert table["status"].tolist() == ["collapsed", "ok"]


def test_a_probe_that_collapses_is_not_taken_for_another_plant(exporter):
    changes = {"plant.v_C_start": 200, "plant.i_L_start": 0, "controller.sampling": "centred"}
    result = pbcfmi.run(START, set=changes | {"plant.interface": INTERFACES[0]}, exporter=exporter)
    assert result.passed and "in a probe" in result.summary["plant_check"]["text"]
