"""What must hold for any port-Hamiltonian plant, tried on seeded random ones."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx
from scipy.integrate import solve_ivp
from scipy.optimize import root

import pbcfmi
from pbcfmi.analysis.assessment import Assessment
from pbcfmi.control.laws.pbc import Pbc
from pbcfmi.control.nominal.model import nominal_models
from pbcfmi.control.structure import Structure
from pbcfmi.core.timing import Clock, Curve, Timeline
from pbcfmi.loop.period_map import averaged_loop
from pbcfmi.plants.dynamics import MovingPlant
from pbcfmi.plants.plant import converters
from pbcfmi.simulation.averaged import solve

SEEDS = range(30)


class Random(pbcfmi.Plant):
    """`load` adds to its losses and sources. Its controllers believe that to be 0.

    By its seed it also has switched sources, a full M, a constant-power load, or all three.
    """

    def __init__(self, seed):
        self.random = random = np.random.default_rng(seed)
        n = random.integers(2, 6)
        m = random.integers(1, min(n, 3))
        self.states = {f"z{k}": "" for k in range(n)}
        self.controls = {f"u{k}": (-2.0, 2.0) for k in range(m)}
        J = random.normal(size=(m + 1, n, n))
        self.M, self.J = 10 ** random.uniform(-1, 1, n), J - J.transpose(0, 2, 1)
        self.R, self.E = self.definite(n), 3 * random.normal(size=n)
        self.more_R, self.more_E = self.definite(n), random.normal(size=n)
        self.u = random.uniform(-0.5, 0.5, m)
        wider, kind = np.random.default_rng([seed, 1]), seed % 7
        self.E_u, self.P = wider.normal(size=(m, n)) * (kind in (1, 6)), np.zeros(n)
        self.M, mixing = np.diag(self.M), wider.normal(size=(n, 1))
        mixing[0] = 0
        self.M += mixing @ mixing.T * (kind in (3, 6))
        if kind in (5, 6):
            self.P[0] = 0.01 * self.reference({"load": 0}, {})[0] ** 2

    def definite(self, n):
        A = self.random.normal(size=(n, n))
        return A @ A.T / n + 0.2 * np.eye(n)

    def matrices(self, p):
        R, E = self.R + p["load"] * self.more_R, self.E + p["load"] * self.more_E
        return pbcfmi.PortHamiltonian(self.M, self.J, R, [E, *(1 + p["load"]) * self.E_u], self.P)

    def reference(self, p, setpoint):
        return self.matrices(p).equilibrium(self.u)


def closed(seed, load):
    plant = Random(seed)
    random, m = plant.random, len(plant.u)
    saturate = bool(random.integers(2))
    gains = {name: plant.definite(m) * 10 ** random.uniform(-2, 0.5) for name in "PIDL"}
    gains["D"] *= random.integers(2)
    gains["L"] *= bool(load or random.integers(2))
    if saturate:  # the proofs with saturation take each control alone
        gains = {name: np.diag(K.diagonal()) for name, K in gains.items()}
    law = Pbc.read({f"K_{name}": K.tolist() for name, K in gains.items()} | {"saturate": saturate})
    (nominal,) = nominal_models(plant, converters(plant), {"load": 0.0})
    structure = Structure.of(law, nominal, delay=0, step=1e-9)
    return Assessment.of(averaged_loop([structure], {"load": load}, {"load": 0.0})), gains


def simulate(assessed, gains, start, times):
    """The law as the manual states it, with nothing of the package's solvers."""
    loop, n = assessed.loop, len(start)
    model, u_star, G = (
        loop.model,
        loop.u_star,
        loop.plant.matrices(loop.nominal).g(loop.z_star),
    )

    def w(a):
        if not loop.tasks[0].structure.law.saturate:
            return a
        return 2 * np.tanh(a - u_star + np.arctanh(u_star / 2))

    def rates(_, x):
        z, s = x[:n], x[n:]
        y = G.T @ (z - loop.z_star)

        def dz(v):
            forces = model.F(w(v)) @ z + model.E + w(v) @ model.E_u - model.P / z
            return np.linalg.solve(loop.plant.M, forces)

        def miss(v):
            return v - s + gains["P"] @ y + gains["D"] @ G.T @ dz(v)

        v = root(miss, u_star, method="lm", tol=1e-14).x
        assert np.abs(miss(v)).max() < 1e-9
        return np.append(dz(v), -gains["I"] @ (y + gains["L"] @ (w(s) - u_star)))

    x = np.append(start, u_star)
    path = solve_ivp(rates, times[[0, -1]], x, "LSODA", times, rtol=1e-9, atol=1e-11).y.T
    return path[:, :n], path[:, n:]


