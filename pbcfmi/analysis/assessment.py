"""All that can be said of a frozen loop without simulating it."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import null_space

from pbcfmi.analysis import estimated, overload, sampled
from pbcfmi.analysis.certificate import (
    GLOBAL,
    LOCAL,
    NONE,
    UNSTABLE,
    Certificate,
    Verdict,
    obstacle,
)
from pbcfmi.analysis.closed_loop import ClosedLoop
from pbcfmi.analysis.equilibrium import Equilibrium, find_equilibrium, linearise, power_flow
from pbcfmi.analysis.margins import margins
from pbcfmi.control.pbc import Pbc
from pbcfmi.core.timing import Array
from pbcfmi.core.units import show
from pbcfmi.plants.form import (
    is_the_papers,
    least_current,
    slope,
    whitening,
)
from pbcfmi.plants.model import named_point, stations

_LINEAR_MODULATION, _SIX_STEP = 3**-0.5, 2 / np.pi


class Assessment:
    def __init__(self, loop: ClosedLoop, step: float) -> None:
        self.loop, self.step, self.plant = loop, step, loop.setup.plant
        self.estimates = bool(loop.setup.laws[0].estimator_rate)
        self.reached = True
        """False if an estimator finds the set-points out of reach."""
        self.at: Equilibrium | None = None
        if not self.estimates:
            self.at = find_equilibrium(loop)
        elif settled := estimated.settle(loop):
            self.loop, self.at, self.reached = settled
        self.overloaded = overload.limits_passed(loop, self.at.z) if self.at else {}
        if self.overloaded:
            self.at = overload.on_the_limits(loop, self.overloaded)
        self.rest = self.at if self.at and self.at.v is not None else None
        """The equilibrium, if the controller can hold it."""
        self._obstacle = obstacle(loop)
        self.certificate = (
            Certificate(self.loop, self.rest) if self.rest and not self._obstacle else None
        )

    @cached_property
    def poles(self) -> Array | None:
        """Of the continuous loop, the slowest first."""
        if not self.rest:
            return None
        matrix = (estimated.linearise if self.estimates else linearise)(self.loop, self.rest)
        if not np.isfinite(matrix).all():
            return None
        poles = np.linalg.eigvals(matrix)
        return poles[np.lexsort((-poles.imag, -poles.real))]

    @cached_property
    def opened(self) -> sampled.Opened | None:
        return sampled.opened(self.loop, self.rest, self.step) if self.rest else None

    @cached_property
    def spectral_radius(self) -> float | None:
        return self.opened.spectral_radius if self.opened else None

    @cached_property
    def margins(self) -> dict[str, Any] | None:
        if not self.opened or self.is_unstable_when_sampled or self.beyond_the_model:
            return None
        return margins(self.opened)

    @property
    def is_unstable(self) -> bool:
        """In continuous time. The margin is for the rounding of the fastest pole."""
        return self.poles is not None and self.poles[0].real > 1e-13 * np.abs(self.poles).max()

    @property
    def is_unstable_when_sampled(self) -> bool:
        return (self.spectral_radius or 0) >= sampled.STABLE_BELOW

    @cached_property
    def outside(self) -> list[str]:
        """The equilibrium controls that are not within their limits, in words."""
        limits = zip(self.plant.controls.items(), self.at.u if self.at else (), strict=False)
        return [
            f"{name} = {u:.4g} is not within [{low:.4g}, {high:.4g}]"
            for (name, (low, high)), u in limits
            if not low < u < high
        ]

    @cached_property
    def verdict(self) -> Verdict:
        if self.poles is not None and self.is_unstable:
            return Verdict(UNSTABLE, f"a pole has the real part +{self.poles[0].real:.4g} 1/s")
        if self.is_unstable_when_sampled:
            return Verdict(
                UNSTABLE, f"stable in continuous time, but not sampled at {show(self.step, 's')}"
            )
        for k, limit in self.overloaded.items():
            name = list(self.plant.states)[k]
            return Verdict(
                NONE, f"the load needs more than {name}'s limit of {show(abs(limit), 'A')}"
            )
        if self.outside:
            negative = self.at and self.at.gamma is not None and (self.at.gamma <= 0).any()
            return Verdict(
                NONE,
                f"{'γ > 0 fails, and ' if negative else ''}the equilibrium's {self.outside[0]}",
            )
        if self.beyond_the_model:
            return Verdict(NONE, self.beyond_the_model)
        found = Verdict(
            NONE, self._obstacle or "no equilibrium was found within the control's limits"
        )
        if self.certificate:
            found = self._with_additions(self.certificate.verdict)
        if not self.reached:
            found = Verdict(
                NONE, "the set-point is out of reach, and it rests at the nearest point"
            )
        notes = [found.reason]
        if found.word == NONE and self.poles is not None and self.poles[0].real < 0:
            notes.append("its linearisation is stable")
        if (self.modulation or 0) > _LINEAR_MODULATION:
            notes.append(f"|u| = {self.modulation:.3f} is beyond linear modulation, 1/√3")
        return Verdict(found.word, "; ".join(notes))

    def _with_additions(self, plain: Verdict) -> Verdict:
        """What is left of the law's own certificate under an estimator or a current limit."""
        if plain.word == NONE:
            return plain
        name = plain.reason.partition(";")[0].partition(",")[0]
        if self.estimates and not estimated.only_sources_differ(self.loop):
            return Verdict(
                NONE, "the estimator's proof needs a plant that differs only in its sources"
            )
        if self.estimates:
            return Verdict(LOCAL, f"{name}, in cascade with the estimator, near the equilibrium")
        if plain.word == GLOBAL and np.isfinite(self.loop.setup.current_limits).any():
            return Verdict(LOCAL, f"{name}; the current limit confines it to near the equilibrium")
        return plain

    @cached_property
    def modulation(self) -> float | None:
        return self.plant._modulation(self.at.u) if self.at else None

    @cached_property
    def boundary_load(self) -> float | None:
        """With a diode: the output current below which the inductor's reaches 0 in each period."""
        if not (self.loop.setup.diode and self.at):
            return None
        model, z, u = self.loop.model, self.at.z, self.at.u
        return float(model.F(u)[1, 0] * least_current(model, z, u, self.step))

    @cached_property
    def beyond_the_model(self) -> str | None:
        """Why the averaged model does not describe the converter at this equilibrium."""
        if (self.modulation or 0) > _SIX_STEP:
            return f"|u| = {self.modulation:.3f} is beyond six-step operation, 2/π"
        if self.at and self.boundary_load is not None:
            load = float(self.loop.model.F(self.at.u)[1, 0] * self.at.z[0])
            if load <= self.boundary_load:
                edge = show(self.boundary_load, "A", 3)
                return (
                    f"conduction is discontinuous: the load of {show(load, 'A', 3)} is below {edge}"
                )
        return None

    def max_step(self, longest: float) -> float | None:
        if not (rest := self.rest) or self.is_unstable:
            return None
        return sampled.largest_stable_step(
            lambda h: sampled.opened(self.loop, rest, h).spectral_radius, self.step, longest
        )

    def summary(self) -> dict[str, Any]:
        """Plain data, with None where a field does not apply."""
        loop, at, certificate = self.loop, self.at, self.certificate
        gamma = None if not at or at.gamma is None else at.gamma.tolist()
        leakage = certificate.least_leakage if certificate and certificate.K_L.any() else None
        radius, z_star, values = self.spectral_radius, loop.reference, loop.believed
        if loop.settled:
            z_star, values = loop.settled.z, loop.actual
        return {
            "verdict": self.verdict.word,
            "reason": self.verdict.reason,
            "reference": named_point(self.plant, values, z_star, loop.law.u),
            "equilibrium": named_point(self.plant, loop.actual, at.z, at.u) if at else None,
            "within_limits": not self.outside if at else None,
            "gamma": gamma[0] if gamma and len(gamma) == 1 else None,
            "delta_x": max(abs(value - 1) for value in gamma) if gamma else None,
            "K_L_min": None if leakage is None else float(np.linalg.eigvalsh(leakage)[-1]),
            "conditions": certificate.conditions if certificate else None,
            "spectral_radius": None if radius is None else min(radius, 1e300),
            "slowest_pole": None if self.poles is None else float(self.poles[0].real),
            "modulation": self.modulation,
            "boundary_load": self.boundary_load,
        }

    def details(self) -> dict[str, Any]:
        """More of the same, which a run has no need of."""
        certified = self.certificate and self.certificate.verdict.word in (GLOBAL, LOCAL)
        certified = certified and not self.beyond_the_model and not self.estimates
        rates = self.certificate.rates() if self.certificate and certified else None
        return self._power() | {
            "poles": _pairs(self.poles),
            "guaranteed_rate": float(rates[0]) if rates else None,
            "sharp_rate": float(rates[1]) if rates else None,
            "droop": self._droop(),
            "zero_dynamics": _pairs(self._zeros()),
            "margins": self.margins,
        }

    def _power(self) -> dict[str, Any]:
        """P_net and P_loss at the reference, and the value of each input at which P_net is 0."""
        loop, z = self.loop, self.loop.reference
        if self.estimates or not is_the_papers(loop.model):
            return {"P_net": None, "P_loss": None, "P_net_zero_at": {}}

        def balance(**changed: float) -> tuple[float, float]:
            model = self.plant.matrices({**loop.actual, **changed})
            if not is_the_papers(model):
                return np.nan, np.nan
            if len(stations(self.plant)) == 1 and (flow := power_flow(loop, model)):
                return flow.P_net.item(), flow.P_loss.item()
            return float(model.E @ z), float(z @ model.R @ z)

        (P_net, P_loss), margins = balance(), {}
        for name in self.plant.inputs if len(stations(self.plant)) == 1 else ():
            change = 0.01 * abs(loop.actual[name]) or 1.0
            rise = balance(**{name: loop.actual[name] + change})[0] - P_net
            if abs(rise) > 1e-9 * P_loss:
                edge = loop.actual[name] - P_net * change / rise
                margins[name] = edge if abs(edge) > 1e-9 * change else 0.0
        return {"P_net": P_net, "P_loss": P_loss, "P_net_zero_at": margins}

    def _droop(self) -> dict[str, float] | None:
        """−du/dy between equilibria: w′K_P + 1/K_L where w has one slope at both v and s."""
        if not self.rest or self.estimates:
            return None
        M_1, M_2 = self.rest.slopes(self.loop.law)
        slopes: dict[str, float] = {}
        for law, belief in zip(self.loop.setup.laws, self.loop.beliefs, strict=True):
            j = belief.station.controls
            if isinstance(law, Pbc) and M_2[j].all():
                K_P, _, _, K_L = law.gains(len(j))
                if np.linalg.matrix_rank(K_L) == len(j):
                    droop = M_1[j] * (K_P.diagonal() + np.linalg.inv(K_L).diagonal() / M_2[j])
                    slopes |= dict(zip(belief.controls, droop.tolist(), strict=True))
        return slopes or None

    def _zeros(self) -> Array | None:
        """The poles of what moves while the controllers' output y is held at zero."""
        model, at = self.loop.model, self.at
        if not at or not all(isinstance(law, Pbc) for law in self.loop.setup.laws):
            return None
        W, C = whitening(model), np.zeros((len(at.u), len(at.z)))
        for law, belief in zip(self.loop.setup.laws, self.loop.beliefs, strict=True):
            assert isinstance(law, Pbc)
            C[np.ix_(belief.station.controls, belief.station.states)] = law.output_matrix(belief).T
        A, B, C = W @ slope(model, at.z, at.u) @ W.T, W @ model.g(at.z), C @ W.T
        if np.linalg.matrix_rank(C @ B) < len(at.u):
            return None
        free = null_space(C)
        zeros = np.linalg.eigvals(free.T @ (A - B @ np.linalg.solve(C @ B, C @ A)) @ free)
        return zeros[np.argsort(-zeros.real)]


def _pairs(poles: Array | None) -> list[list[float]] | None:
    return None if poles is None else [[float(p.real), float(p.imag)] for p in poles]
