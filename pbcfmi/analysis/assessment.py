"""All that can be said of a frozen loop without simulating it."""

from functools import cached_property

import numpy as np

from pbcfmi.analysis import estimated, overload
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
from pbcfmi.analysis.conduction import load_and_boundary
from pbcfmi.analysis.equilibrium import Equilibrium, find_equilibrium, linearise
from pbcfmi.analysis.margins import Margins, margins
from pbcfmi.analysis.sampled import STABLE_BELOW, Opened, SampledLoop, largest_stable_step
from pbcfmi.core.timing import Array
from pbcfmi.core.units import show

_LINEAR_MODULATION, _SIX_STEP = 3**-0.5, 2 / np.pi


class Assessment:
    def __init__(self, loop: ClosedLoop, step: float) -> None:
        self.loop, self.step, self.plant = loop, step, loop.setup.plant
        self.estimates = bool(loop.setup.laws[0].estimator_bandwidth)
        self.reached = True
        """Whether the set-points are within reach. Only an estimator can find that they are not."""
        self.at: Equilibrium | None = None
        if not self.estimates:
            self.at = find_equilibrium(loop)
        elif settled := estimated.settle(loop):
            self.loop, self.at, self.reached = settled
        self.overloaded = overload.limits_passed(loop, self.at.z) if self.at else {}
        if self.overloaded:
            self.at = overload.on_the_limits(loop, self.overloaded)
        self.steady = self.at if self.at and self.at.v is not None else None
        """The equilibrium, if the controller can hold it."""
        self._obstacle = obstacle(loop)
        self.certificate = (
            Certificate(self.loop, self.steady) if self.steady and not self._obstacle else None
        )

    @cached_property
    def poles(self) -> Array | None:
        """The poles of the continuous loop, with the slowest first."""
        if not self.steady:
            return None
        matrix = (estimated.linearise if self.estimates else linearise)(self.loop, self.steady)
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
        """Return what an estimator or a current limit leaves of the law's own certificate."""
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
        return None

    def max_step(self, longest: float) -> float | None:
        if not (sampled := self._sampled) or self.is_unstable:
            return None
        return largest_stable_step(lambda h: sampled.opened(h).spectral_radius, self.step, longest)
