"""Frequency responses, drawn, measured and handed over."""

import re
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import control
import pbcfmi
from support import BUCK

WITH_ALL = ["--set=controller.estimator=1500", "--set=controller.delay=1"]


def test_injected_sines_agree_with_the_lines(cli):
    code, said, warned = cli("response", "buck-load-step", *WITH_ALL, "--measure", "--out", "r")
    assert code == 0 and "off the lines" not in warned
    lines, points = (pd.read_csv(f"r/response{end}.csv") for end in ("", "-measured"))
    assert list(lines)[:3] == ["frequency", "magnitude", "phase"] and len(points) >= 8
    at = np.log(points["frequency"]), np.log(lines["frequency"])
    decibels = 20 * np.log10(lines["magnitude"]), 20 * np.log10(points["magnitude"])
    assert np.interp(*at, decibels[0]) == approx(decibels[1].to_numpy(), abs=0.2)
    assert np.interp(*at, lines["phase"]) == approx(points["phase"].to_numpy(), abs=2)
    assert Path("r/response.png").stat().st_size > 20_000 and re.search(r"phase", said)


def test_with_no_gain_the_output_impedance_is_the_filters(cli):
    off = [f"--set=controller.{name}" for name in ("K_P=0", "K_I=1e-12")]
    flags = ["--from", "i_0", "--to", "v_C", "--out", "r", "--set=plant.R=0.02", "--set=plant.G=0"]
    assert cli("response", "buck-load-step", *off, *flags)[0] == 0
    line = pd.read_csv("r/response.csv").query("10 < frequency < 1e4")  # far below the sample rate
    s = 2j * np.pi * line["frequency"].to_numpy()
    impedance = 1 / (1 / (0.02 + s * 22e-6) + s * 100e-6 + 0.4)
    assert line["magnitude"].to_numpy() == approx(abs(impedance), rel=1e-3)


@pytest.mark.parametrize("name", ["v_0", "v_C_ref"])
def test_the_linear_model_predicts_a_small_step(name):
    law = {"controller.estimator": 1500, "controller.delay": 1, "log_interval": 2e-6}
    loop = pbcfmi.linearise(BUCK, set=law)
    assert isinstance(loop, control.StateSpace) and loop.dt == 2e-6
    step = {"plant.v_0": 48.001} if name == "v_0" else {"setpoint.v_C": 12.001}
    log = pbcfmi.run(BUCK, set=law | {"event": [{"time": 2e-5, **step}]}, compare=False).signals
    found = (log["v_C"].to_numpy()[10:500] - 12) / 0.001
    wanted = control.step_response(loop["v_C", name], T=np.arange(490) * 2e-6).y[0, 0]
    assert found == approx(wanted, abs=1e-3 * float(np.ptp(wanted)))


def test_it_is_linearised_at_the_time_given():
    early, late = (pbcfmi.linearise("boost-setpoint", time=t) for t in (None, "2.5 s"))
    gains = [control.dcgain(loop["i_L", "v_C_ref"]) for loop in (early, late)]
    assert abs(gains[0] / gains[1] - 1) > 0.01
    with pytest.raises(pbcfmi.InputError, match="outside the run"):
        pbcfmi.linearise("boost-setpoint", time=99)


def test_what_is_missing_is_named(cli, monkeypatch):
    code, _, said = cli("response", "buck-load-step", "--from", "load", "--to", "v_C")
    assert code == 2 and "Choose from:" in said and "i_0" in said
    monkeypatch.setitem(sys.modules, "control", None)
    with pytest.raises(pbcfmi.InputError, match=r"\.\[control\]"):
        pbcfmi.linearise(BUCK)
