"""All that can be said of a frozen loop without simulating it."""

import copy
from dataclasses import replace
from functools import cached_property

import numpy as np

from pbcfmi.analysis import overload
from pbcfmi.analysis.certificate import (
    GLOBAL,
    LOCAL,
    NONE,
    UNSTABLE,
    Certificate,
    Verdict,
    obstacle,
    only_sources_differ,
)
from pbcfmi.analysis.closed_loop import ClosedLoop, Setup
from pbcfmi.analysis.conduction import load_and_boundary
from pbcfmi.analysis.equilibrium import Equilibrium, find_equilibrium, linearise
from pbcfmi.analysis.margins import Margins, margins
from pbcfmi.analysis.sampled import STABLE_BELOW, Opened, SampledLoop, largest_stable_step
from pbcfmi.analysis.settling import settle
from pbcfmi.core.errors import InputError
from pbcfmi.core.timing import Array, Matrix
from pbcfmi.core.units import show
from pbcfmi.plants.model import integrates

_LINEAR_MODULATION, _SIX_STEP = 3**-0.5, 2 / np.pi


class Assessment:
    def __init__(self, loop: ClosedLoop, step: float) -> None:
        self.loop, self.step, self.plant = loop, step, loop.setup.plant
        self.adapts = loop.setup.diagrams[0].adapts
        """Whether the controller's operating point follows what it measures."""
        self.reached = True
        """Whether the set-points are within reach. Only a loop that adapts can find otherwise."""
        self.at: Equilibrium | None = None
        self._matrix: Matrix | None = None
        if is_plain := loop.setup.diagrams[0].is_plain:
            self.at = find_equilibrium(loop)
        # The search for a plain loop fails where the plant has no equilibrium of its own.
        is_lost = not self.at and len(loop.nominal_models) == 1
        needs_settling = is_lost and (
            not is_plain or integrates(loop.model, loop.z_star, loop.u_star)
        )
        if needs_settling and (settled := settle(loop, step)):
            self.loop, self.at, self.reached, self._matrix = settled
        self.overloaded = overload.limits_passed(loop, self.at.z) if self.at else {}
        if self.overloaded:
            self.overloaded, self.at = overload.on_the_limits(loop, step, self.overloaded)
        self.steady = self.at if self.at and self.at.v is not None else None
        """The equilibrium, if the controller can hold it."""
        self._obstacle = obstacle(loop)
        self.certificate = (
            Certificate(self.loop, self.steady) if self.steady and not self._obstacle else None
        )

    def with_gains(self, setup: Setup) -> "Assessment":
        """Assess the same point under other gains, as quickly as a search needs.

        With an estimator, the loop settles at the same point whatever its gains are. That point is
        then kept, and only the sampled loop is judged.
        """
        loop = replace(self.loop, setup=setup)
        if not (setup.laws[0].has_estimator and self.steady and self.reached):
            return Assessment(replace(loop, settled=None), self.step)
        own = copy.copy(self)
        own.__dict__ = {k: x for k, x in vars(self).items() if not hasattr(Assessment, k)}
        own.loop, own.certificate, own.poles = loop, None, None
        return own

    @cached_property
    def poles(self) -> Array | None:
        """The poles of the continuous loop, with the slowest first."""
        if not self.steady:
            return None
        matrix = linearise(self.loop, self.steady) if self._matrix is None else self._matrix
        if not np.isfinite(matrix).all():
            return None
        poles = np.linalg.eigvals(matrix)
        return poles[np.lexsort((-poles.imag, -poles.real))]

    @cached_property
    def _sampled(self) -> SampledLoop | None:
        return SampledLoop(self.loop, self.steady) if self.steady else None

    @cached_property
    def opened(self) -> Opened | None:
        return self._sampled.opened(self.step) if self._sampled else None

    @cached_property
    def spectral_radius(self) -> float | None:
        return self.opened.spectral_radius if self.opened else None

    @cached_property
    def margins(self) -> Margins | None:
        if not self.opened or self.is_unstable_when_sampled or self.beyond_the_model:
            return None
        return margins(self.opened)

    @property
    def is_unstable(self) -> bool:
        """Whether it is so in continuous time, beyond the rounding of the fastest pole."""
        return self.poles is not None and self.poles[0].real > 1e-13 * np.abs(self.poles).max()

    @property
    def is_unstable_when_sampled(self) -> bool:
        return (self.spectral_radius or 0) >= STABLE_BELOW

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
        """Return what an estimator, a diode or a current limit leaves of the law's certificate."""
        if plain.word == NONE or not self.certificate:
            return plain
        name = plain.reason.partition(";")[0].partition(",")[0]
        if self.adapts and not only_sources_differ(self.loop, self.certificate.at):
            return Verdict(
                NONE, "the estimator's proof needs a plant that differs only in its sources"
            )
        if self.adapts:
            return Verdict(LOCAL, f"{name}, in cascade with the estimator, near the equilibrium")
        if plain.word == GLOBAL and self.loop.setup.diode:
            return Verdict(LOCAL, f"{name}; the diode confines it to near the equilibrium")
        if plain.word == GLOBAL and np.isfinite(self.loop.setup.current_limits).any():
            return Verdict(LOCAL, f"{name}; the current limit confines it to near the equilibrium")
        return plain

    @cached_property
    def modulation(self) -> float | None:
        return self.plant._modulation(self.at.u) if self.at else None

    @cached_property
    def conduction(self) -> tuple[float, float] | None:
        """The output current behind a diode, and that below which it is discontinuous."""
        if not (self.loop.setup.diode and self.at):
            return None
        return load_and_boundary(self.loop.model, self.at.z, self.at.u, self.step)

    @cached_property
    def beyond_the_model(self) -> str | None:
        """Why the averaged model does not describe the converter at this equilibrium."""
        if (self.modulation or 0) > _SIX_STEP:
            return f"|u| = {self.modulation:.3f} is beyond six-step operation, 2/π"
        if self.conduction and self.conduction[0] <= self.conduction[1]:
            load, boundary = (show(current, "A", 3) for current in self.conduction)
            return f"conduction is discontinuous: the load of {load} is below {boundary}"
        if self.at and self.plant._validity:
            return self.plant._validity.obstacle(self.loop.actual, self.at.z, self.at.u)
        return None

    def max_step(self, longest: float) -> float | None:
        if not (sampled := self._sampled) or self.is_unstable:
            return None

        def radius(h: float) -> float:
            try:
                return sampled.opened(h).spectral_radius
            except InputError:  # no observer can be designed for that step
                return np.inf

        return largest_stable_step(radius, self.step, longest)
