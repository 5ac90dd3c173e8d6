"""A design is judged by its spec: in a run, in `check`, in a sweep and in a tuning."""

import numpy as np
import pytest
import tomli_w
from pytest import approx

import pbcfmi
from pbcfmi import InputError
from pbcfmi.simulation import evaluating
from real_converters import AUTO, TYPE_III, terminal_buck
from support import small_boost, write

SPEC = {
    "deviation": {"v": "3 %"},
    "settling": {"v": {"band": "0.5 %", "time": "0.3 ms"}},
    "phase_margin": 45,
}
CASCADE = {"type": "pi2d", "delay": 1, "K_Pv": 2, "K_Iv": 3e3, "K_Pi": 0.015, "K_Ii": 100}
LOOSE = SPEC | {"deviation": {"v": "0.45 V"}}


def rows(result):
    return {row["name"]: row for row in result.summary["spec"]["rows"]}


def file(tables):
    return write("design.toml", tomli_w.dumps(tables))


def test_a_type_iii_misses_only_its_deviation(cli):
    code, out, _ = cli("run", file(terminal_buck(TYPE_III, spec=SPEC)), "--strict", "--out", "out")
    result = pbcfmi.load("out")
    assert code == 1 and result.passed is False and "the design misses deviation.v." in out
    assert {name: row["passed"] for name, row in rows(result).items()} == {
        "deviation.v": False,
        "settling.v": True,
        "phase_margin": True,
    }
    log = result.signals
    error = (log["v"] - 12).abs()
    assert [rows(result)["deviation.v"][key] for key in ("value", "limit")] == approx(
        [error.max(), 0.36]
    )
    assert rows(result)["settling.v"]["value"] == approx(log["time"][error > 0.06].max() - 0.995e-3)
    drawn = {float(y) for line in result.plot().axes[0].lines for y in line.get_ydata()}
    assert {11.64, 12.36, 11.94, 12.06} <= {round(y, 9) for y in drawn}


def test_a_loop_that_meets_its_spec_passes_though_the_delay_shows(monkeypatch):
    plain = pbcfmi.run(terminal_buck(TYPE_III))
    assert plain.passed is False and plain.summary["spec"] is None
    assert "was not evaluated" in repr(plain)
    monkeypatch.setattr(evaluating, "find_cause", None)
    judged = pbcfmi.run(terminal_buck(TYPE_III, spec=LOOSE))
    assert judged.passed and judged.summary["comparison"] == plain.summary["comparison"]


def test_a_spec_does_not_pass_on_another_plant(fmu):
    tables = small_boost(controller=AUTO, spec={"error": {"v_C": "1 %"}})
    text = """model Other input Real u; input Real v_0, i_0, G_0, P_0;
      parameter Real L = 1, C = 1, R = 0, G = 0; parameter Real i_L_start = 0, v_C_start = 0;
      output Real i_L(start = i_L_start, fixed = true), v_C(start = v_C_start, fixed = true);
      equation 1.3*L*der(i_L) = v_0 - R*i_L - (1 - u)*v_C;
      C*der(v_C) = (1 - u)*i_L - (G + G_0)*v_C - i_0; end Other;"""
    (other,) = pbcfmi.build(write("Other.mo", text))
    result = pbcfmi.run(tables, set={"plant.fmu": str(other)})
    assert result.summary["spec"]["passed"] and result.passed is False


def test_a_peak_between_two_logged_rows_counts():
    tables = terminal_buck(TYPE_III, spec={"peak": {"i": "11 A"}})
    fine, coarse = (pbcfmi.run(tables, set={"log_interval": h}) for h in (5e-6, 1e-3))
    assert rows(coarse)["peak.i"]["value"] == approx(fine.signals["i"].max())
    assert coarse.signals["i"].max() < 11 and coarse.passed is False


@pytest.mark.parametrize("law", [AUTO, {"type": "pi2d", "bandwidth": 4e3}], ids=["pbc", "pi2d"])
def test_with_pwm_the_ripple_is_not_held_against_it(law):
    spec = {"error": {"v_C": "0.2 %"}, "peak": {"i_L": 30}}
    averaged, switched = (
        pbcfmi.run(small_boost(controller=law | {"modulation": kind}, spec=spec))
        for kind in ("averaged", "pwm")
    )
    peak = rows(switched)["peak.i_L"]["value"]
    assert switched.passed and peak == approx(rows(averaged)["peak.i_L"]["value"], rel=0.02)
    assert switched.signals["i_L"].max() > peak + 0.4


def test_an_unstable_loop_meets_no_spec():
    tables = terminal_buck(TYPE_III | {"gain": 900}, spec={"peak": {"i": 1e4}})
    assert [row["passed"] for row in rows(pbcfmi.run(tables)).values()] == [True, False]


def test_check_judges_the_margins(cli):
    tables = terminal_buck(TYPE_III, spec={"phase_margin": 45, "gain_margin": 12})
    found = pbcfmi.check(tables)["spec"]["rows"]
    assert [(round(row["value"], 1), row["passed"]) for row in found] == [
        (47.9, True),
        (11.4, False),
    ]
    code, out, _ = cli("check", file(tables))
    assert code == 0 and "at least 12.0 dB  NO" in out


@pytest.mark.parametrize(
    ("spec", "words"),
    [
        ({}, "requires nothing"),
        ({"deviaton": {"v": 1}}, "Did you mean 'deviation'"),
        ({"deviation": {"i": 1}}, "deviation.i"),
        ({"deviation": {"v": "1 A"}}, "deviation.v"),
        ({"settling": {"v": {"time": 1}}}, "needs a band and a time"),
        ({"peak": {"i": -1}}, "peak.i"),
    ],
)
def test_a_bad_spec_is_refused(spec, words):
    with pytest.raises(InputError, match=words):
        pbcfmi.check(terminal_buck(TYPE_III, spec=spec))


def test_a_sweep_gives_the_yield_the_worst_case_and_the_demand(cli):
    design = file(terminal_buck(TYPE_III, spec=LOOSE))
    vary = "plant.C=180e-6,200e-6,220e-6,240e-6"
    code, out, _ = cli("sweep", design, "--vary", vary, "--workers", 1, "--out", "out")
    table = np.genfromtxt("out/sweep.csv", delimiter=",", names=True, dtype=None, encoding=None)
    assert code == 0 and table["spec_passed"].tolist() == [False, False, True, True]
    assert table["phase_margin"][2] == approx(47.9, abs=0.05)
    assert "The yield is 50 %: 2 of 4" in out and "The worst case is plant.C = 0.00018." in out
    assert "fails most is deviation.v, in 2" in out and max(map(len, out.splitlines())) <= 100


@pytest.mark.slow
@pytest.mark.parametrize("law", [TYPE_III, AUTO, CASCADE], ids=["linear", "pbc", "pi2d"])
def test_tune_meets_the_spec_with_any_law(law):
    limit = "0.6 V" if law is CASCADE else "0.34 V"
    tables = terminal_buck(law, spec={"deviation": {"v": limit}, "phase_margin": 35})
    assert not pbcfmi.run(tables).passed
    pbcfmi.tune(tables, out="tuned.toml")
    assert pbcfmi.run("tuned.toml").passed


def test_tune_names_the_demand_that_cannot_be_met():
    tables = terminal_buck(TYPE_III, spec={"deviation": {"v": "50 mV"}})
    with pytest.raises(pbcfmi.RunError, match=r"meet spec\.deviation\.v: the nearest has"):
        pbcfmi.tune(tables)
