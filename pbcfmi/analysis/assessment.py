"""All that can be said of a frozen loop without simulating it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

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
from pbcfmi.analysis.continuous.loop import needs_the_others_at_once, system_matrix
from pbcfmi.analysis.equilibrium import Equilibrium, find_equilibrium, first_guess
from pbcfmi.analysis.overload import Held, limits_passed, on_the_limits
from pbcfmi.control.laws.law import ControlLaw
from pbcfmi.core.arrays import Array, Values
from pbcfmi.core.errors import InputError
from pbcfmi.core.units import show
from pbcfmi.loop.harmonics import MOST_STATES, Harmonics, Mode, worst_of
from pbcfmi.loop.margins import Margins, largest_stable_step, margins
from pbcfmi.loop.period_map import STABLE_BELOW, Loop, Opened
from pbcfmi.plants.diodes import Diodes, Rectifier
from pbcfmi.plants.phases import phase_currents
from pbcfmi.plants.plant import named_point

_LINEAR_MODULATION, _SIX_STEP = 3**-0.5, 2 / np.pi
_NO_LOAD = 1e-3  # in A


@dataclass(frozen=True, eq=False)
class Assessment:
    loop: Loop
    at: Equilibrium | None
    diodes: Diodes | None = None
    overloaded: Held = field(default_factory=dict)
    locked_out: Values = field(default_factory=dict)
    """The inputs that are really below their lockouts, with the values that stand in for them."""
    note: str = ""
    """Under a modulator, this says why the averaged model stands in for the switched one."""

    model: ClassVar[str] = "averaged"

    @classmethod
    def of(cls, loop: Loop, diodes: Diodes | None = None) -> Self:
        at = find_equilibrium(loop)
        # In a short circuit, the law may have no equilibrium at all without its current limit.
        z = at.z if at else loop.plant_state(first_guess(loop))
        if passed := limits_passed(loop, z):
            held, on_a_limit = on_the_limits(loop, passed)
            return cls(at.loop if at else loop, on_a_limit, diodes, held)
        return cls(at.loop if at else loop, at, diodes)

    def with_laws(self, laws: Sequence[ControlLaw]) -> Self:
        """Return it for other gains, which under an estimator do not move the steady state."""
        assert self.at
        at = self.at.with_laws(laws)
        return replace(self, loop=at.loop, at=at)

    @property
    def averaged(self) -> "Assessment | None":
        """That of the averaged loop, which the proofs are about."""
        return self

    @property
    def means(self) -> dict[str, float] | None:
        """The plant's states, outputs and controls where it settles."""
        flow, at = self.loop.flow, self.at
        return named_point(flow.plant, flow.values, at.z, at.u) if at else None

    @cached_property
    def phase_currents(self) -> dict[str, float]:
        """The mean currents of parallel phases, unless set-points decide those."""
        plant, at = self.loop.plant, self.at
        if not at or len(plant.setpoints) > 1 or self.loop.is_a_system:
            return {}
        rows = phase_currents(self.loop.model, at.z, at.u, plant.states.values())
        rows = rows * np.sign((rows @ at.z).sum() or 1.0)
        return {list(plant.states)[np.abs(row).argmax()]: float(row @ at.z) for row in rows}

    @property
    def imbalance(self) -> float | None:
        """How far a phase's current is from their mean at most, as a fraction of that."""
        if not len(currents := np.array(list(self.phase_currents.values()))):
            return None
        return float(np.abs(currents - currents.mean()).max() / max(currents.mean(), _NO_LOAD))

    @property
    def is_discontinuous(self) -> bool:
        at, values = self.at, self.loop.flow.values
        return bool(at and self.diodes and self.diodes.blocks(values, at.z, at.u))

    @property
    def steady(self) -> Equilibrium | None:
        """This is the equilibrium, if the law can hold it."""
        return self.at if self.at and self.at.state is not None else None

    @property
    def adapts(self) -> bool:
        """Whether the controller's operating point follows what it measures."""
        return self.loop.adapts

    @property
    def _is_in_z(self) -> bool:
        return any(task.structure.is_in_z for task in self.loop.tasks)

    @property
    def _has_no_continuous_law(self) -> bool:
        structures = [task.structure for task in self.loop.tasks]
        return self._is_in_z or (not self.loop.is_plain and needs_the_others_at_once(structures))

    @cached_property
    def certificate(self) -> Certificate | None:
        return Certificate(self.steady) if self.steady and not obstacle(self.loop) else None

    @cached_property
    def poles(self) -> Array | None:
        """The poles of the continuous loop, with the slowest first."""
        if not self.steady or self._has_no_continuous_law:
            return None
        try:
            poles = np.linalg.eigvals(system_matrix(self.steady))
        except np.linalg.LinAlgError:  # the control has no effect there, as with no line voltage
            return None
        return poles[np.lexsort((-poles.imag, -poles.real))]

    @cached_property
    def opened(self) -> Opened | None:
        return None if not self.at or self.at.state is None else self.loop.opened(self.at.state)

    @property
    def spectral_radius(self) -> float | None:
        return self.opened.spectral_radius if self.opened else None

    @cached_property
    def margins(self) -> Margins | None:
        if not self.opened or self.is_unstable_when_sampled or self.beyond_the_model:
            return None
        if not self.loop.is_a_system:
            return margins(self.opened)
        return worst_of(list(self.loops.values())) if self.loops else None

    @cached_property
    def harmonics(self) -> Harmonics | None:
        """There are none for a switched loop, nor for one that is too large."""
        is_small = self.opened and len(self.opened.A) <= MOST_STATES
        if not (is_small and self.averaged is self and self.spectral_radius != np.inf):
            return None
        assert self.at and self.at.state is not None
        return Harmonics(self.loop, self.at.state)

    @cached_property
    def loops(self) -> dict[str, Margins] | None:
        """The margins of each converter's loop in a system, with the others closed."""
        if self.is_unstable_when_sampled or self.beyond_the_model:
            return None
        if not (self.loop.is_a_system and self.harmonics):
            return None
        names = (task.nominal.converter.name for task in self.loop.tasks)
        return {name: self.harmonics.margins(k) for k, name in enumerate(names)}

    @property
    def mode(self) -> Mode | None:
        """The least damped mode of the sampled loop."""
        return self.harmonics.least_damped if self.harmonics else None

    @property
    def shares(self) -> dict[str, float] | None:
        """The current that each converter with a droop feeds into its capacitor, in A."""
        at, currents = self.at, {}
        for task in self.loop.tasks:
            if at and (droop := task.structure.droop) and len(droop.capacitors) == 1:
                converter, without = task.nominal.converter, at.z.copy()
                without[[converter.states[k] for k in droop.feeding]] = 0.0
                fed = self.loop.model.f(at.z, at.u) - self.loop.model.f(without, at.u)
                currents[converter.name] = float(fed[converter.states[droop.capacitors[0]]])
        return currents or None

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
        limits = zip(self.loop.plant.controls.items(), self.at.u if self.at else (), strict=False)
        return [
            f"{name} = {u:.4g} is not within [{low:.4g}, {high:.4g}]"
            for (name, (low, high)), u in limits
            if not low < u < high
        ]

    @cached_property
    def verdict(self) -> Verdict:
        if self.poles is not None and self.is_unstable:
            return Verdict(UNSTABLE, f"a pole has the real part +{self.poles[0].real:.4g} 1/s")
        if self.is_unstable_when_sampled and self._has_no_continuous_law:
            return Verdict(UNSTABLE, f"its spectral radius is {self.spectral_radius:.5g}")
        if self.is_unstable_when_sampled:
            steps = dict.fromkeys(show(task.period, "s") for task in self.loop.tasks)
            return Verdict(
                UNSTABLE, f"stable in continuous time, but not sampled at {' and '.join(steps)}"
            )
        if self.overloaded:
            k, limit = next(iter(self.overloaded.items()))
            name = list(self.loop.plant.states)[k]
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
        verdict = Verdict(
            NONE, obstacle(self.loop) or "no equilibrium was found within the control's limits"
        )
        if self.certificate:
            verdict = self._with_additions(self.certificate.verdict)
        if self.at and not self.at.is_reached:
            verdict = Verdict(
                NONE, "the set-point is out of reach, and it settles at the nearest point"
            )
        notes = [verdict.reason]
        has_stable_poles = self.poles is not None and self.poles[0].real < 0
        is_stable = self.steady if self._has_no_continuous_law else has_stable_poles
        if verdict.word == NONE and is_stable:
            notes.append("its linearisation is stable")
        if (self.modulation or 0) > _LINEAR_MODULATION:
            notes.append(f"|u| = {self.modulation:.3f} is beyond linear modulation, 1/√3")
        return Verdict(verdict.word, "; ".join(notes))

    def _with_additions(self, plain: Verdict) -> Verdict:
        """Return what an estimator, a diode or a current limit leaves of the law's certificate."""
        if plain.word == NONE or not self.certificate:
            return plain
        name = plain.reason.partition(";")[0].partition(",")[0]
        if self.adapts and not only_sources_differ(self.certificate.at):
            return Verdict(
                NONE, "the estimator's proof needs a plant that differs only in its sources"
            )
        if self.adapts:
            return Verdict(LOCAL, f"{name}, in cascade with the estimator, near the equilibrium")
        if plain.word == GLOBAL and isinstance(self.diodes, Rectifier):
            return Verdict(LOCAL, f"{name}; the diode confines it to near the equilibrium")
        if plain.word == GLOBAL and any(task.structure.limiter for task in self.loop.tasks):
            return Verdict(LOCAL, f"{name}; the current limit confines it to near the equilibrium")
        return plain

    @cached_property
    def modulation(self) -> float | None:
        return self.loop.plant._modulation(self.at.u) if self.at else None

    @cached_property
    def boundary_load(self) -> float | None:
        """Below this output current, a bundled converter's diode blocks in each period."""
        if not (isinstance(self.diodes, Rectifier) and self.at):
            return None
        return self.diodes.load_and_boundary(self.loop.flow.values, self.at.z, self.at.u)[1]

    @cached_property
    def beyond_the_model(self) -> str | None:
        """This says why the averaged model does not describe the converter at this equilibrium."""
        if (self.modulation or 0) > _SIX_STEP:
            return f"|u| = {self.modulation:.3f} is beyond six-step operation, 2/π"
        if not (self.at and self.diodes):
            return None
        return self.diodes.obstacle(self.loop.flow.values, self.at.z, self.at.u)

    def max_step(self, longest: float) -> float | None:
        if not self.at or (x := self.at.state) is None or self.is_unstable or self._is_in_z:
            return None

        def radius(h: float) -> float:
            try:
                return self.loop.with_step(h).opened(x).spectral_radius
            except InputError:  # no observer can be designed for that step
                return np.inf

        return largest_stable_step(radius, self.loop.step, longest)
