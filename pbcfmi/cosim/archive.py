"""An FMU file: checked, described and unpacked."""

import math
import re
import zipfile
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import fmpy
import numpy as np

from pbcfmi import limits, platforms
from pbcfmi.errors import InputError, suggest

INTERFACES = ("co-simulation", "model-exchange")

_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError)


@dataclass(frozen=True)
class Variable:
    """A scalar, or element `index` of an FMI 3.0 array of `size` elements."""

    name: str
    reference: int
    type: str
    causality: str
    unit: str
    settable: bool
    start: str | None
    low: float
    high: float
    index: int = 0
    size: int = 1

    @property
    def is_number(self) -> bool:
        return self.type not in ("String", "Binary", "Clock")

    @property
    def is_double(self) -> bool:
        return self.type in ("Real", "Float64") and self.size == 1


class Archive:
    def __init__(self, path: Path) -> None:
        self.path = path
        try:
            with zipfile.ZipFile(path) as archive:
                self._check_entries(archive.infolist())
                self._entries = set(archive.namelist())
        except OSError as error:
            raise InputError(f"cannot read {path}: {error.strerror}. Check the path.") from None
        except _DAMAGE:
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
        scalars = (s for v in self.description.modelVariables for s in _scalars(v))
        self.variables = {variable.name: variable for variable in scalars}

    def interface(self, wanted: str | None) -> Any:
        """The description of an interface; by default, Co-Simulation if it has that."""
        both = (self.description.coSimulation, self.description.modelExchange)
        offered = {name: found for name, found in zip(INTERFACES, both, strict=True) if found}
        if wanted is not None and wanted not in INTERFACES:
            raise InputError(f"unknown interface '{wanted}'. {suggest(wanted, INTERFACES)}")
        if not (chosen := offered.get(wanted or next(iter(offered), ""))):
            raise InputError(
                f"{self.path} does not offer {wanted or 'Co-Simulation or Model Exchange'}. "
                f"Export it with that{f', or choose {min(offered)}' if offered else ''}."
            )
        return chosen

    def binary(self, identifier: str) -> str:
        """The entry that holds the library for this machine."""
        host = platforms.PLATFORMS[platforms.host()]
        for folder in (host.folder(self.fmi), host.fmi3_folder, host.fmi2_folder):
            if (entry := f"binaries/{folder}/{identifier}{host.suffix}") in self._entries:
                return entry
        present = {m[1] for name in self._entries if (m := re.match(r"binaries/([^/]+)/.", name))}
        raise InputError(
            f"{self.path} has no binary for this machine ({host.folder(self.fmi)}); it has "
            f"{', '.join(sorted(present)) or 'none'}. Export it again for this platform."
        )

    def direct_inputs(self) -> dict[str, set[str]]:
        """For each output, the inputs on which it declares a direct dependency."""
        return {
            output.variable.name: {
                v.name for v in output.dependencies or () if v.causality == "input"
            }
            for output in self.description.outputs
        }

    def has(self, entry: str) -> bool:
        return entry in self._entries

    def unpack(self, folder: Path) -> None:
        try:
            with zipfile.ZipFile(self.path) as archive:
                archive.extractall(folder)
        except _DAMAGE:
            raise self._damaged() from None

    def check_value(self, name: str, value: Any) -> None:
        """Refuse what an FMU would ignore or reject."""
        if name not in self.variables:
            settable = (v.name for v in self.variables.values() if v.settable)
            raise InputError(
                f"{self.path.name} has no variable '{name}'. {suggest(name, settable)}"
            )
        variable = self.variables[name]
        if not variable.settable:
            raise InputError(
                f"{self.path.name} lists {name} as calculated, so setting it would have no "
                "effect. Set the parameters from which it follows."
            )
        if variable.is_number == isinstance(value, str):
            raise InputError(f"{name} is of type {variable.type}, and {value!r} is not. Change it.")
        if variable.is_number and not (
            variable.low <= value <= variable.high and math.isfinite(value)
        ):
            raise InputError(
                f"{name} = {value:g} is outside the bounds that {self.path.name} gives it. "
                f"Choose a finite value from {variable.low:g} to {variable.high:g}."
            )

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


def _scalars(v: Any) -> list[Variable]:
    def declared(key: str) -> Any:
        own = getattr(v, key)
        return getattr(v.declaredType, key, None) if own is None else own

    settable = v.causality in ("input", "parameter") or (
        v.initial in ("exact", "approx") and v.variability != "constant"
    )
    low, high = float(declared("min") or -math.inf), float(declared("max") or math.inf)
    shape = tuple(v.shape or ())
    names = [
        f"{v.name}[{','.join(str(i + 1) for i in index)}]" if index else v.name
        for index in np.ndindex(*shape)
    ]
    starts = str(v.start).split() if shape and v.start is not None else [v.start]
    return [
        Variable(
            *(name, v.valueReference, v.type, v.causality, declared("unit") or "", settable),
            *(starts[k % len(starts)], low, high, k, len(names)),
        )
        for k, name in enumerate(names)
    ]
