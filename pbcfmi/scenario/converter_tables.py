"""The tables [converter.NAME], each of which gives a part of the plant its own controller."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path

from pbcfmi.control.laws.law import ControlLaw
from pbcfmi.core.errors import InputError, Mistakes
from pbcfmi.core.limits import STEPS_IN_A_COMMON_PERIOD
from pbcfmi.core.settings import Duration, Settings, flatten
from pbcfmi.core.units import show
from pbcfmi.plants.plant import Plant
from pbcfmi.scenario.controller_table import ControllerTable, read_controller
from pbcfmi.scenario.document import Table
from pbcfmi.scenario.schema import ControllerChoice, Top, split


class ConverterTable(Settings):
    states: list[str]
    controls: list[str]
    step: Duration | None = None
    setpoint: Table
    controller: Table = {}


@dataclass(frozen=True)
class Declared:
    """One converter, before its names are looked up in the plant."""

    name: str
    table: ConverterTable
    step: float
    controller: ControllerTable
    """Its own keys, with those of [controller] as their defaults."""

    @property
    def law(self) -> ControlLaw:
        return self.controller.laws[0]


def read_converters(top: Top, folder: Path) -> tuple[Top, list[Declared]]:
    """Also return the tables with all set-points, and with the step of which each is a multiple."""
    if top.setpoint:
        raise InputError(
            "setpoint: each converter has its own. Move it into that converter's table."
        )
    mistakes, converters = Mistakes(), []
    for name, given in (top.converter or {}).items():
        with mistakes:
            converters.append(_declared(name, given, top, folder))
    mistakes.report()
    if not converters:
        raise InputError("converter: is empty. Add a table [converter.NAME], or remove it.")
    if top.modulator is not None or any(
        c.controller.choice.modulation == "pwm" or getattr(c.law, "light_load", None)
        for c in converters
    ):
        raise InputError(
            "converter: a system of converters runs on its averaged model only. Remove "
            "[modulator], controller.modulation and controller.light_load."
        )
    setpoints: Table = {}
    for converter in converters:
        setpoints = flatten(converter.table.setpoint) | setpoints
    step = common_step({converter.name: converter.step for converter in converters})
    changes = {"step": step, "setpoint": setpoints, "controller": top.controller or {}}
    return top.model_copy(update=changes), converters


def common_step(steps: Mapping[str, float]) -> float:
    """Return the longest step of which each is a multiple."""
    shortest, most = min(steps.values()), STEPS_IN_A_COMMON_PERIOD
    ratios = [Fraction(step / shortest).limit_denominator(most) for step in steps.values()]
    parts = math.lcm(*(ratio.denominator for ratio in ratios))
    counts = [int(ratio * parts) for ratio in ratios]
    each = zip(counts, steps.values(), strict=True)
    are_whole = all(abs(count * shortest / parts - step) <= 1e-6 * step for count, step in each)
    if not are_whole or math.lcm(*counts) > most:
        distinct = {step: name for name, step in reversed(list(steps.items()))}
        listed = ", ".join(f"{show(step, 's', 7)} ({name})" for step, name in distinct.items())
        raise InputError(
            f"converter: the steps {listed} have no common period of at most {most} ticks of one "
            "clock. Make them small multiples of one step, as 20 µs and 50 µs are of 10 µs."
        )
    return float(f"{shortest / parts:.14g}") if parts > 1 else shortest


def _declared(name: str, given: object, top: Top, folder: Path) -> Declared:
    if not re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII) or name in ("plant", "modulator"):
        raise InputError(
            f"converter.{name}: that cannot name a converter. Use a letter, and then letters, "
            'digits and underscores, but not "plant" or "modulator".'
        )
    table = ConverterTable.read(given, f"converter.{name}.")
    if not table.setpoint:
        raise InputError(f"converter.{name}.setpoint: is empty. Give one.")
    defaults, own = top.controller or {}, table.controller
    if own.get("type", defaults.get("type", "pbc")) != defaults.get("type", "pbc"):
        defaults = split(defaults, ControllerChoice)[0]  # another type has other keys
    keys: Table = defaults | {"estimate": {}} | own  # the common estimates are the schedule's
    try:
        controller = read_controller(keys, Plant(), folder)
    except InputError as error:
        lines = [
            f"converter.{name}.{line}" if re.split(r"[.:]", line)[1] in own else line
            for line in error.args
        ]
        raise type(error)(*lines) from None
    if controller.slave:
        raise InputError(
            f"converter.{name}.controller.type: a converter needs a control law. "
            "Write it as a subclass of pbcfmi.Law."
        )
    return Declared(name, table, table.step or top.step, controller)
