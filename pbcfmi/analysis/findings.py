"""An assessment as plain data, for summaries and for `check`. None marks what does not apply."""

from typing import TypedDict, cast

import numpy as np
import scipy

from pbcfmi.analysis.assessment import Assessment
from pbcfmi.analysis.certificate import GLOBAL, LOCAL, NONE, UNSTABLE
from pbcfmi.analysis.equilibrium import papers_form, power_flow
from pbcfmi.analysis.on_the_fmu import FmuAssessment
from pbcfmi.analysis.passive import PassiveControllers
from pbcfmi.analysis.periodic import NOT_FOUND, STABLE_BELOW, Periodic, SwitchedAssessment
from pbcfmi.core.arrays import Array
from pbcfmi.core.units import show
from pbcfmi.loop.harmonics import Mode
from pbcfmi.loop.margins import Margins
from pbcfmi.plants.model import whitening
from pbcfmi.plants.plant import converters, model_of, named_point

NO_CONTROLLER = "it has no controller"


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
    model: str
    conduction: str | None
    ripple: dict[str, float] | None
    sample_error: dict[str, float] | None
    imbalance: float | None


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
    loops: dict[str, Margins] | None
    mode: Mode | None
    shares: dict[str, float] | None
    linearised_by: str | None


def summary(time: float, assessment: Assessment) -> Summary:
    average, certificate = assessment.averaged, assessment.certificate
    at, radius = average.at if average else None, assessment.spectral_radius
    gamma = None if not at or at.gamma is None else at.gamma.tolist()
    leakage = certificate.least_leakage if certificate and certificate.K_L.any() else None
    is_held = isinstance(assessment, FmuAssessment)
    periodic = assessment.periodic if type(assessment) is SwitchedAssessment else None
    reasons = list(filter(None, (assessment.verdict.reason, assessment.note)))
    for name, value in assessment.locked_out.items():
        lockout = show(value, assessment.loop.plant.inputs[name][1])
        reasons.append(
            f"it is locked out, and was evaluated at {name} = {lockout}, where it last runs"
        )
    return {
        "time": time,
        "verdict": assessment.verdict.word,
        "reason": "; ".join(reasons),
        "reference": _reference(assessment),
        "equilibrium": assessment.means,
        "within_limits": not assessment.outside if assessment.at else None,
        "gamma": gamma[0] if gamma and len(gamma) == 1 else None,
        "delta_x": max(abs(value - 1) for value in gamma) if gamma else None,
        "K_L_min": None if leakage is None else float(np.linalg.eigvalsh(leakage)[-1]),
        "conditions": certificate.conditions if certificate else None,
        "spectral_radius": None if radius is None else min(radius, 1e300),
        "slowest_pole": None if assessment.poles is None else float(assessment.poles[0].real),
        "modulation": assessment.modulation,
        "boundary_load": assessment.boundary_load,
        "model": assessment.model,
        "conduction": conduction(assessment.is_discontinuous)
        if assessment.at and not is_held
        else None,
        "ripple": periodic.ripple if periodic else None,
        "sample_error": periodic.sample_error if periodic else None,
        "imbalance": assessment.imbalance,
    }


def interval(time: float, assessment: Assessment) -> Interval:
    certificate, rates, average = assessment.certificate, None, assessment.averaged
    is_covered = not (assessment.beyond_the_model or assessment.adapts)
    if certificate and certificate.verdict.word in (GLOBAL, LOCAL) and is_covered:
        rates = certificate.rates()
    proof = certificate.under_saturation if certificate and is_covered else None
    P_net, P_loss, zero_at = _power_balance(average) if average else (None, None, {})
    return {
        **summary(time, assessment),
        "K_L_min_global": proof.least_leakage if proof else None,
        "P_net": P_net,
        "P_loss": P_loss,
        "P_net_zero_at": zero_at,
        "poles": _pairs(assessment.poles),
        "guaranteed_rate": float(rates[0]) if rates else None,
        "sharp_rate": float(rates[1]) if rates else None,
        "droop": _droop(average) if average else None,
        "zero_dynamics": _pairs(_zero_dynamics(average)) if average else None,
        "margins": assessment.margins,
        "loops": assessment.loops,
        "mode": assessment.mode,
        "shares": assessment.shares,
        "linearised_by": assessment.method if isinstance(assessment, FmuAssessment) else None,
    }


def open_loop_interval(time: float, periodic: Periodic | None) -> Interval:
    """Return the steady state of a circuit that runs on its own pulses."""
    row = blank_interval(time, SwitchedAssessment.model, NOT_FOUND)
    if periodic:
        radius = float(np.abs(periodic.multipliers).max())
        row |= {
            "equilibrium": periodic.means,
            "ripple": periodic.ripple,
            "conduction": conduction(periodic.is_discontinuous),
            "spectral_radius": radius,
            "within_limits": True,
            "reason": f"{NO_CONTROLLER}; its linearisation is stable",
        }
        if radius >= STABLE_BELOW:
            row |= {"verdict": UNSTABLE, "reason": "the circuit is so, with no controller"}
    return cast(Interval, row)


