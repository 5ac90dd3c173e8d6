"""Designs from light load to full load, the map of a range, and phases that share."""

import numpy as np
import pytest
from pytest import approx

import pbcfmi
import switched_converters as converters
from switched_converters import with_netlist

AUTO = {"sampling": "centred", "delay": 1, "estimator": "auto", "voltage_loop": "auto"}
CONVERTERS = {"buck": (12, 4), "boost": (24, 12), "flyback": (12, 4)}


def converter(kind, controller, **tables):
    v_out, _ = CONVERTERS[kind]
    tables = {"stop_time": 4e-3, "setpoint": {"v_out": v_out}, "controller": controller} | tables
    return with_netlist(getattr(converters, kind)(), tables)


@pytest.mark.slow
@pytest.mark.parametrize(
    "controller", [AUTO, {"type": "linear", "delay": 1}], ids=["pbc", "linear"]
)
@pytest.mark.parametrize("kind", CONVERTERS)
def test_a_design_has_40_degrees_at_loads_that_it_was_not_tried_at(kind, controller):
    full = CONVERTERS[kind][1]
    tables = converter(kind, controller, range={"plant": {"Rload": [full, 100 * full]}})
    region = pbcfmi.response(tables, source="u_added", signal="u").region
    assert len(region) == 17 and set(region["conduction"]) == {"continuous", "discontinuous"}
    assert region["phase_margin"].min(skipna=False) >= 40


def test_from_a_tenth_of_the_load_the_dip_is_halved_and_the_c_is_the_same():
    steps = [{"time": 1e-3, "plant": {"Rload": 4}}, {"time": 3e-3, "plant": {"Rload": 40}}]
    tables = converter("buck", AUTO, plant={"Rload": 40}, event=steps, initial="steady_state")
    tables["spec"] = {"settling": {"v_out": {"band": "0.5 %", "time": "0.21 ms"}}}
    result = pbcfmi.run(tables)
    _, rising, falling = result.summary["merit"]
    # Two periods pass before any law can act, and those alone cost 0.30 V.
    assert rising["worst_deviation"] > -0.325 and falling["worst_deviation"] < 0.334
    assert result.passed
    designed = result.summary["scenario"]
    plain = pbcfmi.run(designed, set={"controller.light_load": 0}).summary["merit"][1]
    assert plain["worst_deviation"] < 1.9 * rising["worst_deviation"]
    for delay in (1, 2):
        exported = pbcfmi.export_c(
            designed, "c", set={"controller.delay": delay, "stop_time": 3.1e-3}
        )
        assert "Take care" not in exported.proof


def test_a_design_that_cannot_have_its_margins_says_so(caplog):
    controller = AUTO | {"sensors": ["v_out"]}
    pbcfmi.check(converter("boost", controller, event=[{"time": 1e-3, "plant": {"Rload": 1200}}]))
    assert "Measure the inductor's current" in caplog.text


def test_check_names_the_worst_point_and_the_spec_covers_it(cli, tmp_path):
    tables = converters.scenario("buck") | {"spec": {"phase_margin": 40}}
    assert pbcfmi.check(tables)["spec"]["passed"]
    tables["range"] = {"plant": {"Rload": [4, 400], "Vin": ["18 V", "36 V"]}}
    checked = pbcfmi.check(tables)
    worst, (row,) = checked["range"]["worst"], checked["spec"]["rows"]
    assert worst["values"] == {"plant.Rload": 400, "plant.Vin": 18}
    (alone,) = pbcfmi.check(converters.scenario("buck"), set=worst["values"])["intervals"]
    assert row["value"] == worst["margins"]["phase"] == approx(alone["margins"]["phase"], abs=0.01)
    assert not row["passed"]

    written = pbcfmi.response(tables, out="map")
    assert {"range.csv", "range.png"} <= {path.name for path in (tmp_path / "map").iterdir()}
    v_in, load = (written.region[f"plant.{name}"] for name in ("Vin", "Rload"))
    half_ripple = (v_in - 12) * 12.4 / (v_in + 0.4) * 1e-5 / 47e-6 / 2
    is_clear = np.abs(12 / load / half_ripple - 1) > 0.03
    assert ((written.region["conduction"] == "continuous") == (12 / load > half_ripple))[
        is_clear
    ].all()


@pytest.mark.parametrize("modulation", ["averaged", "pwm"])
def test_phases_with_a_sensor_each_share_within_one_percent(modulation, caplog):
    controller = {"sampling": "centred", "delay": 1, "modulation": modulation}
    tables = {"stop_time": 1e-3, "setpoint": {"v_out": 1.2}, "controller": controller}
    tables = with_netlist(converters.four_phases(), tables)
    for changes in ({}, {"controller.estimator": 5e3, "controller.estimate.R4": 1e-3}):
        result = pbcfmi.run(tables, set=changes, compare=False)
        for name in (f"i_l{k}" for k in range(1, 5)):
            assert result._layout.averaged(result._signals, name)[1][-1] == approx(25, rel=0.01)
    assert "unequal" not in caplog.text


def test_without_those_sensors_the_imbalance_is_reported(caplog):
    tables = {"stop_time": 1e-3, "setpoint": {"v_out": 1.2}, "controller": {"type": "linear"}}
    (row,) = pbcfmi.check(with_netlist(converters.four_phases(), tables))["intervals"]
    conductances = 1 / (2 + np.array([1, 1.2, 1.4, 2]))
    assert row["imbalance"] == approx(1 - conductances.min() / conductances.mean(), rel=1e-3)
    assert "unequal currents" in caplog.text
