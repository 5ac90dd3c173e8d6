"""What can be said of a loop around the switched plant, from its periodic steady state."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from pbcfmi.analysis.assessment import Assessment
from pbcfmi.analysis.certificate import GLOBAL, LOCAL, NONE, UNSTABLE, Certificate, Verdict
from pbcfmi.analysis.equilibrium import Equilibrium
from pbcfmi.control.laws.law import ControlLaw
from pbcfmi.control.modulators.modulator import PEAK_CURRENT
from pbcfmi.core.arrays import Array, Values, Vector
from pbcfmi.core.units import show
from pbcfmi.loop import orbits
from pbcfmi.loop.newton import least_step
from pbcfmi.loop.orbits import Orbit
from pbcfmi.loop.period_map import Loop, multipliers
from pbcfmi.loop.rig import Waveforms
from pbcfmi.loop.switched import SwitchedFlow
from pbcfmi.plants.diodes import Diodes

NOT_FOUND = "no periodic steady state was found within the control's limits"
STABLE_BELOW = 1 + 1e-6  # the differences of whole steps leave a multiplier of 1 this uncertain
_LEAST_IDLE = 2e-3


@dataclass(frozen=True)
class Periodic:
    """The signals of a periodic steady state."""

    flow: SwitchedFlow
    orbit: Orbit
    diodes: Diodes | None = None

    @cached_property
    def means(self) -> dict[str, float]:
        flow, (w, u) = self.flow, self.orbit
        means = dict(zip(flow.rig.signals, w.tolist(), strict=False))
        return means | dict(zip(flow.plant.controls, u.tolist(), strict=True))

    @cached_property
    def samples(self) -> dict[str, float]:
        flow = self.flow
        return {name: float(self.orbit.w[flow.place_of(name)]) for name in flow.measured}

    @property
    def ripple(self) -> dict[str, float]:
        """Return the peak-to-peak ripple of each signal in the periodic steady state."""
        ripples = np.ptp(self._waveforms.values, axis=0)
        return dict(zip(self.flow.rig.signals, ripples.tolist(), strict=True))

    @property
    def sample_error(self) -> dict[str, float]:
        """Each sample less the mean of its signal."""
        return {n: y - self.means[n] for n, y in self.samples.items() if n in self.means}

    @property
    def is_discontinuous(self) -> bool:
        flow, (w, u), idle = self.flow, self.orbit, self._waveforms.idle
        if idle is not None and (idle > _LEAST_IDLE or len(u) <= 1):
            return idle > _LEAST_IDLE
        # One phase may be idle while the diode of another conducts.
        if self.diodes:
            return self.diodes.blocks(flow.values, w[: len(flow.plant.states)], u)
        # Nothing tells of this FMU's diodes, but a current that dwells at 0 does.
        is_a_current = [flow.plant.outputs.get(name) == "A" for name in flow.rig.signals]
        sizes = np.abs(self._waveforms.values[:, is_a_current])
        dwells = (sizes < 1e-3 * sizes.max(axis=0)).mean(axis=0) > 5 * _LEAST_IDLE
        return bool(idle is None and not flow.plant.states and dwells.any())

    @property
    def multipliers(self) -> Vector:
        """Those of the plant alone, under a constant control."""
        x = self.flow.inner(self.orbit.w)
        return multipliers(self.flow.linearised(x, self.orbit.u)[1][-len(x) :] - np.eye(len(x)))

    @property
    def is_stable(self) -> bool:
        return bool(np.abs(self.multipliers).max() < STABLE_BELOW)

    def cure_by_a_ramp(self, wanted: Values, is_cured: Callable[["Periodic"], bool]) -> str:
        """Name the least slope ramp under which the steady state at `wanted` is cured."""
        flow, (w, u), modulator = self.flow, self.orbit, self.flow.rig.modulator

        def cures(ramp: float) -> bool:
            other = replace(flow, rig=flow.rig.with_ramp(ramp))
            orbit = orbits.regulated(other, wanted, u, flow.inner(w))
            return orbit is not None and is_cured(Periodic(other, orbit))

        swing = self.ripple[modulator.current] * modulator.periods / flow.rig.step
        ramps = modulator.ramp + swing * np.append(0, 2.0 ** np.arange(-3, 4))
        if (k := next((k for k in range(1, len(ramps)) if cures(ramps[k])), None)) is None:
            return "no ramp alone cures it"
        too_little, enough = ramps[k - 1 : k + 1]
        while enough - too_little > 1e-3 * enough:
            middle = (too_little + enough) / 2
            too_little, enough = (too_little, middle) if cures(middle) else (middle, enough)
        return f"a modulator.ramp above {enough * 1e-6:.3g} A/us cures it"

    def gain(self, signal: str) -> float:
        """Return how far a signal's mean moves in the end, as all controls move alike."""
        _, A, B, *_ = self.flow.over(*self.orbit, self.flow.rig.step)
        return float(least_step(A, -B.sum(axis=1))[self.flow.rig.signals.index(signal)])

    @property
    def first_state(self) -> tuple[Vector, dict[str, float]]:
        """The FMU's state as a step begins, and its outputs just before that."""
        rig, last = self.flow.rig, self._waveforms.values[-1].tolist()
        outputs = dict(zip(map(rig.theirs, rig.signals), last, strict=True))
        return self.flow.inner(self.orbit.w), outputs

    @cached_property
    def _waveforms(self) -> Waveforms:
        return self.flow.waveforms(self.flow.inner(self.orbit.w), self.orbit.u)


