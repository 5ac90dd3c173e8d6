"""A plant under its control laws: over a run, and frozen at one instant."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pbcfmi.analysis.continuous_loop import ContinuousControllers
from pbcfmi.analysis.passive_loop import PassiveControllers
from pbcfmi.control.diagram import Diagram
from pbcfmi.control.law import ControlLaw
from pbcfmi.control.nominal import Nominal, nominal_models
from pbcfmi.control.supervision import Supervision, lockouts
from pbcfmi.core.timing import Values, Vector
from pbcfmi.core.timing.timeline import Timeline
from pbcfmi.plants.model import Model
from pbcfmi.plants.plant import Plant, model_of, operating_state, stations


@dataclass(frozen=True)
class Setup:
    plant: Plant
    laws: Sequence[ControlLaw]
    """There is one for each station."""
    actual: Timeline
    """The plant's parameters and inputs."""
    nominal: Timeline
    """The controllers' estimates of those, and the set-points."""
    delay: int
    diode: bool = False
    """Whether the first state, a current, cannot reverse."""
    step: float = 0.0
    """The sample time, for which an observer is designed."""
    states_only: bool = False
    """Whether a controller that names no sensors does without measured outputs."""
    earlier: Sequence[Diagram] = ()
    """Diagrams for the same plant and sensors, whose work can be used again."""
    supervision: Supervision | None = None

    @cached_property
    def diagrams(self) -> list[Diagram]:
        if self.earlier:
            found = [replace(d, law=law) for d, law in zip(self.earlier, self.laws, strict=True)]
        else:
            first = self.nominal_models(self.nominal.at(self.nominal.curve.times[0]))
            options, each = (
                (self.delay, self.step, self.states_only),
                zip(self.laws, first, strict=True),
            )
            found = [Diagram.of(law, own, *options) for law, own in each]
        return [replace(diagram, supervision=self.supervision) for diagram in found]

    def with_gains(self, laws: Sequence[ControlLaw]) -> "Setup":
        """Return it with laws that differ only in their gains and bandwidths."""
        return replace(self, laws=laws, earlier=self.diagrams)

    @cached_property
    def current_limits(self) -> Vector:
        """The limit of each state. It is infinite where there is none."""
        limits = np.full(len(self.plant.states), np.inf)
        for diagram in self.diagrams:
            if diagram.limiter:
                own = diagram.limiter.limit
                limits[diagram.first.station.states] = np.where(own > 0, own, np.inf)
        return limits

    def at(self, t: float) -> "ClosedLoop":
        return ClosedLoop(self, self.actual.at(t), self.nominal.at(t))

    def running_at(self, t: float) -> "ClosedLoop":
        """Return the loop at t, with each input that is below its lockout raised to that."""
        loop = self.at(t)
        stops = {name: stop for name, stop in self._lockouts.items() if loop.actual[name] < stop}
        return replace(loop, actual={**loop.actual, **stops}, locked_out=stops) if stops else loop

    @cached_property
    def _lockouts(self) -> dict[str, float]:
        each = (lockouts(d.law, d.first).items() for d in self.diagrams if d.supervision)
        return {name: stop for own in each for name, (stop, _) in own if name in self.plant.inputs}

    def nominal_models(self, values: Values) -> list[Nominal]:
        return nominal_models(self.plant, stations(self.plant), values)


@dataclass(frozen=True)
class ClosedLoop:
    setup: Setup
    actual: Values
    nominal: Values
    settled: Nominal | None = None
    """The nominal model once the reference generator has settled."""
    locked_out: Values | None = None
    """The inputs that are really below their lockouts, with the values that stand in for them."""

    @cached_property
    def model(self) -> Model:
        """The plant as it is."""
        return model_of(self.setup.plant, self.actual)

    @cached_property
    def nominal_models(self) -> list[Nominal]:
        return [self.settled] if self.settled else self.setup.nominal_models(self.nominal)

    @cached_property
    def controllers(self) -> ContinuousControllers:
        return ContinuousControllers(self.setup.laws, self.nominal_models)

    @cached_property
    def passive(self) -> PassiveControllers | None:
        """The controllers in the terms of the certificates, if all are passivity-based."""
        return PassiveControllers.of(self.setup.laws, self.nominal_models)

    @cached_property
    def z_star(self) -> Vector:
        """The nominal operating point, with the states that no controller measures."""
        return operating_state(self.setup.plant, self.nominal)

    @cached_property
    def u_star(self) -> Vector:
        return np.concatenate([own.u_star for own in self.nominal_models])
