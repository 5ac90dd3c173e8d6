"""The tables of a scenario whose keys do not depend on the plant."""

import math
from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, field_validator

from pbcfmi.circuits import SUFFIXES
from pbcfmi.core import limits
from pbcfmi.core.errors import InputError, UnknownKeyError, about, suggest
from pbcfmi.core.settings import (
    Duration,
    Frequency,
    Instant,
    Number,
    Positive,
    Settings,
    check_sign,
    pairs_by_name,
    quantity,
)
from pbcfmi.core.units import slope_to_si, to_si

Table = dict[str, Any]


class Top(Settings):
    format: Literal[1] = 1
    description: str = ""
    start_time: Instant = 0.0
    stop_time: Instant
    step: Duration = 50e-6
    log_interval: Duration | None = None
    tolerance: Positive = 1e-3
    solver_tolerance: Annotated[Positive, Field(ge=1e-13, le=1e-2)] | None = None
    compile_controller: bool | None = None
    initial: Literal["steady_state"] | None = None
    plant: Table
    controller: Table | None = None
    converter: Table | None = None
    modulator: Table | None = None
    setpoint: Table = {}
    sensor: Table = {}
    spec: Table | None = None
    range: Table | None = None
    event: list[Table] = []
    profile: list[Table] = []

    @property
    def is_switched(self) -> bool:
        """Whether a modulator drives the plant's gates."""
        return (self.controller or {}).get("modulation") == "pwm"


class PlantChoice(Settings):
    """The keys of [plant] that are no parameter or input."""

    model: str | None = None
    fmu: str | None = None
    modelica: str | None = None
    libraries: list[str] = []
    circuit: str | None = None
    gates: dict[str, str] = {}
    ignore: list[str] = []
    models: dict[str, str] = {}
    params: dict[str, Number] = {}
    parts: dict[str, Table] = {}
    match: Literal["exact", "approximate"] = "exact"
    interface: Literal["co-simulation", "model-exchange"] | None = None
    signals: Table = {}
    controls: Table = {}
    terminals: list[str] = []
    sources: list[str] = []
    cables: dict[str, list[str]] = {}

    @field_validator("model")
    @classmethod
    def _in_any_case(cls, model: str | None) -> str | None:
        return model and (model if ":" in model else model.strip().lower())


OF_A_CIRCUIT = ("circuit", "gates", "ignore", "models", "params", "parts")


def _delay(given: Any) -> int | str:
    """Return a number of steps, or a time as it was written."""
    if isinstance(given, str) and given.strip()[-1:].isalpha():
        check_sign(to_si(given, "s"), positive=False)
    elif type(given) is not int or not 0 <= given <= limits.DELAY_SAMPLES:
        raise InputError(
            f"{given!r} does not fit. Give a whole number of steps from 0 to "
            f'{limits.DELAY_SAMPLES}, or a time with its unit, such as "0.6 us".'
        )
    return given


def _instant(given: Any) -> float | str:
    if given in ("mid_on", "mean"):
        return given
    if (isinstance(given, str) and given[:1].isalpha()) or not 0 <= to_si(given, "") < 1:
        raise InputError(
            f"{given!r} is no instant. Give a fraction of a period from 0 to below 1, or "
            '"mid_on" or "mean".'
        )
    return to_si(given, "")


def _ramp(given: Any) -> float:
    return check_sign(slope_to_si(given, "A"), positive=False)


class ModulatorTable(Settings):
    type: Literal["duty", "peak_current", "phase_shift", "frequency"] = "duty"
    frequency: Frequency | None = None
    edge: Literal["centred", "trailing", "straddling"] | None = None
    sample_at: Annotated[float | str, BeforeValidator(_instant)] | None = None
    current: str | None = None
    ramp: Annotated[float, BeforeValidator(_ramp)] | None = None
    shifted: list[str] | None = None
    dead_time: Annotated[float, quantity("s")] | None = None
    min_pulse: Annotated[float, quantity("s")] | None = None
    counts: Annotated[int, Field(ge=2)] | None = None


class ControllerChoice(Settings):
    """The keys of [controller] that are no setting of the law."""

    type: str = "pbc"
    delay: Annotated[int | str, BeforeValidator(_delay)] = 0
    modulation: Literal["averaged", "pwm"] = "averaged"
    estimate: Table = {}


class Adc(Settings):
    """It gives counts from 0 to 2^bits − 1, where 0 stands for the lower end of its range."""

    bits: Annotated[int, Field(ge=4, le=24)]
    range: list[Any]

    @property
    def resolution(self) -> float:
        return (self.range[1] - self.range[0]) / 2**self.bits

    @property
    def readable(self) -> tuple[float, float]:
        """The measurements at its lowest and its highest count."""
        return self.range[0], self.range[1] - self.resolution