@dataclass(frozen=True, eq=False)
class SwitchedAssessment(Assessment):
    """Its verdict and its margins are the switched loop's. A proof may add to them."""

    assess_the_average: Callable[[], Assessment] | None = None
    is_its_average: bool = True
    """Whether that averaged model is exactly this plant's, so that its proofs carry over."""

    model: ClassVar[str] = "switched"
    stable_below: ClassVar[float] = STABLE_BELOW
    not_found: ClassVar[str] = NOT_FOUND

    @classmethod
    def around(
        cls,
        loop: Loop,
        u: Vector,
        diodes: Diodes | None,
        assess_the_average: Callable[[], Assessment] | None,
    ) -> Self:
        """Search from the control u. Of several steady states, it takes a stable one."""
        unsolved = cls(loop, None, diodes, assess_the_average=assess_the_average)
        solutions = []
        for orbit in unsolved._starts(u):
            if (solved := unsolved._from(orbit)).at:
                solutions.append(solved)
                if not (solved.is_unstable_when_sampled or solved.outside):
                    return solved
        return min(solutions, key=lambda a: bool(a.outside), default=unsolved)

    def with_laws(self, laws: Sequence[ControlLaw]) -> Self:
        return replace(super().with_laws(laws), assess_the_average=None)

    @cached_property
    def periodic(self) -> Periodic | None:
        if not self.at or self.at.state is None:
            return None
        return Periodic(self._flow, Orbit(self.at.state[: self._flow.size], self.at.u), self.diodes)

    @cached_property
    def averaged(self) -> Assessment | None:
        """It is None where averaging does not hold."""
        if not (self.assess_the_average and self.is_its_average) or self.is_discontinuous:
            return None
        average = self.assess_the_average()
        return None if average.beyond_the_model else average

    @property
    def means(self) -> dict[str, float] | None:
        return self.periodic.means if self.periodic else None

    @property
    def is_discontinuous(self) -> bool:
        return bool(self.periodic and self.periodic.is_discontinuous)

    @cached_property
    def certificate(self) -> Certificate | None:
        return self.averaged.certificate if self.averaged else None

    @cached_property
    def poles(self) -> Array | None:
        return self.averaged.poles if self.averaged else None

    @property
    def is_unstable(self) -> bool:
        return self.is_unstable_when_sampled and super().is_unstable

    @property
    def is_unstable_when_sampled(self) -> bool:
        return (self.spectral_radius or 0) >= self.stable_below

    @cached_property
    def boundary_load(self) -> float | None:
        return self.assess_the_average().boundary_load if self.assess_the_average else None

    @cached_property
    def beyond_the_model(self) -> str | None:
        """This says why the modulator cannot give the steady state that was found."""
        modulator, step = self.loop.tasks[0].structure.modulator, self.loop.period
        if not (self.at and modulator):
            return None
        u, period = self.at.u, self._flow.rig.duration(self.at.u) / modulator.periods
        if self.outside:
            return f"the set-point is out of reach, since {self.outside[0]}"
        if modulator.sets_a_duty and (pulse := u.min() * period) < modulator.min_pulse:
            return (
                f"it needs pulses of {show(pulse, 's', 3)}, below modulator.min_pulse. So it skips "
                "pulses, and has no periodic steady state"
            )
        if modulator.periods_to_wait(u[0], period) > modulator.wait:
            return (
                f"at u = {u[0]:.4g} the control is ready too late for the period that takes it at "
                f"the start of the run. Raise controller.delay, by less than {show(step, 's', 3)}"
            )
        return None

    @cached_property
    def verdict(self) -> Verdict:
        if not self.at:
            hint = ", and modulator.min_pulse may pass more than the load takes"
            modulator = self._flow.rig.modulator
            return Verdict(NONE, self.not_found + hint * bool(modulator and modulator.min_pulse))
        if self.is_unstable_when_sampled and not self.outside:
            word, notes = UNSTABLE, [self._instability]
        elif self.beyond_the_model:
            word, notes = NONE, [self.beyond_the_model]
        elif not self.at.is_reached:
            word, notes = (
                NONE,
                ["the set-point is out of reach, and it settles at the nearest point"],
            )
        elif self.averaged and self.averaged.verdict.word in (GLOBAL, LOCAL):
            word, notes = self.averaged.verdict.word, [self.averaged.verdict.reason]
        else:
            word, notes = NONE, ["no proof covers this loop", "its linearisation is stable"]
        if others := ", ".join(f"{orbit.u[0]:.4g}" for orbit in self._others):
            notes.append(f"the steady state is not unique: u = {others} meets the set-point too")
        return Verdict(word, "; ".join(notes))

    def max_step(self, longest: float) -> float | None:
        """The step is tied to the switching here, so only an averaged loop can have another."""
        is_known = self.averaged and not self.is_unstable_when_sampled
        return self.averaged.max_step(longest) if self.averaged and is_known else None

    @property
    def _flow(self) -> SwitchedFlow:
        assert isinstance(self.loop.flow, SwitchedFlow)
        return self.loop.flow

    @property
    def _wanted(self) -> Values:
        """The set-points, by the measurements that an integrator would hold at them."""
        structure, names = self.loop.tasks[0].structure, list(self.loop.plant.setpoints)
        sensors = [structure.sensors.names[k] for k in structure.sensors.regulated] or names
        return {y: self.loop.nominal[name] for y, name in zip(sensors, names, strict=True)}

    def _starts(self, u: Vector) -> Iterator[Orbit]:
        """Yield steady states of the plant alone, from which the loop's may be near."""
        flow, x, structure = self._flow, self._flow.rig.first_state, self.loop.tasks[0].structure
        if self.assess_the_average and not (structure.has_estimator or structure.acts_on_errors):
            at = self.assess_the_average().at  # such a law lets the output droop
            if at and (orbit := orbits.under(flow, np.clip(at.u, *flow.limits), x)):
                yield orbit
        if orbit := orbits.regulated(flow, self._wanted, u, x):
            yield orbit
            if len(self._wanted) == 1:
                yield from orbits.every_regulated(flow, self._wanted, x, besides=orbit.u)
        elif orbit := orbits.under(flow, u, x):
            yield orbit

    def _from(self, orbit: Orbit) -> Self:
        loop, (w, u), (task,) = self.loop, orbit, self.loop.tasks
        z = w[: len(loop.plant.states)]
        about = (z, u) if task.structure.has_estimator else (loop.z_star, loop.u_star)
        if (x := loop.steady_state(loop.state(z, u, u, *about, w))) is None:
            return replace(self, at=None)
        return replace(self, at=Equilibrium(loop, loop.plant_state(x), loop.control(x), x))

    @property
    def _others(self) -> list[Orbit]:
        """The other steady states that give the same sample."""
        assert self.periodic
        if len(self._wanted) > 1 or self.outside:
            return []
        held, (w, u) = {y: self.periodic.samples[y] for y in self._wanted}, self.periodic.orbit
        return list(orbits.every_regulated(self._flow, held, self._flow.inner(w), besides=u))

    @property
    def _instability(self) -> str:
        assert self.opened and self.periodic
        worst = max(self.opened.multipliers, key=abs)
        growth = f"grows by a factor of {abs(worst):.5g} in each step"
        modulator = self._flow.rig.modulator
        has_a_ramp = modulator and modulator.type == PEAK_CURRENT
        if has_a_ramp and (not self.periodic.is_stable or worst.real < -1):
            # The voltage loop moves the least ramp, so each is tried in the closed loop.
            cure = self.periodic.cure_by_a_ramp(self._wanted, self._is_stable_from)
            return f"a subharmonic oscillation {growth}, and {cure}"
        frequency = show(abs(np.angle(worst)) / (2 * np.pi * self.opened.h), "Hz", 3)
        if worst.imag == 0:
            return f"a {'subharmonic oscillation' if worst.real < 0 else 'drift'} {growth}"
        return f"an oscillation at {frequency} {growth}"

    def _is_stable_from(self, periodic: Periodic) -> bool:
        trial = replace(self, loop=replace(self.loop, flow=periodic.flow))._from(periodic.orbit)
        return bool(trial.at) and not trial.is_unstable_when_sampled
