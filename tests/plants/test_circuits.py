"""A circuit as a plant: averaged and switched, both against ngspice."""

import functools
import logging
from pathlib import Path

import fmpy
import numpy as np
import pytest
from pytest import approx

import pbcfmi
from circuit_support import BUCK, by_ngspice, changed, circuit, mean_of, regulated, switched

# Each has its period, and a time by which it has settled.
CASES = {
    "buck.cir": (5e-6, 6e-3),
    "sepic.cir": (4e-6, 8e-3),
    "leg.cir": (5e-6, 12e-3),
    "two_phases.cir": (2e-6, 2e-3),
    "forward.cir": (5e-6, 4e-3),
    "flyback.cir": (8e-6, 8e-3),
}
# The filter on the divider is as small as the snubber, and must stay.
SNUBBER = "Rload", "Csn sw sn 1n\nRsn sn 0 10\nRtop out fb 100k\nCfb fb 0 1n\nRload"
LIGHT = "Rload out 0 4", "Rload out 0 60", "100u", "10u"
slow = functools.partial(pytest.param, marks=pytest.mark.slow)


def duty_for(path, v_out, **plant):
    scenario = regulated(path, v_out, plant) | {"controller": {}}
    return pbcfmi.check(scenario)["intervals"][0]["reference"]


@pytest.mark.parametrize(
    ("name", "duty"),
    [
        ("buck.cir", 0.51),
        slow("sepic.cir", 0.56),
        slow("leg.cir", 0.40008),
        slow("two_phases.cir", 0.28),
        slow("forward.cir", 0.35),
    ],
)
def test_both_models_agree_with_ngspice(name, duty):
    (period, stop), path = CASES[name], circuit(name)
    wanted = by_ngspice(path, stop, period)
    assert switched(path, stop, period) == approx(wanted, rel=1e-3)
    (fmu,) = pbcfmi.build(path)
    averaged = fmpy.simulate_fmu(fmu, stop_time=stop, output=["v_out", "u", "u_1"])
    assert averaged["v_out"][-1] == approx(wanted, rel=5e-3)
    assert averaged["u_1" if "u_1" in averaged.dtype.names else "u"][-1] == approx(duty, abs=1e-5)


def test_what_cannot_be_averaged_is_refused_and_still_runs_switched():
    (period, stop), path = CASES["buck.cir"], changed("buck.cir", *LIGHT)
    with pytest.raises(pbcfmi.InputError, match="discontinuous, since the current of D1"):
        pbcfmi.build(path)
    assert switched(path, stop, period) == approx(by_ngspice(path, stop, period), rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "pairs", "left_out"),
    [("buck.cir", SNUBBER, "Csn"), ("flyback.cir", (), "Cclamp, Dclamp and K1")],
)
def test_parasitics_are_left_out_unasked_and_still_run_switched(name, pairs, left_out, caplog):
    (period, stop), path = CASES[name], changed(name, *pairs)
    with caplog.at_level(logging.INFO, "pbcfmi"):
        pbcfmi.build(path)
    assert f"Of those, {left_out} could not be averaged" in caplog.text
    assert switched(path, stop, period) == approx(by_ngspice(path, stop, period), rel=1e-3)


@pytest.mark.parametrize(
    ("pairs", "cause"),
    [
        (("D1 0 sw", "D1 sw 0"), "S1 would carry|L1 has no path"),
        (("D1 0 sw schottky", ""), "L1 has no path"),
        (("Rload out 0 4", "Bload out 0 I=V(in)/4"), "Bload: it is across the power stage"),
    ],
)
def test_a_wrong_circuit_is_refused_by_the_parts_name(pairs, cause):
    with pytest.raises(pbcfmi.InputError, match=cause):
        pbcfmi.build(changed("buck.cir", *pairs))


def test_the_averaged_model_can_be_kept(exporter):
    pbcfmi.build(BUCK, exporter=exporter)
    text = Path("fmus/buck_averaged.mo").read_text()
    assert "u*(-S1_Ron*i_l1 + Vin)" in text and "(1 - u)*(-D1_Ron*i_l1 - D1_Vfwd)" in text
    scenario = regulated(BUCK, 12, {"D1_I": 3}) | {"event": [{"time": 5e-4, "plant": {"Rload": 2}}]}
    own = pbcfmi.run(scenario, exporter=exporter)
    plant = {"modelica": "fmus/buck_averaged.mo", "controls": {"u": [0, 0.95]}, "D1_I": 3}
    kept = pbcfmi.run(scenario | {"plant": plant, "step": 5e-6}, exporter=exporter)
    assert own.summary["plant_check"]["passed"] and own.summary["fmu"]["exporter"] == exporter
    assert kept.signals["v_out"].to_numpy() == approx(own.signals["v_out"].to_numpy(), rel=1e-9)


