"""A netlist as a flat list of parts, with its subcircuits and parameters worked in.

A part that cannot be used carries the reason. That is an error only if it is in the power stage.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from pbcfmi.circuits.spice.cards import Deck
from pbcfmi.circuits.spice.formulas import Scope
from pbcfmi.circuits.spice.schematic import UNKNOWN_SYMBOL
from pbcfmi.core import limits
from pbcfmi.core.errors import InputError

GROUND = "0"
UNKNOWN = "?"
# How many of each kind's first words are nodes. For the others, all but the last word are.
_NODES = {**dict.fromkeys("RLCVIDBFHW", 2), **dict.fromkeys("SEGT", 4), **dict.fromkeys("QJZ", 3)}
_NODES |= {"K": 0, "M": 3}
_GROUP = r"""\{[^{}]*(?:\{[^{}]*\}[^{}]*)*\}|'[^']*'|"[^"]*\""""
_WORD = re.compile(rf"(?:{_GROUP}|[^\s,()])+")
_WAVES = ("pulse", "pwl", "sin", "sine", "exp", "sffm", "am", "wavefile", "table", "trnoise")
_BUILT_IN_MODELS = {"d": "d", "sw": "sw", "nmos": "nmos", "pmos": "pmos"}


class Settings(NamedTuple):
    """The words `key=value` of a card, with the keys in lower case."""

    texts: Mapping[str, str]
    scope: Scope

    def get(self, key: str, default: float) -> float:
        return self.scope.value(self.texts[key]) if key in self.texts else default


class Model(NamedTuple):
    kind: str
    flags: Sequence[str]
    settings: Settings


@dataclass(frozen=True)
class Part:
    name: str
    """As it is written. Inside a subcircuit, the instance's name goes before it."""
    kind: str
    """Its letter, or `UNKNOWN`."""
    nodes: tuple[str, ...]
    """Those through which its current flows."""
    controls: tuple[str, ...] = ()
    """The two between which a voltage controls it, or the inductors that it couples."""
    value: float | None = None
    pulse: tuple[float, ...] = ()
    model: Model | None = None
    settings: Settings = field(default_factory=lambda: Settings({}, Scope({})))
    problem: str = ""
    """Why it has no value or no model."""


@dataclass
class _Definition:
    """The netlist itself, or a subcircuit."""

    outer: "_Definition | None" = None
    pins: list[str] = field(default_factory=list)
    cards: list[str] = field(default_factory=list)
    formulas: dict[str, str | float] = field(default_factory=dict)
    models: dict[str, str] = field(default_factory=dict)
    subcircuits: dict[str, "_Definition"] = field(default_factory=dict)

    def model(self, name: str) -> str | None:
        return self.models.get(name) or (self.outer.model(name) if self.outer else None)

    def subcircuit(self, name: str) -> "_Definition | None":
        return self.subcircuits.get(name) or (self.outer and self.outer.subcircuit(name))


