"""An assessment as plain data, for summaries and for `check`. None marks what does not apply."""

from typing import TypedDict

import numpy as np
from scipy.linalg import null_space

from pbcfmi.analysis.assessment import Assessment
from pbcfmi.analysis.certificate import GLOBAL, LOCAL
from pbcfmi.analysis.margins import Margins
from pbcfmi.analysis.power_flow import papers_form, power_flow
from pbcfmi.core.timing import Array
from pbcfmi.core.units import show
from pbcfmi.plants.model import whitening
from pbcfmi.plants.plant import model_of, named_point, stations


class Summary(TypedDict):
    """What a run keeps of one interval between events. docs/check.md explains the fields."""

    time: float
    verdict: str
    reason: str
    reference: dict[str, float]
    equilibrium: dict[str, float] | None
    within_limits: bool | None
    gamma: float | None
    delta_x: float | None
    K_L_min: float | None
    conditions: dict[str, bool] | None
    spectral_radius: float | None
    slowest_pole: float | None
    modulation: float | None
    boundary_load: float | None


class Interval(Summary):
    """All that `check` finds of one interval."""

    K_L_min_global: float | None
    P_net: float | None
    P_loss: float | None
    P_net_zero_at: dict[str, float]
    poles: list[list[float]] | None
    guaranteed_rate: float | None
    sharp_rate: float | None
    droop: dict[str, float] | None
    zero_dynamics: list[list[float]] | None
    margins: Margins | None


def summary(time: float, found: Assessment) -> Summary:
    loop, at, certificate = found.loop, found.at, found.certificate
    gamma = None if not at or at.gamma is None else at.gamma.tolist()
    leakage = certificate.least_leakage if certificate and certificate.K_L.any() else None
    radius, z_star, values = found.spectral_radius, loop.z_star, loop.nominal
    if loop.settled:
        z_star, values = loop.settled.z_star, loop.actual
    reasons = [found.verdict.reason] if found.verdict.reason else []
    for name, value in (loop.locked_out or {}).items():
        lockout = show(value, found.plant.inputs[name][1])
        reasons.append(
            f"it is locked out, and was judged at {name} = {lockout}, where it last runs"
        )
    return {
        "time": time,
        "verdict": found.verdict.word,
        "reason": "; ".join(reasons),
        "reference": named_point(found.plant, values, z_star, loop.u_star),
        "equilibrium": named_point(found.plant, loop.actual, at.z, at.u) if at else None,
        "within_limits": not found.outside if at else None,
        "gamma": gamma[0] if gamma and len(gamma) == 1 else None,
        "delta_x": max(abs(value - 1) for value in gamma) if gamma else None,
        "K_L_min": None if leakage is None else float(np.linalg.eigvalsh(leakage)[-1]),
        "conditions": certificate.conditions if certificate else None,
        "spectral_radius": None if radius is None else min(radius, 1e300),
        "slowest_pole": None if found.poles is None else float(found.poles[0].real),
        "modulation": found.modulation,
        "boundary_load": found.conduction[1] if found.conduction else None,
    }


def interval(time: float, found: Assessment) -> Interval:
    certificate, rates = found.certificate, None
    is_covered = not (found.beyond_the_model or found.adapts)
    if certificate and certificate.verdict.word in (GLOBAL, LOCAL) and is_covered:
        rates = certificate.rates()
    proof = certificate.under_saturation if certificate and is_covered else None
    P_net, P_loss, zero_at = _power_balance(found)
    return {
        **summary(time, found),
        "K_L_min_global": proof.least_leakage if proof else None,
        "P_net": P_net,
        "P_loss": P_loss,
        "P_net_zero_at": zero_at,
        "poles": _pairs(found.poles),
        "guaranteed_rate": float(rates[0]) if rates else None,
        "sharp_rate": float(rates[1]) if rates else None,
        "droop": _droop(found),
        "zero_dynamics": _pairs(_zero_dynamics(found)),
        "margins": found.margins,
    }


def _power_balance(found: Assessment) -> tuple[float | None, float | None, dict[str, float]]:
    """Return P_net and P_loss at z*, and the value of each input at which P_net reaches 0."""
    loop, plant = found.loop, found.plant
    if found.adapts or not papers_form(loop.model):
        return None, None, {}
    is_single = len(stations(plant)) == 1

    def balance(**changed: float) -> tuple[float, float]:
        if not (form := papers_form(model_of(plant, {**loop.actual, **changed}))):
            return np.nan, np.nan
        if is_single and (flow := power_flow(loop, form)):
            return flow.P_net.item(), flow.P_loss.item()
        return float(form.E @ loop.z_star), float(loop.z_star @ form.R @ loop.z_star)

    (P_net, P_loss), zero_at = balance(), {}
    for name in plant.inputs if is_single else ():
        step = 0.01 * abs(loop.actual[name]) or 1.0
        rise = balance(**{name: loop.actual[name] + step})[0] - P_net
        if abs(rise) > 1e-9 * P_loss:
            edge = loop.actual[name] - P_net * step / rise
            zero_at[name] = edge if abs(edge) > 1e-9 * step else 0.0
    return P_net, P_loss, zero_at


def _droop(found: Assessment) -> dict[str, float] | None:
    """Return −du/dy between equilibria. That is w′K_P + 1/K_L if w has one slope at v and s."""
    loop, droops = found.loop, dict[str, float]()
    if not (found.steady and loop.passive) or found.adapts:
        return None
    _, v, x = found.steady.point
    states = np.split(x, np.cumsum(list(map(len, loop.controllers.starts)))[:-1])
    for law, nominal, own in zip(loop.setup.laws, loop.nominal_models, states, strict=True):
        j, passive = nominal.station.controls, law.passive_form(nominal)
        if not passive or np.linalg.matrix_rank(passive.K_L) < len(j):
            continue
        w = passive.saturation(nominal.design)
        M_1, M_2 = w.slope_at(w(v[j])), w.slope_at(w(own[: len(j)]))
        if M_2.all():
            droop = M_1 * (passive.K_P.diagonal() + np.linalg.inv(passive.K_L).diagonal() / M_2)
            droops |= dict(zip(nominal.controls, droop.tolist(), strict=True))
    return droops or None


def _zero_dynamics(found: Assessment) -> Array | None:
    """Return the poles of what still moves while the controllers' output y is held at 0."""
    model, passive, at = found.loop.model, found.loop.passive, found.at
    if not (at and passive):
        return None
    W, (F, g) = whitening(model), model.jacobians(at.z, at.u)
    A, B, C = W @ F @ W.T, W @ g, passive.G.T @ W.T
    if np.linalg.matrix_rank(C @ B) < len(at.u):
        return None
    free = null_space(C)
    zeros = np.linalg.eigvals(free.T @ (A - B @ np.linalg.solve(C @ B, C @ A)) @ free)
    return zeros[np.argsort(-zeros.real)]


def _pairs(poles: Array | None) -> list[list[float]] | None:
    return None if poles is None else [[float(p.real), float(p.imag)] for p in poles]