def test_the_duty_for_other_values_is_right_in_ngspice():
    u = duty_for(BUCK, 5, Rload=0.5, Vin="30 V", S1_Ron="20 mOhm")["u"]
    pairs = "2.545u", f"{u * 5e-6 - 5e-9}", "0 4\n", "0 0.5\n", "0 24", "0 30", "45m", "20m"
    assert by_ngspice(changed("buck.cir", *pairs), 3e-3, 5e-6) == approx(5, rel=1e-3)


def test_a_switched_run_follows_the_averaged_one():
    events = [{"time": 5e-4, "plant": {"Rload": 2}}, {"time": 1.2e-3, "plant": {"Vin": 20}}]
    scenario = regulated(BUCK, 12) | {"event": events}
    averaged = pbcfmi.run(scenario)
    result = pbcfmi.run(scenario, set={"controller.modulation": "pwm"})
    assert set(result.signals["u"]) == {0, 1} and result.summary["plant_check"] is None
    assert np.ptp(result.signals["i_l1"][-20:]) > 0.5
    for ours, theirs in zip(result.summary["merit"], averaged.summary["merit"], strict=True):
        assert ours["worst_deviation"] == approx(theirs["worst_deviation"], abs=0.01)
    assert "v_out" in result.comparison.index


def test_discontinuous_conduction_is_run_and_checked_switched_without_being_asked():
    scenario = regulated(BUCK, 12, voltage_loop=1e3) | {"stop_time": 0.02}
    scenario["event"] = [{"time": 1e-3, "plant": {"Rload": 40}}]
    result = pbcfmi.run(scenario)
    assert result.summary["scenario"]["controller"]["modulation"] == "pwm"
    assert result.passed is None and "discontinuous" in result.summary["message"]
    assert result.signals["i_l1"].min() == approx(0, abs=1e-4)
    heavy, light = pbcfmi.check(scenario)["intervals"]
    assert [heavy["conduction"], light["conduction"]] == ["continuous", "discontinuous"]
    assert light["model"] == "switched" and light["margins"]
    assert mean_of(result, "v_out", 1e-4) == approx(light["equilibrium"]["v_out"], rel=1e-4)


def test_a_transient_that_blocks_the_diode_is_warned_of(caplog):
    scenario = regulated(BUCK, 12)
    pbcfmi.run(scenario, compare=False)
    assert "would block" not in caplog.text
    pbcfmi.run(scenario | {"event": [{"time": 1e-3, "setpoint": {"v_out": 5}}]}, compare=False)
    assert "D1 would block" in caplog.text


@pytest.mark.slow
def test_the_leakage_that_a_design_ignores_is_in_its_switched_run():
    plant = {"ignore": ["K1", "Dclamp", "Cclamp", "Rclamp"]}
    scenario = regulated(circuit("flyback.cir"), 12, plant, modulation="pwm", estimator=500)
    scenario["stop_time"] = 0.02
    (row,) = pbcfmi.check(scenario)["intervals"]
    designed = row["reference"]["u"]
    assert row["conduction"] == "continuous"  # though the leakage stops the diode within the pulse
    result = pbcfmi.run(scenario, compare=False)
    u = result.signals["duty"].iloc[-1]
    assert u > designed + 0.002
    drawn = changed("flyback.cir", "3.395u", f"{u * 8e-6 - 5e-9}")
    assert mean_of(result, "v_out", 8e-5) == approx(by_ngspice(drawn, 8e-3, 8e-6), rel=1e-3)
    lossier = pbcfmi.run(scenario, set={"plant.K1": 0.98}, compare=False)
    assert lossier.signals["duty"].iloc[-1] > u + 0.002


def test_the_netlist_gives_the_first_state_and_the_step(caplog):
    path = changed("buck.cir", "100u", "100u IC=5")
    first = pbcfmi.run(regulated(path, 12), compare=False).signals
    assert (first["v_c1"][0], first["i_l1"][0], first["time"][1]) == approx((5, 0, 5e-6))
    with caplog.at_level(logging.INFO, "pbcfmi"):
        pbcfmi.check(regulated(BUCK, 12, modulation="pwm") | {"step": 4e-6})
    assert (
        "switches every 5 us" in caplog.text
        and "Left out of the averaged model: Vgate" in caplog.text
    )


@pytest.mark.parametrize(
    ("plant", "cause"),
    [
        ({"rload": 3}, "plant.rload: unknown key.*Rload"),
        ({"L1": -1}, "plant.L1"),
        ({"modelica": "A.mo"}, "Keep one"),
        ({"gates": {"S9": "u"}}, "no such switch"),
        ({"gates": {"S1": "2*u"}}, "is no gate"),
        ({"ignore": ["C9"]}, "no part C9"),
        ({"params": {"fs": 1}}, "does not use it"),
        ({"controls": {"d": [0, 1]}}, "no such control"),
    ],
)
def test_a_wrong_key_is_named(plant, cause):
    with pytest.raises(pbcfmi.InputError, match=cause):
        pbcfmi.check(regulated(BUCK, 12, plant))