@pytest.mark.parametrize("seed", SEEDS)
def test_the_incremental_power_balance(seed):
    plant = Random(seed)
    model, z_star = plant.matrices({"load": 0}), plant.reference({"load": 0}, {})
    z, u = plant.random.normal(size=len(z_star)), plant.random.normal(size=len(plant.u))
    error = z - z_star
    supplied = (model.g(z_star).T @ error) @ (u - model.control(z_star))
    forces = model.F(u) @ z + model.E + u @ model.E_u - model.P / z
    lost = error @ (model.R - np.diag(model.P / z / z_star)) @ error
    assert error @ forces == approx(supplied - lost)


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
def test_with_exact_estimates_the_lyapunov_function_never_rises(seed):
    assessed, gains = closed(seed, load=0.0)
    z_star, law = assessed.loop.z_star, assessed.loop.tasks[0].structure.law
    # Far from the equilibrium only where the certificate holds there with no proviso.
    is_local = (law.saturate and gains["D"].any()) or assessed.loop.model.P.any()
    assert assessed.verdict.word.startswith("certified locally" if is_local else "certified")
    is_global = assessed.verdict.word == "certified globally"
    assert is_global or is_local or law.saturate
    size = 2.0 if is_global and "can be solved" not in assessed.verdict.reason else 0.02
    start = z_star * (1 + size * assessed.loop.plant.random.normal(size=len(z_star)))
    values = assessed.certificate.lyapunov(
        *simulate(assessed, gains, start, np.linspace(0, 5, 200))
    )
    assert np.diff(values).max() < 1e-7 * values[0] and 0 <= values[-1] + 1e-12 < values[0]


@pytest.mark.slow
def test_a_certified_loop_has_its_poles_on_the_left_beyond_its_rates():
    words = []
    for seed in range(300):
        assessed, _ = closed(seed, load=[0.1, 1.0, 4.0][seed % 3])
        words.append(assessed.verdict.word)
        if assessed.at and (assessed.loop.model.E_u.any() or assessed.loop.model.P.any()):
            assert assessed.at.gamma is None
        # The certificate's own word: the verdict has looked at the poles already.
        if assessed.certificate and assessed.certificate.verdict.word.startswith("certified"):
            guaranteed, sharp = assessed.certificate.rates()
            assert 0 < guaranteed <= sharp * (1 + 1e-9) <= -assessed.poles[0].real * (1 + 1e-6)
    assert min(map(words.count, ["certified globally", "certified locally", "not certified"])) > 10


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
def test_the_predicted_equilibrium_is_where_a_simulation_settles(seed):
    assessed, gains = closed(seed, load=0.05)
    loop, times = assessed.loop, np.linspace(0, -20 / assessed.poles[0].real, 100)
    z, _ = simulate(assessed, gains, loop.z_star, times)
    size = np.abs(z).max()
    assert z[-1] == approx(assessed.at.z, abs=1e-6 * size)
    assert np.abs(z[-1] - loop.z_star).max() > 1e-3 * size
    clock = Clock(0, times[-1], times[1])
    actual, nominal = (
        Timeline(p, [], Curve.join([], clock)) for p in (loop.flow.values, loop.nominal)
    )
    structure, plant = (
        replace(loop.tasks[0].structure, step=clock.step),
        MovingPlant(loop.plant, actual),
    )
    ours, _ = solve([structure], nominal, plant, clock, loop.z_star, times)
    assert ours == approx(z, abs=1e-6 * size)


@pytest.mark.parametrize("step", [1e-7, 1e-9, 1e-11])
def test_at_a_very_short_step_the_radius_is_that_of_the_slowest_pole(step):
    for seed in SEEDS:
        loop = closed(seed, load=0.0)[0].loop
        assessed = Assessment.of(loop.with_step(step))
        wanted = step * assessed.poles[0].real
        assert assessed.spectral_radius - 1 == approx(wanted, rel=1e-3, abs=1e-14)
