"""A controller from another tool: an FMU, or Modelica from which one is built."""

from collections.abc import Collection, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from pbcfmi.core.arrays import Array
from pbcfmi.core.errors import InputError, about, suggest
from pbcfmi.core.settings import flatten
from pbcfmi.core.timing import Clock
from pbcfmi.fmi.archive import Archive
from pbcfmi.fmi.fmu import FmuSlave
from pbcfmi.modelica.bundled import export_source
from pbcfmi.modelica.source import is_class_name, modelica_source
from pbcfmi.scenario.controller_table import ForeignChoice
from pbcfmi.scenario.document import Table
from pbcfmi.scenario.schema import split


@dataclass(frozen=True)
class ForeignController:
    archive: Archive
    signals: Mapping[str, str]
    """Our names to the FMU's, where they differ."""
    values: Mapping[str, Any]
    """Its parameters, and the inputs that stay constant."""

    @classmethod
    def of(cls, settings: Table, folder: Path, exporter: str) -> Self:
        chosen, given = split(settings, ForeignChoice)
        with about(f"controller.{'fmu' if 'fmu' in chosen else 'modelica'}"):
            archive = Archive(controller_fmu(ForeignChoice.read(chosen), folder, exporter))
            archive.choose_interface(None)
        signals, variables, values = flatten(chosen.get("signals", {})), archive.variables, {}
        ports = [v.name for v in variables.values() if v.causality in ("input", "output")]
        for name, theirs in signals.items():
            if theirs not in ports:
                raise InputError(
                    f"controller.signals.{name}: {archive.path.name} has no input or output "
                    f"'{theirs}'. {suggest(str(theirs), ports)}"
                )
        if len(set(signals.values())) < len(signals):
            raise InputError("controller.signals: one port has two names. Remove one of them.")
        for name, value in flatten(given).items():
            with about(f"controller.{name}"):
                values[name] = archive.value_of(name, value)
        return cls(archive, signals, values)

    def slave(self) -> FmuSlave:
        return _Controller(self)


def controller_fmu(choice: ForeignChoice, folder: Path, exporter: str) -> Path:
    if choice.fmu:
        return folder / choice.fmu
    source = modelica_source(folder, str(choice.modelica), choice.libraries)
    return export_source(source, exporter).path


def with_whole_paths(settings: Table, folder: Path) -> Table:
    """Return the keys with paths that hold from any folder."""
    paths: Table = {
        key: str(folder / settings[key])
        for key in settings.keys() & {"fmu", "modelica"}
        if not (key == "modelica" and is_class_name(settings[key]))
    }
    if "libraries" in settings:
        paths["libraries"] = [str(folder / library) for library in settings["libraries"]]
    return settings | paths


class _Controller(FmuSlave):
    """It takes the sample at t, and steps to t + h. What it then gives acts from t.

    A block that samples with the scenario's step thus has no delay. Its ports have our names.
    """

    sampled = True

    def __init__(self, controller: ForeignController) -> None:
        super().__init__(controller.archive, controller.values)
        ours = {theirs: name for name, theirs in controller.signals.items()}
        self._theirs = {ours.get(name, name): name for name in (*self.inputs, *self.outputs)}
        self.inputs = {ours.get(n, n): u for n, u in self.inputs.items() if n not in self.values}
        self.outputs = {ours.get(name, name): unit for name, unit in self.outputs.items()}

    def needs(self, output: str) -> Collection[str] | None:
        return self.inputs

    def check_input(self, name: str, values: Array, ramps: bool) -> None:
        super().check_input(self._theirs[name], values, ramps)

    def open(
        self, stack: ExitStack, clock: Clock, inputs: list[str], outputs: list[str], io: Array
    ) -> dict[str, int]:
        inputs, outputs = ([self._theirs[name] for name in names] for names in (inputs, outputs))
        return super().open(stack, clock, inputs, outputs, io)

    def initialise(self, inputs: Mapping[str, float]) -> None:
        super().initialise({self._theirs[name]: value for name, value in inputs.items()})