@pytest.mark.slow
def test_a_sweep_changes_values_and_runs_a_discontinuous_case_switched():
    table = pbcfmi.sweep(regulated(BUCK, 12), vary={"plant.Rload": [2, 4, 100]})
    assert list(table["peak_current"][:2]) == approx([6, 3], rel=1e-6)
    # The mean current is 0.12 A, and only a switched run has a peak above that.
    assert table["status"][2] == "ok" and table["peak_current"][2] > 0.5


@pytest.mark.slow
@pytest.mark.parametrize("fmi", [2, 3])
def test_another_tool_runs_the_switched_circuit_with_the_scenarios_values(fmi):
    Path("open.toml").write_text(f"stop_time = 1\nplant = {{ circuit = '{BUCK}', Rload = 2 }}")
    (fmu,) = pbcfmi.build("open.toml", fmi=fmi)
    for unknown in fmpy.read_model_description(fmu).initialUnknowns:
        assert {v.name for v in unknown.dependencies} >= {"v_c1_start", "Resr", "Rload"}
    log = fmpy.simulate_fmu(fmu, stop_time=4e-3, output_interval=1e-4)
    mean = np.diff(log["v_out_integral"])[-1] / 1e-4
    assert mean == approx(by_ngspice(changed("buck.cir", "0 4\n", "0 2\n"), 4e-3, 5e-6), rel=1e-3)


def test_a_boost_behind_a_source_resistance_settles_at_the_lower_of_its_two_currents():
    (row,) = pbcfmi.check(regulated(circuit("weak_source.cir"), 40))["intervals"]
    # The 12 V source gives the load's 80 W, the diode's 0.8 W and the loss in 0.32 Ω.
    assert row["equilibrium"]["i_l1"] == approx(min(np.roots([0.32, -12, 80.8])), rel=1e-6)


def test_the_fmu_starts_at_the_tangent_that_the_model_has():
    # Far from the netlist's own duty cycle, the tangent's current moves with each refit.
    scenario = regulated(BUCK, 1) | {"event": [{"time": 1e-3, "plant": {"Rload": 2}}]}
    assert pbcfmi.check(scenario)["plant_check"]["passed"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "period", "is_a_number"),
    [("faults/dividers/buck.cir", 2e-5, "Rwinding"), ("bridge.cir", 1e-5, "D1_Ron")],
)
def test_resistances_become_numbers_where_formulas_would_be_long(name, period, is_a_number):
    (fmu,) = pbcfmi.build(circuit(name))
    assert (
        is_a_number in fmu.with_suffix(".mo").read_text().partition("these are numbers:")[2][:200]
    )
    averaged = fmpy.simulate_fmu(fmu, stop_time=0.03, output=["v_out"])["v_out"][-1]
    assert averaged == approx(switched(circuit(name), 0.03, period), rel=1e-3)


def test_too_many_changing_resistors_are_refused_and_not_waited_for():
    rungs = "".join(f"Rs{k} n{k} n{k + 1} 1\nRp{k} n{k + 1} 0 100\n" for k in range(10))
    scenario = regulated(changed("buck.cir", "Rload", f"{rungs.replace('n0', 'out')}Rload"), 12)
    scenario["event"] = [{"time": 1e-3, "plant": {f"Rp{k}": 50 for k in range(10)}}]
    with pytest.raises(pbcfmi.InputError, match="formulas would be too long"):
        pbcfmi.check(scenario)


@pytest.mark.slow
def test_an_observers_model_keeps_the_capacitance_behind_a_trace_and_drops_a_filter():
    far = "Rtrace out far 4m\nCfar far 0 68u\nRf far adc 100\nCf adc 0 1n\nRload far 0 4"
    scenario = regulated(changed("buck.cir", "Rload out 0 4", far), 12, sensors=["i_l1", "v_adc"])
    scenario |= {"setpoint": {"v_adc": 12}, "event": [{"time": 5e-4, "plant": {"Rload": 2}}]}
    averaged, whole = (
        pbcfmi.run(scenario, set={"controller.modulation": kind}, compare=False)
        for kind in ("averaged", "pwm")
    )
    assert {"v_cfar", "v_cf"}.isdisjoint(averaged.signals)
    dips = [result.merit["worst_deviation"].iloc[-1] for result in (averaged, whole)]
    assert dips[0] == approx(dips[1], rel=0.02)
