"""The keys of [plant] that choose a variant of a bundled plant, and the limits of controls."""

import math
from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import Field

from pbcfmi.control.supervision import pairs_by_name
from pbcfmi.core import limits
from pbcfmi.core.errors import InputError, UnknownKeyError, about, suggest
from pbcfmi.core.settings import Settings
from pbcfmi.core.units import to_si


class Rectifier(Settings):
    rectifier: Literal["synchronous", "diode"] = "synchronous"


class Phases(Settings):
    phases: Annotated[int, Field(ge=1, le=limits.CONTROLLER_CONTROLS)] = 2


class ThreePhase(Settings):
    three_phase: bool = False


# For any other plant these names stay free for its own parameters.
OPTIONS: dict[str | None, type[Settings]] = {
    **dict.fromkeys(("boost", "buck", "buck_boost"), Rectifier),
    **dict.fromkeys(("vsc_hvdc", "dc_grid"), ThreePhase),
    "interleaved_boost": Phases,
}
NAMES = sorted({name for kind in OPTIONS.values() for name in kind.model_fields})


def read_limits(table: Mapping[str, Any]) -> dict[str, tuple[float, float]]:
    found: dict[str, tuple[float, float]] = {}
    for name, given in pairs_by_name(table).items():
        with about(f"plant.controls.{name}"):
            ends = [to_si(end, "") for end in given] if isinstance(given, list) else []
            if len(ends) != 2 or not -math.inf < ends[0] < ends[1]:
                raise InputError("needs its lowest and its highest value, as in [0, 0.95].")
        found[name] = ends[0], ends[1]
    return found


def with_limits(
    controls: Mapping[str, tuple[float, float]], given: Mapping[str, tuple[float, float]]
) -> dict[str, tuple[float, float]]:
    """An array's name stands for all of its elements."""
    for name in given.keys() - {*controls, *(control.partition("[")[0] for control in controls)}:
        raise UnknownKeyError(f"plant.controls.{name}: unknown key. {suggest(name, controls)}")
    return {n: given.get(n) or given.get(n.partition("[")[0], ends) for n, ends in controls.items()}
