"""Gains from the plant's own scales and the step.

K_P w′ g(z*)ᵀ M⁻¹ g(z*) is the rate at which the law takes energy out of the plant's resonance.
"""

from dataclasses import replace

import numpy as np

from pbcfmi.analysis import sampled
from pbcfmi.analysis.closed_loop import ClosedLoop, Setup
from pbcfmi.analysis.equilibrium import Equilibrium
from pbcfmi.analysis.margins import MOST_STATES, margins
from pbcfmi.control.belief import Belief
from pbcfmi.control.law import Law
from pbcfmi.control.pbc import Pbc
from pbcfmi.core.errors import InputError
from pbcfmi.core.timing import Values
from pbcfmi.plants.form import per_mass, slope

PHASE_MARGIN = 50.0
_RATES = 2.0 ** np.arange(-4.0, 3.1, 0.5)  # over the resonance
_LEAK_SHARE = 0.1


def designed(setup: Setup, believed: Values, step: float) -> list[Law]:
    """The laws, with the gains that were left out. The plant is taken to be as it is believed.

    Of a ladder of rates, it takes the one whose slowest pole is fastest among those that leave
    `PHASE_MARGIN`, and if none does, the one with the most.
    """
    beliefs = setup.beliefs(believed)

    def laws(rate: float) -> list[Law]:
        each = zip(setup.laws, beliefs, strict=True)
        return [_with_gains(law, belief, rate, step) for law, belief in each]

    if 8 * len(setup.plant.states) > 3 * MOST_STATES:
        return laws(1.0)
    trials = {rate: _opened(replace(setup, laws=laws(rate)), believed, step) for rate in _RATES}
    radii = {rate: loop.spectral_radius for rate, loop in trials.items()}
    phases: dict[float, float] = {}
    for rate in sorted((rate for rate in radii if radii[rate] < 1), key=radii.__getitem__):
        phases[rate] = (margins(trials[rate]) or {}).get("phase") or 180.0
        if phases[rate] >= PHASE_MARGIN:
            return laws(rate)
    return laws(max(phases, key=phases.__getitem__, default=min(radii, key=radii.__getitem__)))


def scales(law: Pbc, belief: Belief) -> tuple[float, float, float]:
    """The plant's fastest natural rate, the sensitivity of dy/dt to u, and the slope of w."""
    model, z, u = belief.model, belief.z, belief.u
    omega = np.abs(np.linalg.eigvals(per_mass(model, slope(model, z, u)))).max()
    G = law.output_matrix(belief)
    B = np.linalg.norm(G.T @ per_mass(model, model.g(z)), 2)
    return float(omega), float(B), float(law.continuous(belief).shape(u)[1].mean())


def _with_gains(law: Law, belief: Belief, rate: float, step: float) -> Law:
    """The leaky integrator adds a tenth of K_P at rest, and is quicker than the plant."""
    if not (isinstance(law, Pbc) and (wanted := law.to_design)):
        return law
    omega, B, steepness = scales(law, belief)
    if not omega * B > 0:
        raise InputError("no gains can be designed, since u does not move y at once. Give them.")
    given_P, _, _, given_L = (np.linalg.norm(K, 2) for K in law.gains(len(belief.u)))
    K_P = given_P or min(rate * omega, rate / step) / (B * steepness)
    K_L = given_L or 1 / (_LEAK_SHARE * steepness * K_P)
    K_I = min(2 * omega, 0.5 / step) / (K_L * steepness)
    gains = {"K_P": K_P, "K_I": K_I, "K_L": K_L}
    return law.model_copy(update={name: float(f"{gains[name]:.3g}") for name in wanted})


def _opened(setup: Setup, believed: Values, step: float) -> sampled.Opened:
    loop = ClosedLoop(setup, believed, believed)
    at = Equilibrium(loop.reference, loop.law.u, None, loop.law.u, loop.law.start)
    return sampled.opened(loop, at, step)
