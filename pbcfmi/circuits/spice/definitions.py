"""What a netlist's dot cards define: subcircuits, parameters, models and settings."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

from pbcfmi.circuits.spice import vocabulary
from pbcfmi.circuits.spice.cards import Card
from pbcfmi.circuits.spice.formulas import parsed, unreadable
from pbcfmi.circuits.spice.schematic import UNKNOWN_SYMBOL
from pbcfmi.circuits.spice.words import (
    GROUP,
    assignments,
    is_a_value,
    node_name,
    not_understood,
    split,
)
from pbcfmi.core import limits
from pbcfmi.core.errors import InputError

_CONDITION = re.compile(rf"(?i)([vi])\(([^()\s]+)\)\s*=\s*({GROUP}|\S+)")
_FUNCTION = re.compile(r"(?i)([a-z_]\w*)\s*\(([\w\s,]*)\)\s*=?\s*(.+)")


@dataclass(eq=False)
class Definition:
    """The netlist itself, or a subcircuit."""

    outer: "Definition | None" = None
    pins: list[str] = field(default_factory=list)
    place: str = ""
    cards: list[Card] = field(default_factory=list)
    formulas: dict[str, str | float] = field(default_factory=dict)
    functions: dict[str, tuple[Sequence[str], str]] = field(default_factory=dict)
    models: dict[str, list[Card]] = field(default_factory=dict)
    subcircuits: dict[str, "Definition"] = field(default_factory=dict)
    texts: list[str] = field(default_factory=list)
    """Those of all its cards."""
    doubts: list[str] = field(default_factory=list)
    """Warnings that hold if it is used."""

    def owner_of_model(self, name: str) -> "Definition | None":
        return self if name in self.models else self.outer and self.outer.owner_of_model(name)

    def subcircuit(self, name: str) -> "Definition | None":
        return self.subcircuits.get(name) or (self.outer and self.outer.subcircuit(name))

    def mentions(self, name: str) -> bool:
        return bool(
            re.search(rf"(?i)(?<![\w.]){re.escape(name)}\b(?!\s*=[^=])", " ".join(self.texts))
        )


class Definitions:
    def __init__(self, cards: Sequence[Card]) -> None:
        self.top = self._here = Definition()
        self.global_nodes: set[str] = set()
        self.options: dict[str, str] = {}
        self.conditions: dict[tuple[str, str], str] = {}
        """Those of `.ic`, by "v" and a node, or by "i" and an inductor."""
        self.tran: list[str] = []
        """The words of `.tran`, in lower case."""
        self.steps: list[Card] = []
        self._depth = 0
        for card in cards:
            self._here.texts.append(card.text)
            self._here.doubts += not_understood(card.place, self._read(card), card.word)
        if self._here.outer:
            raise InputError("a .subckt has no .ends. Add that.")

    def _read(self, card: Card) -> list[str]:
        """Take in one card, and return those of its words that are not understood."""
        here, rest = self._here, card.rest
        match card.word:
            case ".subckt":
                self._enter(card)
            case ".ends" if here.outer:
                self._here, self._depth = here.outer, self._depth - 1
                return rest.split()[1:]
            case ".param" | ".params" | ".parameters" | ".func":
                return self._define(card)
            case ".model" if rest:
                here.models.setdefault(rest.split()[0].lower(), []).append(card)
            case ".global":
                self.global_nodes |= set(map(node_name, rest.split()))
            case ".ic":
                for kind, name, value in _CONDITION.findall(rest):
                    self.conditions[kind.lower(), name.lower()] = value
                return _CONDITION.sub("", rest).replace(",", " ").split()
            case ".option" | ".options" | ".opt" | ".opts":
                flags, texts = split(rest)
                self.options |= texts
                return [x for x in (*flags, *texts) if not vocabulary.is_a_known_option(x.lower())]
            case ".temp" if rest:
                self.options["temp"], *others = rest.removeprefix("=").split() or [""]
                return others
            case ".tran":
                self.tran = rest.lower().split()
                words = (word for word in self.tran if not is_a_value(word))
                return [word for word in words if not vocabulary.is_known_on_tran(word)]
            case ".step":
                self.steps.append(card)
            case ".if":
                raise InputError(f"{card.place}: .if is not read. Keep one of the branches.")
            case ".end":
                return rest.split()
            case word if word == UNKNOWN_SYMBOL or not word.startswith("."):
                here.cards.append(card)
            case word if not vocabulary.has_no_effect(word):
                here.doubts += not_understood(card.place, [word], "this line")
        return []

    def _enter(self, card: Card) -> None:
        words, defaults = split(card.rest)
        self._depth += 1
        if not words or self._depth > limits.NETLIST_NESTING:
            raise InputError(f"{card.place}: this .subckt has no name, or is nested too deeply.")
        pins = [node_name(pin) for pin in words[1:]]
        inner = Definition(self._here, pins, card.place, formulas={**defaults})
        first = self._here.subcircuits.setdefault(words[0].lower(), inner)
        if first is not inner:
            first.doubts.append(
                f"{card.place}: this is a second .subckt {words[0]}, and the first is used. "
                "Remove one."
            )
        self._here = inner

    def _define(self, card: Card) -> list[str]:
        if function := _FUNCTION.fullmatch(card.rest):
            name, arguments, formula = function.groups()
            self._here.functions[name.lower()] = (
                re.findall(r"\w+", arguments.lower()),
                _checked(formula, card),
            )
            return []
        if card.word == ".func":
            return card.rest.split()
        before, formulas = assignments(card.rest)
        self._here.formulas |= {name: _checked(x, card) for name, x in formulas.items()}
        return before.split()


def _checked(formula: str, card: Card) -> str:
    """A formula that cannot be read is an error only if it is used, and then names its line."""
    try:
        parsed(formula)
    except (ValueError, RecursionError):
        return unreadable(f"{formula[:60]!r}, in {card.place}, cannot be read. Correct it.")
    return formula
