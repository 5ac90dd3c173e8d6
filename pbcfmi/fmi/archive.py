"""An FMU file: checked, described and unpacked."""

import copy
import json
import re
import zipfile
import zlib
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import fmpy

from pbcfmi.core import limits, platforms
from pbcfmi.core.errors import InputError, RunError, suggest
from pbcfmi.core.units import BaseUnit, to_si
from pbcfmi.fmi.variables import Variable, scalars

CO_SIMULATION, MODEL_EXCHANGE = INTERFACES = ("co-simulation", "model-exchange")
NOTES = "extra/pbcfmi/notes.json"
EQUATIONS = "extra/pbcfmi/equations.xml"
"""OpenModelica's dump of the equations, from which a Python model can be derived."""

_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError)


class Start(NamedTuple):
    """What the Modelica source of an FMU says about the first value of one state."""

    state: str
    is_set_by_the_model: bool
    """Whether `fixed = true` or an initial equation decides it."""
    is_settable: bool
    parameters: list[str]
    """Those in its `start` attribute, if that is what it starts from."""


def validate(fmu: Path) -> None:
    """Refuse an FMU of our own making that is not valid FMI, before anyone gets it."""
    from fmpy.validation import validate_fmu

    if problems := validate_fmu(str(fmu)):
        listed = "\n".join(f"  {problem}" for problem in problems[:10])
        raise RunError(f"{fmu.name} fails FMPy's validation:\n{listed}")


