"""Gains from the plant, and the margins that `check` gives."""

import numpy as np
import pytest
from pytest import approx

import control
import pbcfmi
from pbcfmi.bench.designing import prepare
from pbcfmi.plants.model import per_mass
from random_converters import converter
from support import SMALL_GAINS, small_boost


def slowest_period(tables):
    """Of the plant's resonances, with its control held."""
    nominal = prepare(tables | {"stop_time": 1}).first[0]
    poles = np.linalg.eigvals(
        per_mass(nominal.model, nominal.model.jacobians(nominal.z_star, nominal.u_star)[0])
    )
    ringing = np.abs(poles[poles.imag > 0])
    return 2 * np.pi / (ringing if len(ringing) else np.abs(poles)).min()


@pytest.mark.slow
def test_random_converters_are_stable_have_margin_and_settle():
    missed = []
    for seed in range(200):
        tables = converter(seed)
        period, (name, value) = slowest_period(tables), next(iter(tables["setpoint"].items()))
        event = {"time": period, "setpoint": {name: 1.02 * value}}
        result = pbcfmi.run(tables | {"stop_time": 21 * period, "event": [event]}, compare=False)
        log, first = result.signals, pbcfmi.check(tables | {"stop_time": period})["intervals"][0]
        outside = log["time"][(log[name] / value - 1.02).abs() > 0.02 * 0.02]
        phase = first["margins"]["phase"] or 180
        if not (first["spectral_radius"] < 1 and phase >= 45 and outside.max() < 11 * period):
            missed.append(seed)
    assert missed == []


def test_designed_gains_are_printed_stored_and_the_same_when_given(cli):
    cli("new", "mine")
    code, said, _ = cli("run", "mine.toml", "--out", "r", "--no-plot", "--strict")
    result = pbcfmi.load("r")
    gains = result.summary["designed_gains"]
    names = ["estimator.i_L", "estimator.v_C", "K_P", "K_I", "K_L", "voltage_loop"]
    assert code == 0 and list(gains) == names and f"K_P = {gains['K_P']:g}" in said
    given = {f"controller.{name}": K for name, K in gains.items()}
    again = pbcfmi.run("mine.toml", set={"controller.estimator": {}} | given)
    assert again.summary["designed_gains"] is None
    assert again.signals["v_C"].to_numpy() == approx(result.signals["v_C"].to_numpy())


def test_only_the_gains_that_are_left_out_are_designed():
    def designed(**law):
        return pbcfmi.check(small_boost(controller=law))["designed_gains"]

    assert list(designed(K_P=2e-3)) == ["K_I", "K_L"]
    assert designed(K_P=2e-3)["K_L"] == approx(designed(K_P=1e-3)["K_L"] / 2, rel=0.01)
    assert list(designed(K_L=1e4)) == ["K_P", "K_I"]
    assert designed(K_P=1e-3, K_I=0.2) is None


EXPLICIT = small_boost(controller=SMALL_GAINS | {"sampling": "explicit", "K_P": 4e-3, "delay": 1})
EXPLICIT |= {"event": [{"time": 1e-4, "plant.i_0": 2.001}], "log_interval": 1e-5, "stop_time": 1}


def rings(changes):
    log = pbcfmi.run(EXPLICIT, set=changes, compare=False).signals
    return np.ptp(log["u"].tail(200)) > 1e-4


def test_runs_on_both_sides_confirm_the_gain_and_delay_margins():
    margins = pbcfmi.check(EXPLICIT)["intervals"][0]["margins"]
    for share in (0.97, 1.03):
        # K_I K_L, the integrator's own pole, stays as it is.
        factor = share * margins["gain"]
        gains = {"K_P": 4e-3 * factor, "K_I": 0.2 * factor, "K_L": 3e4 / factor}
        assert rings({f"controller.{name}": K for name, K in gains.items()}) == (share > 1)
    spare = int(margins["delay"] / 1e-5)
    assert not rings({"controller.delay": 1 + spare}) and rings({"controller.delay": 2 + spare})


def test_python_control_finds_the_same_margins():
    margins, loop = pbcfmi.check(EXPLICIT)["intervals"][0]["margins"], pbcfmi.linearise(EXPLICIT)
    omega = np.geomspace(1e3, 0.999 * np.pi / loop.dt, 2000)
    S = 1 + loop["u", "u_added"](np.exp(1j * omega * loop.dt))
    gain, phase, *_, crossover, _ = control.stability_margins(control.frd(1 / S - 1, omega))
    assert (gain, phase) == approx((margins["gain"], margins["phase"]), rel=1e-3)
    assert crossover / (2 * np.pi) == approx(margins["crossover"], rel=1e-3)


def test_disk_margins_hold_for_both_controls_at_once():
    law = {"controller.sampling": "explicit", "controller.delay": 1, "controller.K_P": 4e-5}
    margins = pbcfmi.check("inverter-power-step", set=law)["intervals"][0]["margins"]
    loop = pbcfmi.linearise("inverter-power-step", set=law)
    z = np.exp(1j * np.geomspace(10, np.pi / loop.dt, 4000) * loop.dt)
    closed = loop[["u_d", "u_q"], ["u_d_added", "u_q_added"]](z).transpose(2, 0, 1)
    scaled = [
        np.diag([1, d]) @ (closed + np.eye(2) / 2) @ np.diag([1, 1 / d])
        for d in np.geomspace(0.1, 10, 41)
    ]
    peak = np.linalg.norm(scaled, 2, axis=(2, 3)).min(axis=0).max()
    assert margins["disk"] == approx(1 / peak, rel=0.01)

    def radius(factor):
        gains = {"K_P": 4e-5 * factor, "K_I": 1e-3 * factor, "K_L": 1e6 / factor}
        changes = law | {f"controller.{name}": K for name, K in gains.items()}
        return pbcfmi.check("inverter-power-step", set=changes)["intervals"][0]["spectral_radius"]

    assert radius(0.99 * margins["gain"]) < 1 < radius(2 * margins["gain"])


def test_check_speaks_to_an_engineer_first(cli):
    plain, details = (cli("check", "boost-load-step", *flag)[1] for flag in ([], ["--details"]))
    assert "phase" in plain and "366.4" in plain and "K_L_min" not in plain and "γ" not in plain
    assert "K_L_min" in details