def blank_interval(time: float, model: str, reason: str) -> dict[str, object]:
    row: dict[str, object] = dict.fromkeys(Interval.__annotations__)
    row |= {"reference": {}, "P_net_zero_at": {}}
    return row | {"time": time, "model": model, "verdict": NONE, "reason": reason}


def conduction(is_discontinuous: bool) -> str:
    return "discontinuous" if is_discontinuous else "continuous"


def _reference(assessment: Assessment) -> dict[str, float]:
    """Return the averaged model's operating point, or only the set-points if there is none."""
    if isinstance(assessment, SwitchedAssessment) and assessment.assess_the_average:
        assessment = assessment.assess_the_average()
    loop = assessment.loop
    if not loop.plant.states:
        return {name: loop.nominal[name] for name in loop.plant.setpoints}
    has_adapted = assessment.adapts and (assessment.at or assessment.overloaded)
    values = loop.flow.values if has_adapted else loop.nominal
    return named_point(loop.plant, values, loop.z_star, loop.u_star)


def _power_balance(assessment: Assessment) -> tuple[float | None, float | None, dict[str, float]]:
    """Return P_net and P_loss at z*, and the value of each input at which P_net reaches 0."""
    loop, plant = assessment.loop, assessment.loop.plant
    is_beyond_the_paper = assessment.adapts or loop.is_a_system or loop.tasks[0].structure.pll
    if is_beyond_the_paper or not papers_form(loop.model):
        return None, None, {}
    is_single = len(converters(plant)) == 1

    def balance(**changed: float) -> tuple[float, float]:
        if not (form := papers_form(model_of(plant, {**loop.flow.values, **changed}))):
            return np.nan, np.nan
        if is_single and (flow := power_flow(loop, form)):
            return flow.P_net.item(), flow.P_loss.item()
        return float(form.E @ loop.z_star), float(loop.z_star @ form.R @ loop.z_star)

    (P_net, P_loss), zero_at = balance(), {}
    if is_single:
        for name in plant.inputs:
            step = 0.01 * abs(loop.flow.values[name]) or 1.0
            rise = balance(**{name: loop.flow.values[name] + step})[0] - P_net
            if abs(rise) > 1e-9 * P_loss:
                edge = loop.flow.values[name] - P_net * step / rise
                zero_at[name] = edge if abs(edge) > 1e-9 * step else 0.0
    return P_net, P_loss, zero_at


def _droop(assessment: Assessment) -> dict[str, float] | None:
    """Return −du/dy between equilibria. That is w′K_P + 1/K_L if w has one slope at v and s."""
    loop, droops = assessment.loop, dict[str, float]()
    if (
        not (assessment.steady and (controllers := PassiveControllers.of(loop)))
        or assessment.adapts
    ):
        return None
    _, v, _ = assessment.steady.point
    for passive, task, x in zip(
        controllers.laws, loop.tasks, assessment.steady.law_states, strict=True
    ):
        nominal, j = task.nominal, task.nominal.converter.controls
        if np.linalg.matrix_rank(passive.K_L) < len(j):
            continue
        w = passive.saturation(nominal.design)
        M_1, M_2 = (w.slope(at, w(at)) for at in (v[j], x[: len(j)]))
        if M_2.all():
            droop = M_1 * (passive.K_P.diagonal() + np.linalg.inv(passive.K_L).diagonal() / M_2)
            droops |= dict(zip(nominal.controls, droop.tolist(), strict=True))
    return droops or None


def _zero_dynamics(assessment: Assessment) -> Array | None:
    """Return the poles of what still moves while the controllers' output y is held at 0."""
    model = assessment.loop.model
    passive = PassiveControllers.of(assessment.loop)
    at = assessment.at
    if not (at and passive):
        return None
    W, (F, g) = whitening(model), model.jacobians(at.z, at.u)
    A, B, C = W @ F @ W.T, W @ g, passive.G.T @ W.T
    if np.linalg.matrix_rank(C @ B) < len(at.u):
        return None
    free = scipy.linalg.null_space(C)
    zeros = np.linalg.eigvals(free.T @ (A - B @ np.linalg.solve(C @ B, C @ A)) @ free)
    return zeros[np.argsort(-zeros.real)]


def _pairs(poles: Array | None) -> list[list[float]] | None:
    return None if poles is None else [[float(p.real), float(p.imag)] for p in poles]
