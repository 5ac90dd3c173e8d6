"""The [plant] table: which Python model, and which FMU stands for it."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pbcfmi import plants
from pbcfmi.compiler.bundled import bundled_source
from pbcfmi.compiler.grid_source import grid_source
from pbcfmi.compiler.source import Source, library_source, modelica_source
from pbcfmi.core.errors import InputError, UnknownKeyError, about, is_misspelt, suggest
from pbcfmi.core.nested import flatten
from pbcfmi.cosim.archive import Archive
from pbcfmi.plants.grid import DcGrid
from pbcfmi.plants.lossy import LOSSES, Lossy
from pbcfmi.plants.names import start_name
from pbcfmi.plants.plant import Plant
from pbcfmi.scenario.schema import ControllerChoice, PlantChoice, plant_keys
from pbcfmi.scenario.user_code import blaming, load_class

if TYPE_CHECKING:  # it needs SymPy, which is slow to import
    from pbcfmi.scenario.circuit import Drawn

GRID = "dc_grid"


class Opaque(Plant):
    """A plant that is known only by its FMU, so that it has no reference and no certificate."""

    def __init__(
        self, archive: Archive, signals: Mapping[str, str], controls: Collection[str]
    ) -> None:
        ours = {theirs: name for name, theirs in signals.items()}
        found = {ours.get(v.name, v.name): v for v in archive.variables.values()}
        self.typed = {name: v for name, v in found.items() if not v.is_real}
        entries = {n: (v.start_number if v.is_number else 0.0, v.unit) for n, v in found.items()}
        signal = {name: v.causality for name, v in found.items() if v.is_number}
        inputs = [name for name, causality in signal.items() if causality == "input"]
        self.outputs = {
            n: found[n].unit for n, causality in signal.items() if causality == "output"
        }
        named = [name for name in signals if signal.get(name) == "local"]
        states = [ours.get(name, name) for name in archive.state_names()]
        inner = named if self.outputs else [*states, *named]
        self.outputs |= {name: found[name].unit for name in inner}
        self.controls = {
            name: (found[name].low, found[name].high) for name in inputs if name in controls
        }
        self.inputs = {name: entries[name] for name in inputs if name not in controls}
        # Calculated ones too, so that setting one is refused for what it is.
        self.parameters = {name: entry for name, entry in entries.items() if name not in inputs}
        self.setpoints = {name: (0.0, unit) for name, unit in self.outputs.items()}


@dataclass(frozen=True)
class Origin:
    """Where the plant's FMU comes from."""

    fmu: Path | Source
    interface: str | None
    signals: Mapping[str, str]
    """Our names to the FMU's, where they differ."""
    values: Mapping[str, Any]
    """The other keys of [plant], as they were written."""
    has_model: bool = True
    """Whether there is a Python model, written or derived, and so an operating point."""
    shaping: frozenset[str] = frozenset()
    """Keys that must go into the source, though the FMU could be given them."""
    done: frozenset[str] = frozenset()
    """Keys that are no longer for the FMU, since they went into the averaging."""
    drawn: "Drawn | None" = None
    """The circuit from which `fmu` was written."""
    switched: Source | None = None
    """That circuit itself, if a run drives its gates in place of the averaged model."""

    def name_of(self, name: str) -> str:
        return self.signals.get(name, name)


def read_model(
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
            raise InputError(f"plant.model: is missing. {suggest('', [*plants.BUNDLED, GRID])}")
        return None
    if choice.model == GRID:
        for name in {*choice.terminals, *choice.sources, *choice.cables} & _reserved():
            raise InputError(
                f"plant: '{name}' is a key of the scenario, and cannot name a part. Rename it."
            )
        holding = [name for name in choice.terminals if f"{name}.v" in flatten(setpoint)]
        return DcGrid(choice.terminals, choice.sources, choice.cables, holding, **options)
    if choice.model in plants.BUNDLED:
        ideal = plants.BUNDLED[choice.model](**{k: options[k] for k in options if k != "rectifier"})
        has_losses = choice.model in plants.DC_DC and not LOSSES.keys().isdisjoint(stated)
        regulated = "v_out" if "v_out" in setpoint else "v_C"
        return Lossy(ideal, regulated) if has_losses else ideal
    with about("plant.model"):
        if ":" not in choice.model:
            raise InputError(
                f"unknown model '{choice.model}'. {suggest(choice.model, [*plants.BUNDLED, GRID])}"
            )
        if not issubclass(model := load_class(choice.model, folder), Plant):
            raise InputError(f"{model.__name__} is no plant. Derive it from pbcfmi.Plant.")
        with blaming(f"creating {model.__name__}"):
            return model()


def read_origin(
    choice: PlantChoice,
    folder: Path,
    plant: Plant | None,
    values: Mapping[str, Any],
    drawn: "Drawn | None",
) -> Origin:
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
    has_model = bool(plant or choice.controls)
    fmu = drawn.source if drawn else _fmu(choice, folder, plant)
    return Origin(fmu, choice.interface, signals, values, has_model, drawn=drawn)


def _fmu(choice: PlantChoice, folder: Path, plant: Plant | None) -> Path | Source:
    if choice.fmu and choice.modelica:
        raise InputError("plant.fmu: plant.modelica is given too. Keep one of them.")
    if choice.fmu:
        return folder / choice.fmu
    if choice.modelica:
        with about("plant.modelica"):
            return modelica_source(folder, choice.modelica, choice.libraries)
    if isinstance(plant, DcGrid):
        return grid_source(plant.terminals, plant.sources, plant.cables, plant.three_phase)
    if choice.model not in plants.BUNDLED:
        raise InputError(
            "plant.modelica: is missing. Name the model's .mo file, or its FMU as plant.fmu."
        )
    source = bundled_source(choice.model)
    if isinstance(plant, Lossy):
        twin = f"PBC.Plants.Lossy{type(plant.ideal).__name__}"
        source = library_source(f"lossy_{choice.model}", twin)
    return source.with_defaults(plant._structure) if plant and plant._structure else source


def names_of(plant: Plant) -> list[str]:
    tables = (plant.states, plant.outputs, plant.controls, plant.inputs, plant.parameters)
    return [*(name for table in tables for name in table), *map(start_name, plant.states)]


def _reserved() -> set[str]:
    return {*plant_keys({"model": GRID}), *ControllerChoice.model_fields, "plant"}