class Netlist:
    """`params` replace its own. `models` are given by the name of a model or of a part."""

    def __init__(self, deck: Deck, params: Mapping[str, float], models: Mapping[str, str]) -> None:
        self.deck, self._models = deck, {name.lower(): text for name, text in models.items()}
        self._global, self._conditions, self._count = {GROUND}, list[str](), 0
        self.names_in_use: set[str] = set()
        """Those of the models and the parts that have been looked up, in lower case."""
        top = self._definitions(deck.cards)
        self.parameter_names = list(top.formulas)
        self._scope = Scope(top.formulas | {name.lower(): x for name, x in params.items()})
        self.parts = list(self._flattened(top, self._scope, "", {}, 0))
        seen: set[str] = set()
        for part in self.parts:
            if part.name.lower() in seen:
                raise InputError(f"two parts are named {part.name}. Rename one.")
            seen.add(part.name.lower())

    def initial_conditions(self) -> dict[tuple[str, str], float]:
        """Return those of `.ic`, by "v" and a node, or by "i" and an inductor."""
        pattern = rf"(?i)([vi])\(([^()\s]+)\)\s*=\s*({_GROUP}|\S+)"
        found = re.findall(pattern, " ".join(self._conditions))
        return {(kind.lower(), name.lower()): self._scope.value(x) for kind, name, x in found}

    def _definitions(self, cards: Sequence[str]) -> _Definition:
        here, depth = _Definition(), 0
        for card in cards:
            word, _, rest = re.sub(r"\s", " ", card).partition(" ")
            match word.lower():
                case ".subckt":
                    words, defaults = _split(rest)
                    if not words or (depth := depth + 1) > limits.NETLIST_NESTING:
                        raise InputError("a .subckt has no name, or is nested too deeply.")
                    inner = _Definition(
                        here, [_node(pin) for pin in words[1:]], formulas={**defaults}
                    )
                    here.subcircuits[words[0].lower()] = here = inner
                case ".ends" if here.outer:
                    here, depth = here.outer, depth - 1
                case ".param" | ".params" | ".parameters":
                    here.formulas |= _formulas(rest)
                case ".model":
                    name, _, text = rest.strip().partition(" ")
                    here.models[name.lower()] = text
                case ".global":
                    self._global |= set(map(_node, rest.split()))
                case ".ic":
                    self._conditions.append(rest)
                case ".if":
                    raise InputError("it has .if, which is not read. Keep one of the branches.")
                case other if other == UNKNOWN_SYMBOL or not other.startswith("."):
                    here.cards.append(card)
        if here.outer:
            raise InputError("a .subckt has no .ends. Add that.")
        return here

    def _flattened(
        self, own: _Definition, scope: Scope, prefix: str, pins: Mapping[str, str], depth: int
    ) -> Iterator[Part]:
        def node(text: str) -> str:
            name = _node(text)
            return name if name in self._global else pins.get(name, prefix.lower() + name)

        for card in own.cards:
            if (count := self._count + 1) > limits.NETLIST_PARTS or depth > limits.NETLIST_NESTING:
                raise InputError(
                    f"it has over {limits.NETLIST_PARTS:,} parts, or subcircuits more than "
                    f"{limits.NETLIST_NESTING} deep. Keep just the converter."
                )
            self._count = count
            name, *words = card.split()
            if name == UNKNOWN_SYMBOL and words:
                problem = f"the pins of its symbol {' '.join(words[1:])} are not known"
                yield Part(words[0], UNKNOWN, (), problem=problem)
                continue
            letter, name = name[0].upper(), prefix + re.sub("^.§", "", name)
            count = _NODES.get(letter, 0)
            if not ("A" <= letter <= "Z" and len(words) >= max(count, 1)):
                raise InputError(f"{card[:60]!r} is no part. Correct it, or put a * before it.")
            nodes, (rest, texts) = tuple(map(node, words[:count])), _split(" ".join(words[count:]))
            if letter == "X" and rest:
                nodes, rest = tuple(map(node, words[: _pins_of_an_instance(words)])), rest[-1:]
                if inner := self._subcircuit(own, name, rest[0], len(nodes)):
                    given = {key: _deferred(scope, text) for key, text in texts.items()}
                    inside, joined = (
                        Scope(inner.formulas | given, scope),
                        zip(inner.pins, nodes, strict=True),
                    )
                    yield from self._flattened(inner, inside, f"{name}_", dict(joined), depth + 1)
                    continue
                letter = (
                    {2: "D", 3: "M"}.get(len(nodes), "X") if self._given(name, rest[0]) else "X"
                )
            elif letter not in _NODES:
                nodes = tuple(map(node, rest[:-1]))
            part = Part(name, letter, nodes, settings=Settings(texts, scope))
            yield self._completed(part, rest, own, prefix)

    def _subcircuit(self, own: _Definition, name: str, kind: str, pins: int) -> _Definition | None:
        if self._given(name, kind) or not (inner := own.subcircuit(kind.lower())):
            return None
        if len(inner.pins) != pins:
            raise InputError(
                f"{name} has {pins} pins, but {kind} has {len(inner.pins)}. Correct it."
            )
        return inner

    def _given(self, part: str, model: str) -> str | None:
        self.names_in_use |= {part.lower(), model.lower()}
        return self._models.get(part.lower()) or self._models.get(model.lower())

    def _completed(self, part: Part, words: list[str], own: _Definition, prefix: str) -> Part:
        nodes, scope = part.nodes, part.settings.scope
        if part.kind in "SEG":
            part = replace(part, nodes=nodes[:2], controls=nodes[2:])
        elif part.kind == "M":  # drain, gate and source
            part = replace(part, nodes=nodes[::2], controls=nodes[1:])
        elif part.kind == "K":
            part = replace(part, controls=tuple((prefix + name).lower() for name in words[:-1]))
        elif part.kind not in "RLCVID":
            missing = f"no .subckt defines {words[-1]}" if part.kind == "X" and words else ""
            return replace(part, kind=UNKNOWN, problem=missing or "its kind is not read")
        try:
            if part.kind in "DSM":
                return replace(part, model=self._model(part, words, own))
            if part.kind in "VI":
                return _source(part, words)
            text = part.settings.texts.get(
                part.kind.lower(), words[-1 if part.kind == "K" else 0] if words else ""
            )
            if not text:
                raise InputError("it has no plain value.")
            return replace(part, value=scope.value(text))
        except InputError as error:
            return replace(part, problem=str(error))

    def _model(self, part: Part, words: list[str], own: _Definition) -> Model:
        names = [word.lower() for word in words if word.lower() not in ("on", "off")]
        name = (names[-1 if part.kind == "M" else 0] if names else "").strip('"')
        text = self._given(part.name, name) or own.model(name) or _BUILT_IN_MODELS.get(name)
        flags, texts = _split(text or "")
        if not flags:
            example = {"D": "D(Vfwd=0.4 Ron=20m)"}.get(part.kind, "SW(Ron=10m)")
            unread = f" {self.deck.unread[0]} is not in its folder." if self.deck.unread else ""
            raise InputError(
                f"the file has no .model {name.upper()}.{unread} Give it in the scenario, as in "
                f'plant.models.{part.name} = "{example}".'
            )
        kind, *others = (flag.lower() for flag in flags)
        return Model(kind, others, Settings(texts, part.settings.scope))


