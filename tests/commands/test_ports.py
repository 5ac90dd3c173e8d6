"""The impedance at a port, and the HVDC terminal on a weak grid."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

import pbcfmi
from pbcfmi.bench.designing import prepare
from pbcfmi.core.timing import Clock, Curve, Timeline
from pbcfmi.simulation.simulating import simulate
from support import BUCK, ROOT, write

WEAK, CALM = "hvdc-weak-grid", {"event": []}
BUS = ROOT / "examples/dc_bus/dc_bus.toml"
LEAST_RATIO = 2.137
"""An independent program gave this, and the other values of the weak grid."""


def injected(scenario, changes, source, size, frequencies, duration):
    """Return the phasors of a run in which sines are added to an input, between the samples too."""
    bench, fine = prepare(scenario, changes | {"initial": "steady_state"}), 20
    plant, clock = bench.plant, Clock(0.0, 2 * duration, bench.clock.step / fine)
    plant._converters = [replace(plant._converters[0], every=fine)]
    times, values = clock.step * np.arange(clock.steps + 1), bench.actual.at(0)
    wave = values.pop(source) + size * np.sin(2 * np.pi * np.outer(times, frequencies)).sum(axis=1)
    actual = Timeline(values, [source], Curve.through(times, wave, linear=True))
    log = simulate(replace(bench, clock=clock, actual=actual), is_a_trial=True).recorder.log
    last = slice(clock.steps // 2, clock.steps)
    turns = np.exp(-2j * np.pi * np.outer(frequencies, times[last]))
    return log, lambda signal: turns @ signal[last]


def assert_close(measured, table, frequencies, column=0):
    magnitude, phase = (table.iloc[:, 1 + 2 * column + k] for k in (0, 1))
    logarithm = np.log(magnitude) + 1j * np.radians(phase)
    line = np.exp(np.interp(np.log(frequencies), np.log(table["frequency"]), logarithm))
    assert np.abs(20 * np.log10(np.abs(measured / line))).max() < 0.2
    assert np.abs(np.degrees(np.angle(measured / line))).max() < 2


@pytest.mark.parametrize("port", ["v_0", "i_0"])
def test_the_impedance_of_a_buck_is_that_of_injected_sines(port):
    law = {"sampling": "explicit", "delay": 1, "estimator": 3e3, "sensors": ["i_L", "v_out"]}
    tables = BUCK | {"controller": BUCK["controller"] | law, "setpoint": {"v_out": 12}}
    tables["plant"] = BUCK["plant"] | {"ESR": 0.02}
    frequencies = np.array([500, 1750, 7250, 21_250, 80_250])
    log, phasor = injected(tables, {}, port, 1e-3, frequencies, 4e-3)
    if port == "v_0":
        i_mean = (log["i_L"] + np.roll(log["i_L"], -1)) / 2  # over the step in which u acts
        half_a_step = np.exp(-1j * np.pi * frequencies * log["time"][1])
        measured = phasor(log["v_0"]) / (phasor(log["u"] * i_mean) * half_a_step)
    else:
        measured = -phasor(log["v_out"]) / phasor(log["i_0"])
    assert_close(measured, pbcfmi.response(tables, port=port).table, frequencies)


def test_the_admittance_in_dq_is_that_of_injected_sines():
    frequencies, currents, voltages = np.array([4, 14, 36, 110, 410, 1202]), [], []
    for source in ("V_d", "V_q"):
        log, phasor = injected(WEAK, CALM, source, 100, frequencies, 0.5)
        currents.append([phasor(log[name]) for name in ("i_d", "i_q")])
        voltages.append([phasor(log[name]) for name in ("v_d", "v_q")])
    Y = -np.transpose(currents) @ np.linalg.inv(np.transpose(voltages))
    found = pbcfmi.response(WEAK, port="V_d")
    for column, measured in enumerate(Y.reshape(-1, 4).T):
        assert_close(measured, found.table, frequencies, column)

    # The PLL spoils passivity at low frequencies, and the sampling at high ones.
    (lowest, below), (above, _) = found.not_passive
    assert lowest == found.table["frequency"][0] and 14 < below < 36 and above > 1202
    least = np.linalg.eigvalsh(Y + Y.conj().swapaxes(1, 2))[:, 0]
    assert (least < 0).tolist() == (frequencies < below).tolist()


def test_the_other_side_of_the_ac_port_is_the_grids_impedance():
    table = pbcfmi.response(WEAK, port="V_d").table
    R = 1.5 * 310.27e3**2 / (5 * 1200e6) / np.hypot(1, 10)
    Z = R + 10j * R * table["frequency"].to_numpy() / 50
    wanted = Z / (Z**2 + (10 * R) ** 2)
    assert table["magnitude of admittance dd of the grid"].to_numpy() == approx(
        abs(wanted), rel=1e-6
    )


def test_source_and_load_cancel_at_the_mode_that_is_about_to_grow():
    found = pbcfmi.response(BUS, set={"plant.R_load": 2.21325}, port="load", out="port")
    at = pbcfmi.check(BUS, set={"plant.R_load": 2.21325})["intervals"][0]["equilibrium"]
    constant_power = at["v_f"] / at["i_f"], 180
    assert tuple(found.table.iloc[0, 1:3].abs()) == approx(constant_power, rel=1e-3)
    assert found.not_passive[0][0] < 1 and found.not_passive[0][1] > 1136
    (_, size, phase, other_size, other_phase) = (
        np.interp(1136, found.table["frequency"], found.table[column]) for column in found.table
    )
    assert size == approx(other_size, rel=0.02) and abs(phase - other_phase) == approx(180, abs=2)


def test_the_rest_is_right_behind_the_esr_of_a_far_stiffer_converter():
    model = """model Fed
      input Real d;
      output Real i(unit = "A"), v_c(unit = "V"), i_cable(unit = "A"), v(unit = "V");
    equation
      22e-6*der(i) = 48*d - 0.02*i - v;
      330e-6*der(v_c) = i - i_cable;
      v = v_c + 5e-3*(i - i_cable);
      10e-6*der(i_cable) = v - 4*i_cable;
    end Fed;"""
    law = {"sampling": "centred", "estimator": 3e3, "sensors": ["i", "v"]}
    buck = {"states": ["i", "v_c"], "controls": ["d"], "setpoint": {"v": 12}, "controller": law}
    plant = {"modelica": str(write("Fed.mo", model)), "controls": {"d": [0, 1]}}
    tables = {"stop_time": 0.01, "step": 5e-6, "plant": plant, "converter": {"buck": buck}}
    table = pbcfmi.response(tables, port="buck").table
    wanted = 4 + 10e-6 * 2j * np.pi * table["frequency"].to_numpy()
    assert table.iloc[:, 3].to_numpy() == approx(abs(wanted), rel=1e-4)
    assert table.iloc[:, 4].to_numpy() == approx(np.degrees(np.angle(wanted)), abs=0.01)


def test_the_other_side_of_a_shared_capacitor_is_the_other_converters_droop():
    table = pbcfmi.response(BUS.with_name("parallel.toml"), port="big").table
    assert table.iloc[0, [1, 3]].tolist() == approx([0.02, 0.04], rel=1e-3)


@pytest.mark.parametrize(
    "scenario, port, words",
    [
        (BUS, "lod", "Did you mean 'load'"),
        ("hvdc-power-flow", "V_d", "has no input V_q"),
        ("hvdc-three-terminal", "north", "no ports"),
    ],
)
def test_a_port_that_cannot_be_right_is_refused(scenario, port, words):
    with pytest.raises(pbcfmi.InputError, match=words):
        pbcfmi.response(scenario, port=port)


@pytest.mark.parametrize(
    "ratio, angle, voltage, radius",
    [(5, 11.48, 0.9999, 0.997724), (3, 19.37, 0.9766, 0.998985), (2, 29.85, 0.9171, 1.000206)],
)
def test_the_weak_grid_settles_where_an_independent_program_has_it(
    ratio, angle, voltage, radius, exporter
):
    changes = CALM | {"plant.SCR": ratio, "stop_time": 0.01}
    result = pbcfmi.run(WEAK, set=changes, exporter=exporter)
    last = result.signals.iloc[-1]
    assert result.summary["intervals"][0]["spectral_radius"] == approx(radius, abs=1e-6)
    assert np.degrees(last["theta"]) == approx(angle, abs=0.006)
    assert np.hypot(last["v_d"], last["v_q"]) / 310.27e3 == approx(voltage, abs=6e-5)


def test_the_least_short_circuit_ratio():
    (edge,) = pbcfmi.check(WEAK, set=CALM, limit={"plant.SCR": (1, 10)})["limits"]["plant.SCR"][
        "edges"
    ]
    assert edge["value"] == approx(LEAST_RATIO, abs=1e-3) and edge["is_stable_above"]
    assert edge["mode"]["frequency"] == approx(14.8, abs=0.05)
    assert next(iter(edge["mode"]["participation"])) == "the PLL"


@pytest.mark.parametrize("factor, grows", [(1.02, False), (0.98, True)])
def test_a_run_grows_only_below_that_ratio(factor, grows):
    nudge = [{"time": t, "plant.V_q": v} for t, v in ((0.01, 100), (0.02, 0))]
    changes = {"plant.SCR": factor * LEAST_RATIO, "stop_time": 3, "event": nudge}
    theta = pbcfmi.run(WEAK, set=changes, compare=False).signals["theta"].to_numpy()
    early, late = np.ptp(theta[1000:2000]), np.ptp(theta[-1000:])
    assert late > 5 * early if grows else late < early / 5


def test_it_rides_through_a_sag_or_reports_the_loss_of_synchronism():
    assert pbcfmi.run(WEAK).passed
    lost = pbcfmi.run(WEAK, set={"plant.SCR": 2.5, "event[1].plant.V_d": "150 kV"})
    assert lost.passed is False and "lost synchronism" in str(lost)
    assert 0.1 < lost.summary["episodes"][0]["from"] < 0.2


@pytest.mark.parametrize(
    "law",
    [
        {"sampling": "centred", "delay": 1},
        {"sampling": "centred", "estimator": 10, "saturate": True, "limit": {"i_d": "4 kA"}},
    ],
)
def test_the_pll_works_with_the_other_blocks_in_python_and_in_c(law):
    changes = {f"controller.{key}": x for key, x in law.items()} | {"stop_time": 0.3}
    result = pbcfmi.run(WEAK, set=changes)
    assert max(row["rms_share"] for row in result.summary["comparison"]) < 0.01
    assert "Take care" not in pbcfmi.export_c(WEAK, "firmware", set=changes).proof


def test_a_pll_locks_an_inverter_whose_q_axis_leads_from_no_load_to_full_load(exporter):
    model = """model Inverter
      parameter Real Lg(unit = "H") = 10e-3;
      input Real md, mq, ed(unit = "V", start = 326.6), eq(unit = "V", start = 0);
      output Real id(unit = "A"), iq(unit = "A"), vd(unit = "V"), vq(unit = "V");
    equation
      3e-3*der(id) = 750*md - 0.05*id + 314*3e-3*iq - vd;
      3e-3*der(iq) = 750*mq - 0.05*iq - 314*3e-3*id - vq;
      vd = ed + Lg*der(id) - 314*Lg*iq;
      vq = eq + Lg*der(iq) + 314*Lg*id;
    end Inverter;"""
    limits = {"md": [-0.577, 0.577], "mq": [-0.577, 0.577]}
    law = {"sampling": "centred", "delay": 1, "estimator": 50, "estimate": {"Lg": 0}}
    tables = {
        "stop_time": 1.5,
        "plant": {"modelica": str(write("Inverter.mo", model)), "controls": limits},
        "controller": law | {"pll": {"K_P": 180, "K_I": 16000, "voltage": ["vd", "vq"]}},
        "setpoint": {"id": 0, "iq": 0},
        "event": [{"time": 0.05, "setpoint.id": 20}],
    }
    assert all(row["margins"] for row in pbcfmi.check(tables)["intervals"])
    last = pbcfmi.run(tables, exporter=exporter).signals.iloc[-1]
    angle = np.arcsin(314 * 10e-3 * 20 / 326.6)
    assert last["theta"] == approx(angle, rel=1e-5)
    assert complex(last["id"], last["iq"]) == approx(20 * np.exp(1j * angle), rel=1e-5)


def test_a_pll_needs_a_voltage_to_lock_on():
    with pytest.raises(pbcfmi.InputError, match=r"pll\.voltage: v_d must be an output"):
        pbcfmi.check("hvdc-power-flow", set={"controller.pll": {"K_P": 180, "K_I": 16000}})
