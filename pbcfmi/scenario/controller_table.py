"""The [controller] table: a law for each converter, or a user's own slave."""

import inspect
import operator
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Protocol

from pbcfmi.control.laws.law import SUPERVISING, ControlLaw
from pbcfmi.control.laws.linear import Linear
from pbcfmi.control.laws.pbc import Pbc
from pbcfmi.control.laws.pi import Pi2d, PowerPi
from pbcfmi.control.laws.user import Law
from pbcfmi.control.shapes import shape_of
from pbcfmi.core.errors import InputError, Mistakes, UnknownKeyError, about, suggest
from pbcfmi.core.settings import Settings, valid_part
from pbcfmi.fmi.slave import PythonSlave, Slave
from pbcfmi.plants.plant import Converter, Plant, converters
from pbcfmi.scenario.document import Table
from pbcfmi.scenario.schema import ControllerChoice, split
from pbcfmi.scenario.user_code import blaming, load_class, load_function

LAWS: dict[str, type[ControlLaw]] = {
    "pbc": Pbc,
    "linear": Linear,
    "pi2d": Pi2d,
    "power_pi": PowerPi,
}


FOREIGN = "fmu"
"""The type of a controller that comes from another tool."""


class MakesASlave(Protocol):
    def slave(self) -> Slave: ...


class ForeignChoice(Settings):
    """The keys that name a controller from another tool. The others are its parameters."""

    fmu: str | None = None
    modelica: str | None = None
    libraries: list[str] = []
    signals: Table = {}


def is_foreign(table: Table) -> bool:
    """A user's own class may have arguments of the same names, but it is named by `type`."""
    return table.get("type", FOREIGN if {"fmu", "modelica"} & table.keys() else "") == FOREIGN


@dataclass(frozen=True)
class SlaveClass:
    """The other keys of the table are its constructor's arguments."""

    kind: type
    arguments: Table

    @classmethod
    def read(cls, name: str, arguments: Table, folder: Path) -> "SlaveClass":
        with about("controller.type"):
            kind = load_class(name, folder)
        parameters = inspect.signature(kind).parameters
        if not any(p.kind is p.VAR_KEYWORD for p in parameters.values()):
            known, mistakes = [*parameters, *ControllerChoice.model_fields], Mistakes()
            for key in sorted(arguments.keys() - parameters.keys()):
                reason = f"{kind.__name__} takes no such argument. {suggest(key, known)}"
                mistakes.errors.append(UnknownKeyError(f"controller.{key}: {reason}"))
            mistakes.report()
        return cls(kind, arguments)

    def slave(self) -> PythonSlave:
        with about("controller.type"), blaming(f"creating {self.kind.__name__}"):
            return PythonSlave(self.kind(**self.arguments))


class ControllerTable(NamedTuple):
    choice: ControllerChoice
    laws: list[ControlLaw]
    """There is one for each converter, unless the controller is a Python slave or there is none."""
    slave: MakesASlave | None
    settings: Table


def read_controller(table: Table | None, plant: Plant | None, folder: Path) -> ControllerTable:
    """`plant` is None if there will be no Python model."""
    chosen, settings = split(table or {}, ControllerChoice)
    valid, mistakes = valid_part(ControllerChoice, chosen, "controller.")
    choice, laws, slave = ControllerChoice.read(valid), list[ControlLaw](), None
    with mistakes:
        if is_foreign(table or {}):
            choice = choice.model_copy(update={"type": FOREIGN})
            source = ForeignChoice.read(split(settings, ForeignChoice)[0], "controller.")
            if bool(source.fmu) == bool(source.modelica):
                raise InputError("controller.fmu: give either this key or controller.modelica.")
        elif ":" in choice.type and not _is_a_law(choice.type, folder):
            slave = SlaveClass.read(choice.type, settings, folder)
        elif plant and table is None:
            raise InputError(
                "controller: is missing. Add a [controller] table; an empty one will do."
            )
        elif plant:
            laws, settings = _read_laws(choice.type, settings, converters(plant), folder)
        elif table is not None:
            raise InputError(
                f"plant.model: is missing, and the controller '{choice.type}' needs it. "
                "Name the model, or plant.controls beside plant.modelica. For a bare FMU, choose "
                'the type "linear", controller.fmu or a Python slave.'
            )
    mistakes.report()
    return ControllerTable(choice, laws, slave, settings)


def _is_a_law(name: str, folder: Path) -> bool:
    """Return whether "module:Class" names a subclass of `Law`, and not a Python slave."""
    with about("controller.type"):
        return issubclass(load_class(name, folder), Law)


def _read_laws(
    kind: str, table: Table, converters: Sequence[Converter], folder: Path
) -> tuple[list[ControlLaw], Table]:
    """Return one law for each converter, and the table with every value spelled out.

    A converter's own table overrides the shared keys, or replaces them if it has another type.
    """
    names = [converter.name for converter in converters if converter.name]
    shared = {key: value for key, value in table.items() if key not in names}
    others = (*ControllerChoice.model_fields, *names)
    if not names:
        law = _law(kind, shared, "controller.", others, folder)
        return [law], law.table()
    laws, resolved = [], {}
    for name in names:
        terminal: Any = table.get(name, {})
        if not isinstance(terminal, dict):
            raise InputError(f"controller.{name}: must be a table. Write {name}.K_P = …")
        its_kind = terminal.get("type", kind)
        terminal = {key: terminal[key] for key in terminal if key != "type"}
        given = (shared if its_kind == kind else {}) | terminal
        try:
            laws.append(_law(its_kind, given, "", others, folder))
        except InputError as error:
            in_its_table = [
                line.partition(":")[0] in terminal or its_kind != kind for line in error.args
            ]
            prefixes = (
                f"controller.{name}." if is_there else "controller." for is_there in in_its_table
            )
            raise type(error)(*map(operator.add, prefixes, error.args)) from None
        resolved[name] = {"type": its_kind, **laws[-1].table()}
    return laws, resolved


def _law(kind: Any, table: Table, prefix: str, others: tuple[str, ...], folder: Path) -> ControlLaw:
    if isinstance(kind, str) and ":" in kind:
        with about(f"{prefix}type"):
            law = _own_law(kind, folder)
        with blaming(f"{prefix}type: creating {law.__name__}"):
            return law.read(table, prefix, others)
    if not isinstance(kind, str) or kind not in LAWS:
        raise InputError(
            f"{prefix}type: unknown controller '{kind}'. "
            f"{suggest(str(kind), [*LAWS, 'module:Class'])}"
        )
    if kind == "pbc" and isinstance(w := table.get("w"), str) and ":" in w:
        with about(f"{prefix}w"), blaming(w):
            shape_of(w := load_function(w, folder))
        table = table | {"w": w}
    return LAWS[kind].read(table, prefix, others)


def _own_law(name: str, folder: Path) -> type[Law]:
    kind = load_class(name, folder)
    if not issubclass(kind, Law):
        raise InputError(f"{kind.__name__} is no subclass of pbcfmi.Law, which a terminal needs.")
    # These are keys of the table, members of the exported config, or attributes of every law.
    taken = {*ControllerChoice.model_fields, "step", "low", "high", "estimator", "range", *dir(Law)}
    taken -= {"initial_state", "logged", "named_states", "named_logs"}  # which a law may do without
    fields = kind.model_fields.keys() - Law.model_fields.keys()
    if refused := sorted(taken & fields | inspect.get_annotations(kind).keys() & SUPERVISING):
        raise InputError(
            f"{kind.__name__} has a field {refused[0]}, and that name is taken. Rename it."
        )
    return kind