class SensorTable(Settings):
    seed: Annotated[int, Field(ge=0)] = 0
    noise: Table = {}
    resolution: Table = {}
    range: Table = {}
    counts: Table = {}

    @property
    def adcs(self) -> dict[str, Adc]:
        return {name: Adc(**table) for name, table in self.counts.items()}

    def resolution_of(self, name: str) -> float:
        """Return the least change that a sensor shows, or 0 if it does not round."""
        return self.adcs[name].resolution if name in self.counts else self.resolution.get(name, 0.0)

    def errors_of(self, name: str) -> tuple[float, float, float, float]:
        """Return a sensor's noise, its resolution, and the least and the most that it reads."""
        ends = self.adcs[name].readable if name in self.counts else (-math.inf, math.inf)
        return self.noise.get(name, 0.0), self.resolution_of(name), *ends

    def is_ideal(self, name: str) -> bool:
        return not (self.noise.get(name) or self.resolution_of(name))


class Event(Settings):
    """Its other keys are those that it changes."""

    time: Instant


class Profile(Settings):
    target: str
    file: str
    column: str | int
    interpolation: Literal["hold", "linear"] = "hold"
    time_column: str | int | None = None
    scale: Number | None = None
    offset: float | str | None = None
    decimal: Literal[".", ","] | None = None
    day_first: bool | None = None


def plant_keys(table: Table) -> list[str]:
    """Name the keys of [plant] that are no values.

    Those of a circuit count only beside a netlist, since a model may have a record `params`.
    """
    has_another = any(key in table for key in ("model", "modelica", "fmu"))
    path = table.get("circuit")
    is_a_circuit = isinstance(path, str) and path.lower().endswith(SUFFIXES)
    are_for_a_circuit = is_a_circuit or not has_another
    keys = [k for k in PlantChoice.model_fields if are_for_a_circuit or k not in OF_A_CIRCUIT]
    # A model may have a number or a record of this name.
    return [key for key in keys if key != "match" or isinstance(table.get(key, ""), str)]


def split_plant(table: Table) -> tuple[Table, Table]:
    """Return the keys of [plant] that choose it, and its values."""
    keys = plant_keys(table)
    choice = {key: value for key, value in table.items() if key in keys}
    return choice, {key: value for key, value in table.items() if key not in choice}


def split(table: Table, settings: type[Settings]) -> tuple[Table, Table]:
    """Return the keys that are fields of `settings`, and the rest."""
    fields = {key: value for key, value in table.items() if key in settings.model_fields}
    return fields, {key: value for key, value in table.items() if key not in fields}


class Rectifier(Settings):
    rectifier: Literal["synchronous", "diode"] = "synchronous"


class Phases(Settings):
    phases: Annotated[int, Field(ge=1, le=limits.CONTROLLER_CONTROLS)] = 2


class ThreePhase(Settings):
    three_phase: bool = False


# For any other plant these names stay free for its own parameters.
OPTIONS: dict[str | None, type[Settings]] = {
    **dict.fromkeys(("boost", "buck", "buck_boost"), Rectifier),
    **dict.fromkeys(("vsc_hvdc", "vsc_weak_grid", "dc_grid"), ThreePhase),
    "interleaved_boost": Phases,
}
NAMES = sorted({name for kind in OPTIONS.values() for name in kind.model_fields})


def read_limits(table: Mapping[str, Any]) -> dict[str, tuple[float, float]]:
    ranges: dict[str, tuple[float, float]] = {}
    for name, given in pairs_by_name(table).items():
        with about(f"plant.controls.{name}"):
            ends = [to_si(end, "") for end in given] if isinstance(given, list) else []
            if len(ends) != 2 or not -math.inf < ends[0] < ends[1]:
                raise InputError("needs its lowest and its highest value, as in [0, 0.95].")
        ranges[name] = ends[0], ends[1]
    return ranges


def with_limits(
    controls: Mapping[str, tuple[float, float]], given: Mapping[str, tuple[float, float]]
) -> dict[str, tuple[float, float]]:
    """An array's name stands for all of its elements."""
    if unknown := sorted(
        given.keys() - {*controls, *(control.partition("[")[0] for control in controls)}
    ):
        raise UnknownKeyError(
            f"plant.controls.{unknown[0]}: unknown key. {suggest(unknown[0], controls)}"
        )
    return {n: given.get(n) or given.get(n.partition("[")[0], ends) for n, ends in controls.items()}
