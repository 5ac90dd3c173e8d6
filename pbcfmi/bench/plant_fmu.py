"""The FMU of a scenario's plant, with the values that shape it built in."""

from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from pbcfmi.bench.circuit import Drawn
from pbcfmi.core.errors import InputError, about
from pbcfmi.core.units import to_si
from pbcfmi.fmi.archive import Archive
from pbcfmi.fmi.variables import Variable
from pbcfmi.modelica.bundled import bundled_source, export_source
from pbcfmi.modelica.grid_source import grid_source
from pbcfmi.modelica.source import Source, library_source, modelica_source
from pbcfmi.plants import library
from pbcfmi.plants.library.grid import DcGrid
from pbcfmi.plants.library.lossy import Lossy
from pbcfmi.plants.plant import state_of_start
from pbcfmi.scenario.plant_table import PlantTable


@dataclass(frozen=True)
class PlantFmu:
    path: Path
    exporter: str
    source: Source | None = None
    built_in: frozenset[str] = frozenset()
    """The stated values that are in its source, since no FMU can be given them."""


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
    drawn: Drawn | None = None
    """The circuit from which `fmu` was written."""
    switched: Source | None = None
    """That circuit itself, if a run drives its gates in place of the averaged model."""
    exporter: str = "auto"

    @cached_property
    def built(self) -> PlantFmu:
        """The FMU is built when it is first needed. To check a bundled plant, it never is."""
        return _built(self)

    @property
    def is_the_users(self) -> bool:
        return isinstance(self.fmu, Path) or self.fmu.is_the_users

    def name_of(self, name: str) -> str:
        return self.signals.get(name, name)


def source_of(table: PlantTable, folder: Path) -> Path | Source:
    """Return the FMU that the scenario names, or the Modelica from which to build one."""
    choice, plant = table.choice, table.model
    if choice.fmu:
        return folder / choice.fmu
    if choice.modelica:
        with about("plant.modelica"):
            return modelica_source(folder, choice.modelica, choice.libraries)
    if isinstance(plant, DcGrid):
        return grid_source(plant.terminals, plant.sources, plant.cables, plant.three_phase)
    if choice.model not in library.BUNDLED:
        raise InputError(
            "plant.modelica: is missing. Name the model's .mo file, or its FMU as plant.fmu."
        )
    source = bundled_source(choice.model)
    if isinstance(plant, Lossy):
        twin = f"PBC.Plants.Lossy{type(plant.ideal).__name__}"
        source = library_source(f"lossy_{choice.model}", twin)
    return source.with_defaults(plant._structure) if plant and plant._structure else source


def _built(origin: Origin) -> PlantFmu:
    if isinstance(origin.fmu, Path):
        return PlantFmu(origin.fmu, "external")
    if origin.switched:
        built = export_source(origin.switched, origin.exporter)
        return PlantFmu(built.path, built.exporter, origin.switched, origin.done)
    stated = {origin.name_of(name): value for name, value in origin.values.items()}
    stated = {name: value for name, value in stated.items() if name not in origin.done}
    shaping = set(map(origin.name_of, origin.shaping))
    source, done, freed = origin.fmu, dict[str, Any](), dict[str, float]()
    while True:
        with about("plant.modelica" if source.is_the_users else "plant"):
            built = export_source(source, origin.exporter)
        more, starts = dict[str, Any](), list[str]()
        if source.is_the_users:
            # A value may bring in a component that has such parameters of its own.
            archive = Archive(built.path)
            more = _structural_values(archive, stated, done, shaping.union(archive.bounding))
            starts = [name for name in _starts_to_free(origin, archive) if name not in freed]
        if not (more or starts):
            names = frozenset(name for name in origin.values if origin.name_of(name) in done)
            return PlantFmu(built.path, built.exporter, source, names | origin.done)
        done |= more
        freed |= dict.fromkeys(starts, 0.0)
        source = origin.fmu.with_defaults(done | freed, starts=freed)


def _starts_to_free(origin: Origin, archive: Archive) -> list[str]:
    """Name the states that a run must set, but whose start is a formula of parameters.

    No FMU takes a value for those, so the source is built again with a number in that place.
    """
    if not origin.has_model:
        return []
    stated = [archive.starts.get(origin.name_of(state_of_start(key))) for key in origin.values]
    mapped = {theirs for name, theirs in origin.signals.items() if state_of_start(name)}
    return [
        name
        for name, start in archive.starts.items()
        if name == start.state
        and (start in stated or not start.is_set_by_the_model)
        and start.parameters
        and not any(state_of_start(p) or p in mapped for p in start.parameters)
    ]


def _structural_values(
    archive: Archive, stated: Mapping[str, Any], done: Collection[str], shaping: Collection[str]
) -> dict[str, Any]:
    """Those of the stated values that must go into the source, as Modelica has them."""
    variables, values = archive.variables, {}
    needed = (name for name in stated if name in shaping or archive.needs_rebuild(name))
    arrays = {_array(name) for name in needed if name not in done}
    if not arrays:
        return {}
    # An array of another length must come along with the number that sizes it.
    lengths = Counter(map(_array, variables))
    for array, count in Counter(map(_array, stated)).items():
        elements = [f"{array}[{k}]" for k in range(1, count + 1)]
        first = variables.get(elements[0])
        if (
            first
            and first.causality == "parameter"
            and count != lengths[array]
            and set(elements) <= set(stated)
        ):
            arrays.add(array)
    settable = {name: v.start_number for name, v in variables.items() if v.settable and v.is_number}
    kept = {n: x for n, x in (settable | archive.built_in).items() if _array(n) in arrays}
    for name, value in (kept | {n: x for n, x in stated.items() if _array(n) in arrays}).items():
        with about(f"plant.{name}"):
            values[name] = in_modelica(
                variables.get(name) or variables[f"{_array(name)}[1]"], value
            )
    return values


def _array(name: str) -> str:
    return name.rpartition("[")[0] if name.endswith("]") else name


def in_modelica(variable: Variable, given: Any) -> Any:
    value = to_si(given, variable.unit) if variable.is_real else variable.fitted(given)
    if variable.is_number and not variable.low <= value <= variable.high:
        raise InputError(
            f"{value:g} is outside the bounds that the model gives it. "
            f"Choose a value from {variable.low:g} to {variable.high:g}."
        )
    for item, number in variable.items.items():
        if number == value:
            return f"{variable.declared_type}.{item}"
    return bool(value) if variable.type == "Boolean" else value
