"""No start that is certified fails to converge."""

import numpy as np
import pytest
import scipy
from pytest import approx

import pbcfmi
from support import ROOT, boost

GAINS = {"K_P": 1e-5, "K_I": 1e-3, "K_L": 5e6, "sampling": "centred"}
PLANE = ["i_L", "v_C"]
LOADS = {
    "the paper's function": {"P_0": 3e3},
    "a quadratic function": {"i_0": 0, "G_0": 0, "P_0": 20e3},
}


def loaded(plant, **gains):
    return boost(plant={"model": "boost", **plant}, controller=GAINS | gains, event=[])


@pytest.mark.parametrize("kind", LOADS)
def test_every_certified_start_converges_and_some_others_collapse(kind, exporter):
    window = {"i_L": (-420, 580), "v_C": (20, 500)}
    found = pbcfmi.region(loaded(LOADS[kind]), PLANE, window=window, count=9, exporter=exporter)
    starts = found.starts
    assert kind in repr(found) and starts["certified"].sum() >= 3
    assert starts["converges"][starts["certified"]].all()
    assert (starts["outcome"] == "collapses or diverges").any()
    assert starts["lyapunov"].to_numpy() == approx(found.lyapunov(dict(starts[PLANE].items())))


@pytest.mark.parametrize("kind", LOADS)
def test_v_falls_from_all_over_the_edge_of_the_set_by_an_independent_solver(kind):
    p = {"i_0": 20, "G_0": 0.04} | LOADS[kind]
    found = pbcfmi.region(loaded(p), PLANE, count=0)
    at = pbcfmi.check(loaded(p))["intervals"][0]["equilibrium"]
    i_star, u_star = at["i_L"], at["u"]

    def w(v):
        return 0.5 + 0.4 * np.tanh(v - u_star + np.arctanh((u_star - 0.5) / 0.4))

    def rates(t, x):
        i, v, s = x
        y = 380 * i - i_star * v
        off, load = 1 - w(s - 1e-5 * y), (0.01 + p["G_0"]) * v + p["i_0"] + p["P_0"] / v
        s_rate = -1e-3 * (y + 5e6 * (w(s) - u_star))
        return [(278 - 0.01 * i - off * v) / 1.12e-3, (off * i - load) / 6.8e-3, s_rate]

    def V(x):
        return found.lyapunov(i_L=x[0], v_C=x[1], s=x[2])

    centre = np.array([i_star, 380, u_star])
    assert V(centre) == approx(0, abs=1e-9)
    for d in np.random.default_rng(2).normal(size=(60, 3)) * [100, 40, 0.3]:
        radius = scipy.optimize.brentq(lambda r, d=d: V(centre + r * d) - found.level, 0, 1e4)
        run = scipy.integrate.solve_ivp(rates, (0, 0.3), centre + radius * d, "LSODA", rtol=1e-8)
        assert np.diff(V(run.y)).max() < 1e-6 * found.level and run.y[1, -1] == approx(380, abs=0.5)


def test_the_set_shrinks_as_the_constant_power_grows_and_is_everything_without_it():
    levels = [pbcfmi.region(loaded({"P_0": P}), PLANE, count=0).level for P in (0, 1e3, 3e3)]
    assert levels[0] == np.inf > levels[1] > levels[2] > 0


def test_a_law_with_no_proof_gets_the_simulated_starts_and_the_reason(cli):
    scenario = ROOT / "examples/own_law/series_damping.toml"
    code, out, _ = cli(
        "region", scenario, "--plane", *PLANE, "--count", 2, "--window", "v_C=300:400V"
    )
    assert code == 0 and "do not cover this type" in out and "Of 4 starts, 4 converge" in out


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"plane": ["i_L", "vC"]}, "Did you mean 'v_C'"),
        ({"plane": ["i_L", "i_L"]}, "two different states"),
        ({"plane": PLANE, "window": {"v_C": "300"}}, "--window v_C: needs two ends"),
        ({"plane": PLANE, "count": 1}, "--count"),
    ],
)
def test_bad_options_are_refused(options, cause):
    with pytest.raises(pbcfmi.InputError, match=cause):
        pbcfmi.region(boost(), **options)


def test_an_unstable_steady_state_has_no_region():
    with pytest.raises(pbcfmi.RunError, match="no stable steady state"):
        pbcfmi.region(loaded({"P_0": 1e5}, K_P=0.0, K_I=1e-9), PLANE)
