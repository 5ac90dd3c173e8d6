"""Gains from the plant's own scales and the step.

K_P w′ g(z*)ᵀ M⁻¹ g(z*) is the rate at which the law takes energy out of the plant's resonance.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from pbcfmi.control.continuous import PassiveLaw
from pbcfmi.control.laws.law import ControlLaw
from pbcfmi.control.laws.pbc import Pbc
from pbcfmi.control.nominal.model import Nominal
from pbcfmi.core.arrays import Array
from pbcfmi.core.errors import InputError
from pbcfmi.loop.margins import MOST_STATES, margins
from pbcfmi.loop.period_map import Loop, Opened
from pbcfmi.plants.model import open_loop_poles, per_mass
from pbcfmi.plants.port_hamiltonian import form_of

PHASE_MARGIN = 50.0
_RATES = 2.0 ** np.arange(-4.0, 3.1, 0.5)  # as multiples of the plant's resonance
_SAME_POLE = 1e-12
_UNMOVED = 0.01  # as a fraction of a pole's own rate of decay
_LEAKAGE = 0.1  # what the integrator adds to K_P in a steady state, as a fraction
_WITHOUT_RESONANCE = 0.02  # radians a sample; a load's time constant is no reason to be slower


class Scales(NamedTuple):
    omega: float
    """The plant's fastest natural rate, in 1/s."""
    B: float
    """The size of ∂(dy/dt)/∂u."""
    slope: float
    """The slope of w at u*."""


def designed(loop: Loop) -> list[ControlLaw]:
    """Return the laws with the gains that were left out. The loop has the nominal plant.

    Of a ladder of rates, it takes the one whose slowest pole is fastest among those that leave
    `PHASE_MARGIN`. If none does, it takes the one with the most margin. Of equally fast ones, it
    takes the rate nearest to the plant's resonance.
    """
    step, z, u = loop.period, loop.z_star, loop.u_star

    def laws(rate: float) -> list[ControlLaw]:
        return [with_gains(task.structure.law, task.nominal, rate, step) for task in loop.tasks]

    if 8 * len(z) > 3 * MOST_STATES:
        return laws(1.0)
    x = loop.with_laws(laws(1.0)).state(z, u, u, z, u)
    trials = {rate: loop.with_laws(laws(rate)).opened(x) for rate in _RATES}
    nominal_models = (task.nominal for task in loop.tasks)
    of_the_plant = [open_loop_poles(n.model, n.z_star, n.u_star) for n in nominal_models]
    radii = _radii(trials, np.exp(step * np.concatenate(of_the_plant)))
    phases: dict[float, float] = {}
    # An estimator's own pole may be the slowest at several rates, and rounding must not choose.
    tied = min(radii.values()) + _SAME_POLE
    best_first = sorted(radii, key=lambda rate: (max(radii[rate], tied), abs(rate - 1)))
    for rate in (rate for rate in best_first if radii[rate] < 1):
        its_margins = margins(trials[rate])
        phases[rate] = (its_margins and its_margins["phase"]) or 180.0
        if phases[rate] >= PHASE_MARGIN:
            return laws(rate)
    return laws(max(phases, key=phases.__getitem__, default=min(radii, key=radii.__getitem__)))


def _radii(trials: Mapping[float, Opened], of_the_plant: Array) -> dict[float, float]:
    """Return each trial's spectral radius, without the stable poles that no gain moves.

    Such a pole, as that of the filter on a sense divider, says nothing of the gains.
    """
    poles = {rate: loop.multipliers for rate, loop in trials.items()}
    for pole in of_the_plant[np.abs(of_the_plant) < 1]:
        distances = {rate: np.abs(each - pole) for rate, each in poles.items()}
        if max(each.min() for each in distances.values()) < _UNMOVED * (1 - abs(pole)):
            poles = {rate: np.delete(poles[rate], distances[rate].argmin()) for rate in poles}
    return {rate: float(np.abs(each).max()) for rate, each in poles.items()}


def scales(law: PassiveLaw, nominal: Nominal, step: float) -> Scales:
    model, design = nominal.model, nominal.design
    F, g = model.jacobians(nominal.z_star, nominal.u_star)
    poles = np.linalg.eigvals(per_mass(model, F))
    omega = np.abs(poles).max()
    if omega * step < 1e-9 or not (poles.imag.any() or form_of(model)):
        omega = max(omega, _WITHOUT_RESONANCE / step)
    B = np.linalg.norm(law.output_matrix(design).T @ per_mass(model, g), 2)
    slope = law.saturation(design).slope(nominal.u_star, nominal.u_star).mean()
    return Scales(float(omega), float(B), float(slope))


def with_gains(law: ControlLaw, nominal: Nominal, rate: float, step: float) -> ControlLaw:
    """Return the law with its missing gains filled in.

    The leaky integrator is made quicker than the plant, as far as the step allows.
    """
    if not (isinstance(law, Pbc) and law.gains_to_design):
        return law
    given = law.continuous(nominal)
    omega, B, slope = scales(given, nominal, step)
    if not omega * B > 0:
        raise InputError("no gains can be designed, since u does not move y at once. Give them.")
    K_P = np.linalg.norm(given.K_P, 2) or rate * min(omega, 1 / step) / (B * slope)
    K_L = np.linalg.norm(given.K_L, 2) or 1 / (_LEAKAGE * slope * K_P)
    K_I = min(2 * omega, 0.5 / step) / (K_L * slope)
    gains = {"K_P": K_P, "K_I": K_I, "K_L": K_L}
    missing = [name for name in gains if name in law.gains_to_design]
    return law.model_copy(update={name: float(f"{gains[name]:.3g}") for name in missing})
