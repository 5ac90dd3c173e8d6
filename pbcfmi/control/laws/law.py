"""What every control law provides. Its fields are the keys of a [controller] table."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Annotated, Any, NamedTuple, Self

import numpy as np
from pydantic import Field

from pbcfmi.control.blocks.block import Block
from pbcfmi.control.continuous import ContinuousLaw
from pbcfmi.control.nominal.model import Nominal
from pbcfmi.control.nominal.setpoints import Setpoints
from pbcfmi.core.arrays import Vector
from pbcfmi.core.errors import InputError, UnknownKeyError, about, suggest
from pbcfmi.core.limits import CONTROLLER_CONTROLS, CONTROLLER_STATES, HELD_SAMPLES
from pbcfmi.core.settings import Numbers, Settings, check_sign, flatten
from pbcfmi.core.units import amperes, slope_to_si, to_si
from pbcfmi.plants.plant import Converter, converters

SUPERVISING = ("enable", "lockout", "hold_over", "safe_output")
"""The keys of a law that give it a supervisor."""


class Gain(NamedTuple):
    """How an export describes a number that may be changed between steps."""

    meaning: str
    unit: str = ""
    least: float | None = 0.0
    is_symmetric: bool = False
    key: str = ""
    """The scenario's key, if that is not its name."""


class ControlLaw(Settings):
    """The base of the built-in laws, and of `Law`."""

    sensors: list[str] | None = None
    """The states, outputs and inputs that it measures. None stands for every state."""
    limit: dict[str, Any] = {}
    """The greatest size of some currents."""
    ramp: dict[str, Any] = {}
    """The greatest slope of some set-points."""
    enable: bool | None = None
    """Whether it is enabled at the start."""
    lockout: dict[str, Any] = {}
    """The measurements below which it switches the gates off."""
    hold_over: Annotated[int, Field(ge=0, le=HELD_SAMPLES)] | None = None
    """The number of bad samples in a row that keep the last control. One more trips it."""
    safe_output: Numbers | None = None
    """The controls while the gates are off."""

    def continuous(self, nominal: Nominal) -> ContinuousLaw:
        """Return the law in continuous time."""
        raise NotImplementedError

    def sampled(self, nominal: Nominal) -> Block[Any]:
        """Return the block that takes a sample from the measurement to u."""
        raise NotImplementedError

    def described(self) -> Mapping[str, Gain]:
        """Return what each setting of that block means."""
        raise NotImplementedError

    def parameters(self) -> dict[str, Any]:
        """Return the keys that a tuning may scale, each with its number or its list of numbers."""
        raise NotImplementedError

    def log_units(self) -> dict[str, str]:
        """Return the unit of each value that its continuous form logs, by its name."""
        return {}

    def for_plant(self, first: Nominal, step: float) -> Self:
        """Return the law, with the defaults filled in that follow from the plant and the step."""
        return self

    def states_of_a_cascade(self, first: Nominal) -> list[int] | None:
        """Return the states whose measurements it takes as they are, if it needs no others."""
        return None

    @property
    def gains_to_design(self) -> list[str]:
        """The keys that are left out, to be designed from the plant."""
        return []

    @property
    def named_signals(self) -> list[str]:
        """The measurements that its keys name."""
        return self.sensors or []

    @property
    def is_supervised(self) -> bool:
        return any(getattr(self, key) not in (None, {}) for key in SUPERVISING)

    def table(self) -> dict[str, Any]:
        """Return its keys with every value spelled out, except for the additions that are off."""
        additions = ("sensors", "limit", "ramp", "estimator", "voltage_loop", "droop", "lockout")
        unused = {key for key in additions if not getattr(self, key, None)}
        return self.model_dump(exclude=unused, exclude_none=True)

    def check(self, nominal: Nominal) -> None:
        """Refuse a plant or an operating point that this law cannot serve."""
        check_size(len(nominal.z_star), len(nominal.u_star))


def check_size(states: int, controls: int) -> None:
    if states > CONTROLLER_STATES or controls > CONTROLLER_CONTROLS:
        raise InputError(
            f"type: one controller takes at most {CONTROLLER_STATES} states and "
            f"{CONTROLLER_CONTROLS} controls, not {states} and {controls}. Reduce the model."
        )


def current_limits(law: ControlLaw, nominal: Nominal) -> Vector:
    """Return the limit of each of the converter's states, or 0 where there is none."""
    plant, limits = nominal.plant, np.zeros(len(nominal.z_star))
    if not law.limit:
        return limits
    units = list(plant.states.items())
    currents = [units[k][0] for s in converters(plant) for k in s.states if amperes(units[k][1])]
    g = nominal.model.jacobians(nominal.z_star, nominal.u_star)[1]
    for key, k, value in select(law.limit, "limit", nominal.states, currents, nominal.converter):
        with about(key):
            limits[k] = check_sign(to_si(value, plant.states[nominal.states[k]]), positive=True)
            if not g[k].any():
                raise InputError("no control acts on this current directly. Limit another.")
    return limits


def ramp_slopes(law: ControlLaw, nominal: Nominal, setpoints: Setpoints) -> Vector:
    """Return the slope for each row of the set-points' conditions, or 0 where there is no ramp."""
    plant, slopes = nominal.plant, np.zeros(len(setpoints.weight))
    known = [*plant.setpoints, *setpoints.names]
    for key, k, value in select(law.ramp, "ramp", setpoints.names, known, nominal.converter):
        with about(key):
            unit = {**plant.states, **plant.outputs}[setpoints.names[k]]
            slopes[k] = check_sign(slope_to_si(value, unit), positive=True)
    return slopes


def select(
    table: Mapping[str, Any],
    title: str,
    local_names: Sequence[str],
    known: Sequence[str],
    converter: Converter,
) -> Iterator[tuple[str, int, Any]]:
    """Return each of the converter's keys in full, with its place in `local_names` and its value.

    `known` are the names of all converters.
    A key may leave out the converter's name, or an array's index to mean every element.
    """

    def names(key: str, name: str) -> bool:
        local = name.partition(".")[2] if converter.prefix_of_signals else name
        return key in (name, local, name.partition("[")[0], local.partition("[")[0])

    for key, value in sorted(flatten(table).items(), key=lambda item: len(item[0])):
        if not any(names(key, name) for name in known):
            raise UnknownKeyError(f"{title}.{key}: unknown key. {suggest(key, known)}")
        yield from (
            (f"{title}.{key}", k, value) for k, n in enumerate(local_names) if names(key, n)
        )
