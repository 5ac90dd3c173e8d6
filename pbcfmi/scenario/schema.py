"""The tables of a scenario whose keys do not depend on the plant."""

from typing import Annotated, Any, Literal

from pydantic import Field, field_validator

from pbcfmi.circuits import SUFFIXES
from pbcfmi.core import limits
from pbcfmi.core.settings import Duration, Instant, Number, Positive, Settings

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
    plant: Table
    controller: Table | None = None
    setpoint: Table = {}
    sensor: Table = {}
    spec: Table | None = None
    event: list[Table] = []
    profile: list[Table] = []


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


class ControllerChoice(Settings):
    """The keys of [controller] that are no setting of the law."""

    type: str = "pbc"
    delay: Annotated[int, Field(ge=0, le=limits.DELAY_SAMPLES)] = 0
    modulation: Literal["averaged", "pwm"] = "averaged"
    estimate: Table = {}


class SensorTable(Settings):
    seed: Annotated[int, Field(ge=0)] = 0
    noise: Table = {}
    resolution: Table = {}
    range: Table = {}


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
    return [k for k in PlantChoice.model_fields if are_for_a_circuit or k not in OF_A_CIRCUIT]


def split_plant(table: Table) -> tuple[Table, Table]:
    """Return the keys of [plant] that choose it, and its values."""
    keys = plant_keys(table)
    own = {key: value for key, value in table.items() if key in keys}
    return own, {key: value for key, value in table.items() if key not in own}


def split(table: Table, settings: type[Settings]) -> tuple[Table, Table]:
    """The keys that are fields of `settings`, and the rest."""
    own = {key: value for key, value in table.items() if key in settings.model_fields}
    return own, {key: value for key, value in table.items() if key not in own}