class Archive:
    def __init__(self, path: Path) -> None:
        self.path = path
        try:
            with zipfile.ZipFile(path) as archive:
                self._check_entries(archive.infolist())
                self._entries = set(archive.namelist())
                notes = json.loads(archive.read(NOTES)) if NOTES in self._entries else {}
        except OSError as error:
            raise InputError(f"cannot read {path}: {error.strerror}. Check the path.") from None
        except (*_DAMAGE, json.JSONDecodeError):
            raise self._damaged() from None
        try:
            # Exporters often bend the schema in ways that do not matter to a run.
            self.description = fmpy.read_model_description(path, validate=False)
        except Exception as error:  # FMPy raises plain exceptions
            raise InputError(
                f"{path} has no readable modelDescription.xml ({error}). Export it again."
            ) from None
        self.fmi = {"2": 2, "3": 3}.get(str(self.description.fmiVersion)[0], 0)
        if not self.fmi:
            raise InputError(
                f"{path} is of FMI {self.description.fmiVersion}. Export it as FMI 2.0 or 3.0."
            )
        self.variables = self._variables({})
        both = (self.description.coSimulation, self.description.modelExchange)
        self.interfaces = {name: it for name, it in zip(INTERFACES, both, strict=True) if it}
        self.by_openmodelica = "OpenModelica" in (self.description.generationTool or "")
        self.built_in: dict[str, Any] = notes.get("structural", {})
        """The values of parameters that shaped its equations, where it says."""
        self.unset: dict[str, bool] = notes.get("unset", {})
        """Parameters that its source gave no value, and whether each has a start to stand in."""
        self.hidden_switches: list[str] = notes.get("hidden_switches", [])
        """The parts of its source that switch with time, and for which it has no events."""
        self.has_added_events: bool = notes.get("added_events", False)
        """Whether some of its events only mark where its equations jump by themselves."""
        self.starts = {name: Start(**start) for name, start in notes.get("starts", {}).items()}
        """How each state starts, by its name and by those of the variables that equal it."""
        self.bounding: list[str] = notes.get("bounding", [])
        """The parameters from whose defaults the bounds of its inputs were worked out."""
        self._terminates: bool = notes.get("terminates", False)
        self.base_units = {
            unit.name: BaseUnit(*(getattr(unit.baseUnit, key) for key in BaseUnit._fields))
            for unit in self.description.unitDefinitions
            if unit.baseUnit
        }

    def structured(self, values: Mapping[str, Any]) -> "Archive":
        """Return it with the arrays' sizes that the structural parameters in `values` give."""
        sizes = {}
        for name, value in values.items():
            if (
                variable := self.variables.get(name)
            ) and variable.causality == "structuralParameter":
                self.check_value(name, value)
                sizes[variable.reference] = variable.fitted(value)
        resized = copy.copy(self)
        resized.variables = self._variables(sizes) if sizes else self.variables
        return resized

    def choose_interface(self, wanted: str | None) -> str:
        """By default Co-Simulation, except from OpenModelica, whose own solver is not exact."""
        if wanted is not None and wanted not in INTERFACES:
            raise InputError(f"unknown interface '{wanted}'. {suggest(wanted, INTERFACES)}")
        offered = list(self.interfaces)[:: -1 if self.by_openmodelica else 1]
        if (chosen := wanted or next(iter(offered), "")) not in offered:
            raise InputError(
                f"{self.path} does not offer {wanted or 'Co-Simulation or Model Exchange'}. "
                f"Export it with that{f', or choose {offered[0]}' if offered else ''}."
            )
        for v in self.variables.values():
            if v.type == "Clock" and v.causality == "input":
                raise InputError(
                    f"{self.path.name} has the input clock {v.name}, and this master drives no "
                    "clocks. Export it without one."
                )
        self.binary(self.interfaces[chosen].modelIdentifier)
        return chosen

    def co_simulation_doubt(self) -> str | None:
        """A warning for whoever may step it by Co-Simulation."""
        # Time events need no indicator, but they show in the variables that they change.
        has_events = self.description.numberOfEventIndicators or any(
            v.variability == "discrete" and v.causality != "input"
            for v in self.description.modelVariables
        )
        if not (self.by_openmodelica and has_events):
            return None
        return (
            f"{self.description.modelName} has events, and OpenModelica's Co-Simulation can miss "
            "them without a word. Only this FMU's Model Exchange side is reliable: choose that."
        )

    def doubts_for_other_tools(self) -> list[str]:
        """Return the warnings for whoever takes it to another importer."""
        doubts = [self.co_simulation_doubt(), self.unset_doubt(), self.switching_doubt()]
        if self._terminates:
            doubts.append(
                f"{self.description.modelName} calls terminate(), at which OpenModelica's FMUs "
                "crash other tools than pbcfmi. For those, write an assert in its place."
            )
        return list(filter(None, doubts))

    def switching_doubt(self) -> str | None:
        if not self.hidden_switches:
            return None
        return (
            f"OpenModelica makes no events in {', '.join(self.hidden_switches)}, so a solver can "
            "step over a short pulse from there. Write its conditions as equations."
        )

    def needs_rebuild(self, name: str) -> bool:
        """Return whether only another build can give a parameter another value."""
        variable = self.variables.get(name)
        is_fixed = bool(
            variable and variable.causality == "calculatedParameter" and not variable.is_real
        )
        return name in self.built_in or (self.by_openmodelica and is_fixed)

    def unset_doubt(self, given: Collection[str] = ()) -> str | None:
        """Return a warning about parameters that have no value."""
        if not (names := [name for name in self.unset if name not in given]):
            return None
        taken = ", ".join(f"{name} = {self.variables[name].start_number:g}" for name in names[:8])
        return (
            f"{self.description.modelName} has parameters with no value, and takes {taken}"
            f"{', …' * (len(names) > 8)}. Give each a value, in the model or when you run it."
        )

    def binary(self, identifier: str) -> str:
        """Return the entry that holds the library for this machine."""
        host = platforms.PLATFORMS[platforms.host()]
        for folder in (host.folder(self.fmi), host.fmi3_folder, host.fmi2_folder, host.old_folder):
            if (entry := f"binaries/{folder}/{identifier}{host.suffix}") in self._entries:
                return entry
        present = {m[1] for name in self._entries if (m := re.match(r"binaries/([^/]+)/.", name))}
        raise InputError(
            f"{self.path} has no binary for this machine ({host.folder(self.fmi)}); it has "
            f"{', '.join(sorted(present)) or 'none'}. Export it again for this platform."
        )

    def direct_inputs(self) -> dict[str, set[str]]:
        """Return the inputs on which each output depends directly, for those outputs that say.

        FMI lists one name for all aliases of a variable, and for all elements of an array.
        """

        def key(v: Any) -> tuple[str, int]:
            reference = v.reference if isinstance(v, Variable) else v.valueReference
            return v.type.replace("Enumeration", "Integer"), reference

        inputs: dict[tuple[str, int], set[str]] = {}
        for v in self.variables.values():
            if v.causality == "input":
                inputs.setdefault(key(v), set()).add(v.name)
        direct = {alias: set(names) for alias, names in inputs.items()}
        for output in self.description.outputs:
            if output.dependencies is not None:
                needs = direct.setdefault(key(output.variable), set())
                needs.update(*(inputs.get(key(v), ()) for v in output.dependencies))
        return {name: direct[key(v)] for name, v in self.variables.items() if key(v) in direct}

    def state_names(self) -> list[str]:
        states = (entry.variable.derivative for entry in self.description.derivatives)
        references = {(state.type, state.valueReference): state.name for state in states if state}
        return [
            name
            for name, v in self.variables.items()
            if references.get((v.type, v.reference)) in (name, name.partition("[")[0])
        ]

    def has(self, entry: str) -> bool:
        return entry in self._entries

    def read(self, entry: str) -> bytes | None:
        with zipfile.ZipFile(self.path) as archive:
            return archive.read(entry) if self.has(entry) else None

    def unpack(self, folder: Path) -> None:
        try:
            with zipfile.ZipFile(self.path) as archive:
                # A run needs no sources, and OpenModelica's are most of its FMU.
                needed = (name for name in self._entries if not name.startswith("sources/"))
                archive.extractall(folder, needed)
        except _DAMAGE:
            raise self._damaged() from None

    def value_of(self, name: str, given: Any) -> Any:
        """Return a value that it can take for a variable, from one that may have a unit."""
        variable = self.variables.get(name)
        value = to_si(given, variable.unit) if variable and variable.is_real else given
        self.check_value(name, value)
        return value

    def check_value(self, name: str, value: Any) -> None:
        """Refuse what an FMU would ignore or reject."""
        if name not in self.variables:
            settable = (v.name for v in self.variables.values() if v.settable)
            raise InputError(
                f"{self.path.name} has no variable '{name}'. {suggest(name, settable)}"
            )
        variable = self.variables[name]
        if self.needs_rebuild(name):
            raise InputError(
                f"{name} shaped the equations of {self.path.name}, so another value needs another "
                "build. Set it in a scenario that names the .mo file as plant.modelica."
            )
        if not variable.settable:
            raise InputError(
                f"{self.path.name} lists {name} as calculated, so setting it would have no "
                "effect. Set the parameters from which it follows."
            )
        value = variable.fitted(value)
        if variable.is_number and not variable.low <= float(value) <= variable.high:
            raise InputError(
                f"{name} = {value:g} is outside the bounds that {self.path.name} gives it. "
                f"Choose a value from {variable.low:g} to {variable.high:g}."
            )

    def _variables(self, structure: Mapping[int, int]) -> dict[str, Variable]:
        return {s.name: s for v in self.description.modelVariables for s in scalars(v, structure)}

    def _check_entries(self, entries: list[zipfile.ZipInfo]) -> None:
        size = sum(entry.file_size for entry in entries)
        if size > limits.FMU_UNPACKED_BYTES or len(entries) > limits.FMU_ENTRIES:
            raise InputError(
                f"{self.path} unpacks to {size:,} bytes in {len(entries):,} files, past the limit "
                f"of {limits.FMU_UNPACKED_BYTES:,} bytes or {limits.FMU_ENTRIES:,} files. "
                "Export it with fewer resources."
            )
        for entry in entries:
            parts = re.split(r"[/\\]", entry.filename)
            if ".." in parts or not parts[0] or ":" in parts[0]:
                raise InputError(
                    f"{self.path} has an entry that points outside its folder "
                    f"({entry.filename!r}). Get a clean copy."
                )

    def _damaged(self) -> InputError:
        return InputError(
            f"{self.path} is not a whole FMU: it is truncated, damaged or no zip archive. "
            "Copy or export it again."
        )
