"""The [controller] table: a law for each station, or a user's own slave."""

import inspect
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pbcfmi.control import LAWS
from pbcfmi.control.law import SUPERVISING, ControlLaw
from pbcfmi.control.own_law import Law
from pbcfmi.core.errors import InputError, UnknownKeyError, about, suggest
from pbcfmi.cosim.slave import PythonSlave
from pbcfmi.plants.plant import Station
from pbcfmi.scenario.schema import ControllerChoice
from pbcfmi.scenario.tables import Table
from pbcfmi.scenario.user_code import blaming, load_class


@dataclass(frozen=True)
class OwnController:
    """The other keys of the table are its constructor's arguments."""

    kind: type
    arguments: Table

    @classmethod
    def read(cls, name: str, arguments: Table, folder: Path) -> "OwnController":
        with about("controller.type"):
            kind = load_class(name, folder)
        parameters = inspect.signature(kind).parameters
        if not any(p.kind is p.VAR_KEYWORD for p in parameters.values()):
            for key in sorted(arguments.keys() - parameters.keys()):
                known = [*parameters, *ControllerChoice.model_fields]
                raise UnknownKeyError(
                    f"controller.{key}: {kind.__name__} takes no such argument. "
                    f"{suggest(key, known)}"
                )
        return cls(kind, arguments)

    def slave(self) -> PythonSlave:
        with about("controller.type"), blaming(f"creating {self.kind.__name__}"):
            return PythonSlave(self.kind(**self.arguments))


def is_a_law(name: str, folder: Path) -> bool:
    """Whether "module:Class" names a subclass of `Law`, and not a Python slave."""
    with about("controller.type"):
        return issubclass(load_class(name, folder), Law)


def read_laws(
    kind: str, table: Table, stations: Sequence[Station], folder: Path
) -> tuple[list[ControlLaw], Table]:
    """Return one law for each station, and the table with every value spelled out.

    A station's own table overrides the shared keys, or replaces them if it has another type.
    """
    names = [station.name for station in stations if station.name]
    shared = {key: value for key, value in table.items() if key not in names}
    others = (*ControllerChoice.model_fields, *names)
    if not names:
        law = _law(kind, shared, "controller.", others, folder)
        return [law], law.table()
    laws, resolved = [], {}
    for name in names:
        own: Any = table.get(name, {})
        if not isinstance(own, dict):
            raise InputError(f"controller.{name}: must be a table. Write {name}.K_P = …")
        own_kind, own = own.get("type", kind), {key: own[key] for key in own if key != "type"}
        given = (shared if own_kind == kind else {}) | own
        try:
            laws.append(_law(own_kind, given, "", others, folder))
        except InputError as error:
            key = str(error).partition(":")[0]
            in_own = key in own or own_kind != kind
            raise type(error)(f"controller.{f'{name}.' if in_own else ''}{error}") from None
        resolved[name] = {"type": own_kind, **laws[-1].table()}
    return laws, resolved


def _law(kind: Any, table: Table, prefix: str, others: tuple[str, ...], folder: Path) -> ControlLaw:
    if isinstance(kind, str) and ":" in kind:
        with about(f"{prefix}type"):
            own = _own_law(kind, folder)
        with blaming(f"{prefix}type: creating {own.__name__}"):
            return own.read(table, prefix, others)
    if not isinstance(kind, str) or kind not in LAWS:
        raise InputError(
            f"{prefix}type: unknown controller '{kind}'. "
            f"{suggest(str(kind), [*LAWS, 'module:Class'])}"
        )
    return LAWS[kind].read(table, prefix, others)


def _own_law(name: str, folder: Path) -> type[Law]:
    kind = load_class(name, folder)
    if not issubclass(kind, Law):
        raise InputError(f"{kind.__name__} is no subclass of pbcfmi.Law, which a terminal needs.")
    # These are keys of the table, members of the exported config, or attributes of every law.
    taken = {*ControllerChoice.model_fields, "step", "low", "high", "estimator", "range", *dir(Law)}
    own = kind.model_fields.keys() - Law.model_fields.keys()
    for field in sorted(taken & own | inspect.get_annotations(kind).keys() & SUPERVISING):
        raise InputError(f"{kind.__name__} has a field {field}, and that name is taken. Rename it.")
    return kind
