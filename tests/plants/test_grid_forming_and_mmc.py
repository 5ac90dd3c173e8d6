"""The two converters that the paper names as its next steps."""

import numpy as np
import pytest
from pytest import approx
from scipy.integrate import solve_ivp

import pbcfmi
from pbcfmi.plants.library import Mmc
from pbcfmi.plants.plant import defaults
from support import ROOT

OMEGA = 100 * np.pi


def rest_of_the_vsc(**controller):
    last = pbcfmi.check("grid-forming-load-step", set={"controller": controller})["intervals"][1]
    return {x: complex(last["equilibrium"][f"{x}_d"], last["equilibrium"][f"{x}_q"]) for x in "iv"}


def test_the_vsc_holds_its_voltage_and_its_current_limit(bundled):
    step, short = bundled("grid-forming-load-step"), bundled("grid-forming-short")
    assert step.passed and step.signals["i_d"].max() == approx(326.6 * 0.1251, rel=1e-3)
    assert short.passed and short.signals["v_d"].min() < 11
    assert short.signals[["i_d", "i_q"]].abs().max().tolist() == approx([50, 20], rel=0.01)
    assert short.signals["v_d"].iloc[-1] == approx(326.6)


@pytest.mark.parametrize(("R_P", "R_L"), [(0.5, 0.3), (0.1, 4.0)])
def test_the_leakage_is_a_virtual_resistance(R_P, R_L):
    gains = {"K_P": R_P / 750**2, "K_L": 750**2 / R_L, "K_I": 1e-4, "saturate": False}
    found = rest_of_the_vsc(**gains)
    # The source is that which gives 326.6 V at the first load, and the load has then doubled.
    Z, Y = 0.05 + 2e-3j * OMEGA + R_P + R_L, 1e-4 + 20e-6j * OMEGA
    source = 326.6 * (1 + Z * (Y + 0.0625))
    assert found["v"] == approx(source / (1 + Z * (Y + 0.125)), rel=1e-9)


def test_without_leakage_the_vsc_is_a_current_source():
    found = rest_of_the_vsc(K_P=1e-5, K_I=1e-2)
    assert found["i"] == approx(20.445 + 2.052j, abs=1e-3) and found["v"].real == approx(
        163.84, abs=0.01
    )
    assert rest_of_the_vsc(sampling="centred")["v"].real == approx(222.35, rel=1e-3)


@pytest.mark.slow
def test_two_units_share_a_load_by_frequency_droop():
    result = pbcfmi.run(ROOT / "examples/droop/droop.toml")
    last = result.signals.iloc[-1]
    assert result.passed and (last["P_1"], last["P_2"]) == approx((19941, 14971), abs=1)
    assert last["f"] == approx(50 - 25e-6 * (last["P_1"] - 10e3), abs=1e-5)
    assert result.summary["intervals"][-1]["slowest_pole"] == approx(-15.16, abs=0.01)


def test_the_mmc_meets_its_spec_and_finds_its_operating_point_within_any_limits(bundled):
    assert bundled("mmc-power-step").passed
    draw, wanted = np.random.default_rng(0), [0.990341, 0.004931, -0.058650, -0.851097, -0.118044]
    for _ in range(6):
        plant = Mmc()
        ends = np.array(wanted)[:, None] + draw.uniform(0.02, 0.5, (5, 2)) * [-1, 1]
        plant.controls = dict(zip(plant.controls, map(tuple, ends), strict=True))
        p = defaults({**plant.parameters, **plant.inputs})
        z = plant.reference(p, defaults(plant.setpoints))
        assert plant.matrices(p).control(z) == approx(wanted, abs=1e-6)


def in_the_arms(row, t):
    """The currents, voltages and insertion indices by (arm, phase), from the harmonics."""
    angles = OMEGA * t - 2 * np.pi * np.arange(3) / 3

    def wave(name, h):
        return (complex(row[f"{name}d"], row[f"{name}q"]) * np.exp(1j * h * angles)).real

    sign = np.array([[1], [-1]])
    i = row["is_z"] + wave("is_", 2) + sign * wave("i_", 1) / 2
    v = row["vs_z"] + wave("vs_", 2) + sign * (wave("vd_", 1) + wave("vd_3", 3))
    return i, v, (row["ms_z"] + wave("ms_", 2) + sign * wave("md_", 1)) / 2


def test_the_time_invariant_mmc_is_six_averaged_arms(bundled):
    log = bundled("mmc-power-step").signals
    rows, times = log.to_dict("records"), log["time"].to_numpy()
    L, R, C, G, L_f, R_f = 50e-3, 1.07, 25e-6, 2e-7, 60e-3, 0.535
    # Kirchhoff's law, from each pole of the link through an arm to the grid.
    through = np.array([[1, -1], [-1, 1]])
    inductances, resistances = L * np.eye(2) + L_f * through, R * np.eye(2) + R_f * through

    def rates(t, x):
        i, v = x.reshape(2, 2, 3)
        m = in_the_arms(rows[np.searchsorted(times, t, "right") - 1], t)[2]
        grid = 271.9e3 * np.cos(OMEGA * t - 2 * np.pi * np.arange(3) / 3)
        voltages = 320e3 - m * v - resistances @ i - np.array([grid, -grid])
        star_point = np.mean(voltages[0] - voltages[1]) / 2  # it floats, so no current returns
        voltages -= [[star_point], [-star_point]]
        return np.ravel([np.linalg.solve(inductances, voltages), (m * i - G * v) / C])

    shown = range(0, len(times), 20)
    model = np.array([in_the_arms(rows[k], times[k])[:2] for k in shown])
    arms = solve_ivp(rates, times[[0, -1]], model[0].ravel(), t_eval=times[shown], max_step=2e-4)
    errors = np.abs(arms.y.T.reshape(model.shape) - model).max(axis=(0, 2, 3))
    assert errors[0] < 20 and errors[1] < 800  # in A and V, of peaks of 1.8 kA and 710 kV
