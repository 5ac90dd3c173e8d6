"""The [plant] table: the Python model, the source of its FMU, and its values."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pbcfmi.core.errors import InputError, UnknownKeyError, about, is_misspelt, suggest
from pbcfmi.core.settings import flatten
from pbcfmi.plants import library
from pbcfmi.plants.library.grid import DcGrid
from pbcfmi.plants.library.lossy import LOSSES, Lossy
from pbcfmi.plants.plant import Plant, start_name
from pbcfmi.scenario.document import Table
from pbcfmi.scenario.quantities import split_off_slow
from pbcfmi.scenario.schema import (
    OPTIONS,
    ControllerChoice,
    PlantChoice,
    Top,
    plant_keys,
    read_limits,
    split,
    split_plant,
    with_limits,
)
from pbcfmi.scenario.user_code import blaming, load_class

GRID = "dc_grid"


@dataclass(frozen=True)
class PlantTable:
    choice: PlantChoice
    model: Plant | None
    """This is a bundled or a written Python model. A derived one comes with the build."""
    values: Table
    """The parameters, inputs and first states, by dotted keys and as they were written."""
    options: Table
    limits: Mapping[str, tuple[float, float]]
    slow: list[str]
    signals: Mapping[str, str]
    """It maps our names to the FMU's, where they differ."""


def read_plant(top: Top, folder: Path) -> PlantTable:
    chosen, values = split_plant(top.plant)
    choice = PlantChoice.read(chosen, "plant.")
    (slow, values), options = split_off_slow(values), Table()
    if kind := OPTIONS.get(choice.model):
        options, values = split(values, kind)
        kind.read(options, "plant.")
    _check_its_source(choice)
    model = _read_model(choice, folder, top.setpoint, options, values)
    limits = read_limits(choice.controls)
    if model:
        model.controls = with_limits(model.controls, limits)
        # Only a switched converter shows its diode, since the averaged one conducts throughout.
        if options.get("rectifier") == "diode" and top.is_switched:
            model._structure = {"diode": True}
    return PlantTable(
        choice, model, flatten(values), options, limits, slow, _read_signals(choice, model)
    )


def _check_its_source(choice: PlantChoice) -> None:
    others = [key for key in ("model", "modelica", "fmu") if getattr(choice, key)]
    if choice.circuit and others:
        raise InputError(f"plant.circuit: plant.{others[0]} is given too. Keep one of them.")
    if choice.fmu and choice.modelica:
        raise InputError("plant.fmu: plant.modelica is given too. Keep one of them.")


def _read_model(
    choice: PlantChoice,
    folder: Path,
    setpoint: Mapping[str, Any],
    options: Mapping[str, Any],
    stated: Collection[str],
) -> Plant | None:
    """`stated` are the other keys of [plant]. A loss among them asks for the model with losses."""
    if choice.model != GRID and (choice.terminals or choice.sources or choice.cables):
        raise InputError(
            f'plant.model: only a grid has terminals, sources and cables. Set it to "{GRID}".'
        )
    if choice.model is None:
        if not (choice.fmu or choice.modelica or choice.circuit):
            raise InputError(f"plant.model: is missing. {suggest('', [*library.BUNDLED, GRID])}")
        return None
    if choice.model == GRID:
        if taken := sorted({*choice.terminals, *choice.sources, *choice.cables} & _reserved()):
            raise InputError(
                f"plant: '{taken[0]}' is a key of the scenario, and cannot name a part. Rename it."
            )
        holding = [name for name in choice.terminals if f"{name}.v" in flatten(setpoint)]
        return DcGrid(choice.terminals, choice.sources, choice.cables, holding, **options)
    if choice.model in library.BUNDLED:
        ideal = library.BUNDLED[choice.model](
            **{k: options[k] for k in options if k != "rectifier"}
        )
        has_losses = choice.model in library.DC_DC and not LOSSES.keys().isdisjoint(stated)
        regulated = "v_out" if "v_out" in setpoint else "v_C"
        return Lossy(ideal, regulated) if has_losses else ideal
    with about("plant.model"):
        if ":" not in choice.model:
            raise InputError(
                f"unknown model '{choice.model}'. {suggest(choice.model, [*library.BUNDLED, GRID])}"
            )
        if not issubclass(model := load_class(choice.model, folder), Plant):
            raise InputError(f"{model.__name__} is no plant. Derive it from pbcfmi.Plant.")
        with blaming(f"creating {model.__name__}"):
            return model()


def _read_signals(choice: PlantChoice, plant: Plant | None) -> dict[str, str]:
    signals = flatten(choice.signals)
    for name, theirs in signals.items():
        if not isinstance(theirs, str):
            raise InputError(f"plant.signals.{name}: must be the FMU's name for it, in quotes.")
        # Any other name is that of one more signal to log, unless it looks like a slip.
        if plant and name not in names_of(plant) and is_misspelt(name, names_of(plant)):
            raise UnknownKeyError(
                f"plant.signals.{name}: unknown key. {suggest(name, names_of(plant))}"
            )
    if isinstance(plant, DcGrid):
        signals = {name: name.replace(".", "_") for name in names_of(plant)} | signals
    return signals


def names_of(plant: Plant) -> list[str]:
    tables = (plant.states, plant.outputs, plant.controls, plant.inputs, plant.parameters)
    return [*(name for table in tables for name in table), *map(start_name, plant.states)]


def _reserved() -> set[str]:
    return {*plant_keys({"model": GRID}), *ControllerChoice.model_fields, "plant"}
