"""What a control law provides: its continuous form, and the parts and fields of its sampled one."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from pbcfmi.control.belief import Belief
from pbcfmi.control.continuous import Continuous
from pbcfmi.control.sampled.record import Part
from pbcfmi.control.selection import select
from pbcfmi.control.targets import Targets
from pbcfmi.core.errors import InputError, about
from pbcfmi.core.limits import CONTROLLER_CONTROLS, CONTROLLER_STATES
from pbcfmi.core.settings import Settings, check_sign
from pbcfmi.core.timing import Array
from pbcfmi.core.units import amperes, slope_to_si, to_si
from pbcfmi.plants.form import per_mass
from pbcfmi.plants.model import stations


@dataclass(frozen=True)
class Point:
    """One station at an equilibrium, in the terms of `Continuous`."""

    z: Array
    u: Array
    v: Array
    xi: Array


class Law(Settings):
    """The keys of a [controller] table are a law's fields."""

    logs: ClassVar[Mapping[str, str]] = {}
    """What its slave gives for each control, beside the control itself, and from which field."""
    aim: ClassVar[Part]
    """Works out what depends on the reference and the gains alone."""
    hold: ClassVar[Part]
    """Keeps its integrators from winding up while the current is limited."""

    limit: dict[str, Any] = {}
    ramp: dict[str, Any] = {}

    @property
    def estimator_rate(self) -> float:
        """Γ, in 1/s."""
        return 0.0

    @property
    def tracks(self) -> bool:
        """Whether it moves its reference as it runs."""
        return bool(self.ramp or self.estimator_rate)

    def table(self) -> dict[str, Any]:
        """With every value spelled out, but for the additions that are off."""
        unused = {name for name in ("limit", "ramp", "estimator") if not getattr(self, name, None)}
        return self.model_dump(exclude=unused)

    def check(self, belief: Belief) -> None:
        """Refuse a plant or a reference that this law cannot serve."""
        check_size(len(belief.z), len(belief.u))
        self.current_limits(belief)
        if self.tracks:
            with about("estimator" if self.estimator_rate else "ramp"):
                targets = Targets.of(belief)
            self.slopes(belief, targets)

    def current_limits(self, belief: Belief) -> Array:
        """For each state; 0 where there is none."""
        plant, limits = belief.plant, np.zeros(len(belief.z))
        if not self.limit:
            return limits
        units = list(plant.states.items())
        currents = [units[k][0] for s in stations(plant) for k in s.states if amperes(units[k][1])]
        for key, k, value in select(self.limit, "limit", belief.states, currents, belief.station):
            with about(key):
                limits[k] = check_sign(to_si(value, plant.states[belief.states[k]]), positive=True)
                if not (belief.model.J[1:, k].any() or belief.model.E_u[:, k].any()):
                    raise InputError("no control acts on this current directly. Limit another.")
        return limits

    def relief(self, belief: Belief) -> Array:
        """For each limited current, a direction of u that moves it, and if possible no other."""
        limited = self.current_limits(belief) > 0
        gain = per_mass(belief.model, belief.model.g(belief.z))
        if limited.any() and np.linalg.matrix_rank(gain[limited]) == limited.sum():
            gain[limited] = np.linalg.pinv(gain[limited]).T
        gain[~limited] = 0.0
        gain[limited] /= np.abs(gain[limited]).max(axis=1, keepdims=True)
        return gain

    def slopes(self, belief: Belief, targets: Targets) -> Array:
        """Of each row of the targets; 0 where there is no ramp."""
        plant, slopes = belief.plant, np.zeros(len(targets.weight))
        known = [*plant.setpoints, *targets.names]
        for key, k, value in select(self.ramp, "ramp", targets.names, known, belief.station):
            with about(key):
                unit = {**plant.states, **plant.outputs}[targets.names[k]]
                slopes[k] = check_sign(slope_to_si(value, unit), positive=True)
        return slopes

    def continuous(self, belief: Belief) -> Continuous:
        raise NotImplementedError

    def parts(self) -> list[Part]:
        """From the measurement and the reference to u, in the order of evaluation."""
        raise NotImplementedError

    def fields(self, belief: Belief, delay: int) -> dict[str, Any]:
        """Of the parts' record: its settings and its first state. The rest are 0."""
        raise NotImplementedError

    def design(self, belief: Belief) -> dict[str, Any]:
        """Fields of its own that change with the estimates."""
        return {}

    def at_rest(self, point: Point, delay: int) -> dict[str, Array]:
        """The fields that are its state, at an equilibrium."""
        raise NotImplementedError


def check_size(states: int, controls: int) -> None:
    if states > CONTROLLER_STATES or controls > CONTROLLER_CONTROLS:
        raise InputError(
            f"type: one controller takes at most {CONTROLLER_STATES} states and "
            f"{CONTROLLER_CONTROLS} controls, not {states} and {controls}. Reduce the model."
        )
