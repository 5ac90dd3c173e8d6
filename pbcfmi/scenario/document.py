"""A scenario as nested tables: found, parsed, and changed by dotted keys."""

import copy
import importlib
import os
import re
import tomllib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.linalg import matrix_power

from pbcfmi.core import limits
from pbcfmi.core.arrays import Vector
from pbcfmi.core.errors import InputError, suggest
from pbcfmi.core.settings import NamedFunction
from pbcfmi.core.text import read_text

BUNDLED = {path.stem: path for path in sorted(Path(__file__).with_name("bundled").glob("*.toml"))}
_ROUNDING = 1e-13

Table = dict[str, Any]
Given = str | os.PathLike[str] | Mapping[str, Any]
"""A file, a bundled name, or the tables themselves."""

# Keys under these may be written in full ("north.L") or nested, and arrays as lists.
_FLAT = (
    "plant",
    "setpoint",
    "estimate",
    "noise",
    "resolution",
    "signals",
    "limit",
    "ramp",
    "estimator",
    "spec",
)


@dataclass(frozen=True)
class Document:
    name: str
    label: str
    """What messages call it."""
    folder: Path
    table: Table

    def changed(self, overrides: Mapping[str, Any]) -> "Document":
        table = copy.deepcopy(self.table)
        for key, value in overrides.items():
            _assign(table, key, _plain(value))
        return replace(self, table=table)

    def with_libraries(self, folders: Iterable[str | os.PathLike[str]]) -> "Document":
        """Searched before those that it names itself."""
        added, plant = [str(Path(folder).absolute()) for folder in folders], self.table.get("plant")
        if not (added and isinstance(plant, dict) and isinstance(plant.get("libraries", []), list)):
            return self
        return self.changed({"plant.libraries": added + plant.get("libraries", [])})


def open_document(given: Given) -> Document:
    if isinstance(given, Mapping):
        return Document("scenario", "scenario", Path.cwd(), _plain(given))
    path, label = Path(given), os.fspath(given)
    folder = path.absolute().parent  # for a bundled name, the working folder
    if label in BUNDLED and not path.is_file():
        path = BUNDLED[label]
    elif not path.exists():
        nearby = [str(p) for p in path.parent.glob("*.toml")] if path.parent.is_dir() else []
        raise InputError(
            f"{label}: no such file or bundled scenario. {suggest(label, [*BUNDLED, *nearby])}"
        )
    if path.suffix.lower() == ".ssp":
        raise InputError(f"{label}: only `pbcfmi run` takes an SSP file. Give a scenario.")
    text = read_text(path, limits.SCENARIO_BYTES)
    try:
        table = tomllib.loads(text.replace("\xa0", " "))
    except (tomllib.TOMLDecodeError, RecursionError, ValueError) as error:
        raise InputError(f"{label}: {_explain(str(error), text)}") from None
    return Document(path.stem, label, folder, table)


def parse_value(text: str) -> Any:
    """Read a value from the command line: as TOML if it is that, and else as text such as 50us."""
    try:
        (value,) = tomllib.loads(f"value = {text}").values()
    except (tomllib.TOMLDecodeError, RecursionError, ValueError):
        return {"true": True, "false": False}.get(text.strip().lower(), text.strip())
    return value


def _assign(table: Table, key: str, value: Any) -> None:
    steps = [
        re.fullmatch(r"([^\[\]]+)(?:\[(\d+)(?:,\d+)*\])?", part.strip()) for part in key.split(".")
    ]
    node: Any = table
    for k, step in enumerate(steps):
        if not step or not isinstance(node, dict):
            raise InputError(f"'{key}' is no key. Write a dotted path such as controller.K_P.")
        name, index, last = step[1], step[2], k == len(steps) - 1
        holder: Any = node
        place: Any = name
        if index is not None and last and any(part in _FLAT for part in key.split(".")):
            place = step[0]
        elif index is not None:
            holder, place = node.get(name), int(index) - 1
            if not isinstance(holder, list) or not 0 <= place < len(holder):
                count = len(holder) if isinstance(holder, list) else 0
                raise InputError(f"{key}: the scenario has {count} of {name}. Count from 1.")
        if last:
            if index is None:  # the whole array takes the place of its elements
                for element in [other for other in node if other.startswith(f"{name}[")]:
                    del node[element]
            holder[place] = value
        else:
            node = holder[place] if index is not None else holder.setdefault(place, {})


def _plain(value: Any) -> Any:
    """Return it as TOML would give it, whether it came as NumPy's, as a tuple or as a path."""
    if isinstance(value, Mapping):
        return {str(key): _plain(entry) for key, entry in value.items()}
    if type(value).__module__.partition(".")[0] == "control":
        return _transfer_function(value)
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    if callable(value) and not isinstance(value, type):
        return NamedFunction.of(value)
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _transfer_function(system: Any) -> Table:
    """Return the [controller] table for a system of python-control."""
    control = importlib.import_module("control")
    is_linear = isinstance(system, control.TransferFunction | control.StateSpace)
    if not (is_linear and system.issiso()):
        raise InputError(
            "controller: a python-control system must be linear, with one input and one output."
        )
    has_states = isinstance(system, control.StateSpace) and system.nstates
    polynomials = _polynomials(system) if has_states else control.tfdata(system)
    num, den = (np.ravel(polynomial).astype(float).tolist() for polynomial in polynomials)
    if system.isctime():
        return {"type": "linear", "num": num, "den": den}
    if len(num) > len(den):
        raise InputError("controller: the system has more zeros than poles in z. Add a delay.")
    # Its coefficients are those of falling powers of z, so a shorter numerator is a delay.
    table = {"type": "linear", "num_z": [0.0] * (len(den) - len(num)) + num, "den_z": den}
    return table if system.dt is True else table | {"step_z": float(system.dt)}


def _polynomials(system: Any) -> tuple[Vector, Vector]:
    """Return the numerator and the denominator of C (sI − A)⁻¹ B + D.

    The usual conversion leaves rounding where a coefficient is 0, which makes a zero near infinity
    or moves an integrator. So the numerator is built from the series D + CB/s + CAB/s² + …
    """
    A, B, C = system.A, system.B, system.C
    poles, series = np.linalg.eigvals(A), [system.D.item()]
    for k in range(len(A)):
        term = (C @ matrix_power(A, k) @ B).item()
        size = (abs(C) @ matrix_power(abs(A), k) @ abs(B)).item()
        series.append(term if any(series) or abs(term) > _ROUNDING * size else 0.0)
    den = np.poly(np.where(abs(poles) > _ROUNDING * abs(A).max(), poles, 0.0)).real
    return np.trim_zeros(np.convolve(den, series)[: len(den)], "f"), den


def _explain(error: str, text: str) -> str:
    place = re.search(r"at line (\d+)", error)
    line = (
        text.split("\n")[int(place[1]) - 1].strip() if place else text.rstrip().rpartition("\n")[2]
    )
    if re.search(r"[“”„‘’]", line):
        remedy = 'Use straight quotes (") in place of curly ones.'
    elif "\\" in line:
        remedy = "Write a path with / or in 'single quotes'."
    elif re.search(r"=\s*[-+]?\d+,\d", line):
        remedy = "Write numbers with a decimal point."
    elif "overwrite" in error or "twice" in error:
        remedy = "State each key and table once."
    else:
        remedy = 'Write key = value, with quotes around text and units: step = "50 us".'
    return f"is not valid TOML: {error}, in {line[:80]!r}. {remedy}"