def _source(part: Part, words: list[str]) -> Part:
    scope, lower = part.settings.scope, [word.lower() for word in words]
    if "pulse" in lower:
        numbers = words[lower.index("pulse") + 1 :][:7]
        if len(numbers) < 7:
            raise InputError("its pulse has no period.")
        return replace(part, pulse=tuple(map(scope.value, numbers)), problem="it is a pulse.")
    if waves := [word for word in (*lower, *part.settings.texts) if word in _WAVES]:
        raise InputError(f"it is a {waves[0].upper()}.")
    if "dc" in lower:
        words = words[lower.index("dc") + 1 :]
    elif lower[:1] == ["ac"]:
        words = []
    return replace(part, value=scope.value(words[0]) if words else part.settings.get("dc", 0.0))


def _node(text: str) -> str:
    name = text.strip('"').lower()
    return GROUND if name == "gnd" else name


def _split(text: str) -> tuple[list[str], dict[str, str]]:
    """Return the plain words, and the values of those that have a key."""
    words, texts = [], {}
    for word in _WORD.findall("=".join(side.strip() for side in text.split("="))):
        key, has_key, value = word.partition("=")
        if has_key and key[:1] not in "{'\"":
            texts[key.lower().removeprefix("params:")] = value
        elif word.lower() != "params:":
            words.append(word)
    return words, texts


def _pins_of_an_instance(words: list[str]) -> int:
    """Count the words before the subcircuit's name. A node's name may have brackets."""
    text = "=".join(side.strip() for side in " ".join(words).split("="))
    plain = (re.split(r"(?i)\s(?:params:|[^\s=]+=)", text)[0]).split()
    return len(plain) - 1


def _formulas(text: str) -> dict[str, str]:
    """Read `a=1 b = 2*a`, or LTspice's `a 1`."""
    _, *parts = re.split(r"(?<![\w.])([^\W\d]\w*)\s*=(?!=)", text)
    if not parts:
        name, _, formula = text.strip().partition(" ")
        parts = [name, formula]
    return {
        name.lower(): formula.strip(" ,")
        for name, formula in zip(parts[::2], parts[1::2], strict=True)
    }


def _deferred(scope: Scope, text: str) -> str | float:
    """Compute an instance's parameter outside it. One that fails does so again where it is used."""
    try:
        return scope.value(text)
    except InputError:
        return f"?{text}"
