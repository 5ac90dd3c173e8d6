"""A netlist as a flat list of parts, with its subcircuits and parameters worked in."""

import contextlib
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace

from pbcfmi.circuits.spice import elements, vocabulary, words
from pbcfmi.circuits.spice.cards import Card, Deck
from pbcfmi.circuits.spice.definitions import Definition, Definitions
from pbcfmi.circuits.spice.formulas import Scope, unreadable
from pbcfmi.circuits.spice.parts import (
    GROUND,
    ROOM_TEMPERATURE,
    UNKNOWN,
    Formula,
    Model,
    Part,
    Settings,
    Subcircuit,
)
from pbcfmi.circuits.spice.schematic import UNKNOWN_SYMBOL
from pbcfmi.circuits.spice.stand_ins import StandIn
from pbcfmi.core import limits
from pbcfmi.core.errors import InputError, about

# How many of each kind's first words are nodes. For the others, all but the last word are.
_NODES = {**dict.fromkeys("RLCVIDBFHW", 2), **dict.fromkeys("SEGT", 4), **dict.fromkeys("MQJZ", 3)}
_NODES["K"] = 0
_BUILT_IN_MODELS = ("d", "sw", "nmos", "pmos", "npn", "pnp")
_BUILT_IN_TRANSISTORS = _BUILT_IN_MODELS[2:]
_EXAMPLES = {"D": "D(Vfwd=0.4 Ron=20m)"}


@dataclass(frozen=True)
class _Instance:
    """The netlist itself, or one use of a subcircuit."""

    definition: Definition
    scopes: Mapping[Definition, Scope]
    """Its own parameters, and those of the definitions around it."""
    prefix: str = ""
    pins: Mapping[str, str] = field(default_factory=dict)
    in_parallel: float = 1.0
    doubts: tuple[str, ...] = ()
    depth: int = 0
    outermost: str = ""

    @property
    def scope(self) -> Scope:
        return self.scopes[self.definition]


class Netlist:
    """`params` replace its own. `models` and `stand_ins` go by the name of a model or a part."""

    def __init__(
        self,
        deck: Deck,
        params: Mapping[str, float],
        models: Mapping[str, str],
        stand_ins: Mapping[str, StandIn] | None = None,
    ) -> None:
        self.deck, self._models = deck, {name.lower(): text for name, text in models.items()}
        self._stand_ins = {name.lower(): x for name, x in (stand_ins or {}).items()}
        self.names_in_use: set[str] = set()
        """Those of the models and the parts that have been looked up, in lower case."""
        self._definitions, self._count = Definitions(deck.cards), 0
        top, given = self._definitions.top, {name.lower(): x for name, x in params.items()}
        self.parameter_names = list(top.formulas)
        formulas = self._first_steps() | top.formulas | given
        self._scope = Scope(formulas, None, top.functions, deck.is_of_ltspice)
        self._options = Settings(self._definitions.options, self._scope)
        self._simulator = elements.Simulator(deck.is_of_ltspice, self._tran_step())
        self.warnings = [*deck.warnings, *top.doubts, *self._about_steps(given)]
        """Those that hold whichever parts are used."""
        self.subcircuits: list[Subcircuit] = []
        self.parts = list(self._flattened(_Instance(top, {top: self._scope})))
        seen: set[str] = set()
        for part in self.parts:
            if part.name.lower() in seen:
                raise InputError(f"{part.place}: two parts are named {part.name}. Rename one.")
            seen.add(part.name.lower())

    @property
    def skips_the_operating_point(self) -> bool:
        return "uic" in self._definitions.tran

    def parameter(self, name: str) -> float:
        return self._scope.value(name)

    def initial_conditions(self) -> dict[tuple[str, str], float]:
        """Return those of `.ic`, by "v" and a node, or by "i" and an inductor."""
        return {key: self._scope.value(x) for key, x in self._definitions.conditions.items()}

    def _tran_step(self) -> float | None:
        with contextlib.suppress(InputError, IndexError):
            return self._scope.value(self._definitions.tran[0])
        return None

    def _first_steps(self) -> dict[str, str | float]:
        """A parameter that only `.step` gives has its first value."""
        pattern = r"(?i)\bparam\s+(\w+)\s+(?:list\s+)?(\S+)"
        matches = (re.search(pattern, card.rest) for card in self._definitions.steps)
        return {match[1].lower(): match[2] for match in matches if match}

    def _about_steps(self, given: Mapping[str, float]) -> Iterator[str]:
        for card in self._definitions.steps:
            match = re.search(r"(?i)\bparam\s+(\w+)\s+\S", card.rest)
            if not match:
                yield f"{card.place}: .step is not run, so the values on the cards are used."
            elif (name := match[1].lower()) not in given:
                yield (
                    f"{card.place}: .step is not run, and {name} = {self._scope.value(name):g} is "
                    f"used. Give another as plant.params.{name}, or sweep that key."
                )

    def _flattened(self, instance: _Instance) -> Iterator[Part]:
        for card in instance.definition.cards:
            self._count += 1
            if self._count > limits.NETLIST_PARTS or instance.depth > limits.NETLIST_NESTING:
                raise InputError(
                    f"it has over {limits.NETLIST_PARTS:,} parts, or subcircuits more than "
                    f"{limits.NETLIST_NESTING} deep. Keep just the converter."
                )
            name, *rest = card.text.split()
            if name == UNKNOWN_SYMBOL and rest:
                problem = f"the pins of its symbol {' '.join(rest[1:])} are not known"
                unplaced = Part(instance.prefix + rest[0], UNKNOWN, (), instance=instance.outermost)
                yield replace(unplaced, place=card.place, problem=problem)
            elif name[0] in "xX" and words.positional(card.rest):
                yield from (self._subcircuit if instance.depth else self._outermost)(card, instance)
            else:
                yield self._part(card, instance)

    def _node(self, instance: _Instance, text: str) -> str:
        name = words.node_name(text)
        if name == GROUND or name in self._definitions.global_nodes:
            return name
        return instance.pins.get(name, instance.prefix.lower() + name)

    def _bare_part(self, card: Card, instance: _Instance, nodes: list[str]) -> Part:
        with about(".temp or .options"):
            temperatures = [self._options.get(key, ROOM_TEMPERATURE) for key in ("temp", "tnom")]
        return Part(
            name=instance.prefix + re.sub("^.§", "", card.text.split()[0]),
            kind=card.text[0].upper(),
            nodes=tuple(self._node(instance, node) for node in nodes),
            settings=Settings({}, instance.scope),
            in_parallel=instance.in_parallel,
            temperature=temperatures[0],
            nominal_temperature=temperatures[1],
            place=card.place,
            doubts=instance.doubts,
            instance=instance.outermost,
        )

    def _outermost(self, card: Card, top: _Instance) -> list[Part]:
        """One that cannot be read is a single part with a problem, so that it can be ignored."""
        *nodes, kind = words.positional(card.rest)
        part = self._bare_part(card, top, nodes)
        definition = top.definition.subcircuit(kind.lower())
        pins = definition.pins if definition else []
        self.subcircuits.append(Subcircuit(part.name, kind, part.nodes, pins))
        try:
            return list(self._subcircuit(card, top))
        except InputError as error:
            if self._count > limits.NETLIST_PARTS:
                raise
            return [replace(part, kind=UNKNOWN, problem=f"it cannot be read ({error})")]

    def _subcircuit(self, card: Card, outer: _Instance) -> Iterator[Part]:
        *nodes, kind = words.positional(card.rest)
        part = self._bare_part(card, outer, nodes)
        plain, texts = words.split(" ".join(card.rest.split()[len(nodes) + 1 :]))
        names = [part.name.lower(), kind.lower()]
        self.names_in_use.update(names)
        stand_in = next((self._stand_ins[x] for x in names if x in self._stand_ins), None)
        has_a_model = len(nodes) in (2, 3) and not self._models.keys().isdisjoint(names)
        if stand_in or has_a_model:
            part = replace(
                part, in_parallel=part.in_parallel * Settings(texts, outer.scope).get("m", 1.0)
            )
        if stand_in:
            yield from stand_in.parts(part)
        elif has_a_model:
            yield self._completed(replace(part, kind="DM"[len(nodes) - 2]), [], kind, outer)
        elif definition := outer.definition.subcircuit(kind.lower()):
            if len(definition.pins) != len(nodes):
                raise InputError(
                    f"{part.label} has {len(nodes)} pins, but {kind} has {len(definition.pins)}, "
                    f"in {definition.place}. Correct one of them."
                )
            yield from self._flattened(self._inside(part, definition, plain, texts, outer))
        else:
            yield replace(part, kind=UNKNOWN, problem=f"no .subckt defines {kind}")

    def _inside(
        self,
        part: Part,
        definition: Definition,
        plain: list[str],
        texts: dict[str, str],
        outer: _Instance,
    ) -> _Instance:
        """In ngspice `m` multiplies a subcircuit, unless that has such a parameter itself."""
        given = {key: _deferred(outer.scope, text) for key, text in texts.items()}
        in_parallel, is_ltspice = outer.in_parallel, self._simulator.is_ltspice
        if "m" in texts and "m" not in definition.formulas and not is_ltspice:
            with about(part.label):
                in_parallel *= outer.scope.value(texts.pop("m"))
        unknown = [x for x in texts if x not in definition.formulas and not definition.mentions(x)]
        if "m" in unknown:
            raise InputError(
                f"{part.label}: LTspice may not take m= as a count of subcircuits. Draw each one."
            )
        scope = Scope(definition.formulas | given, outer.scope, definition.functions)
        doubts = words.not_understood(part.place, [*plain, *unknown], part.name)
        return _Instance(
            definition,
            {**outer.scopes, definition: scope},
            f"{part.name}_",
            dict(zip(definition.pins, part.nodes, strict=True)),
            in_parallel,
            (*outer.doubts, *doubts, *definition.doubts),
            outer.depth + 1,
            outer.outermost or part.name,
        )

    def _part(self, card: Card, instance: _Instance) -> Part:
        letter, fields = card.text[0].upper(), card.rest.split()
        count = _NODES.get(letter, len(words.positional(card.rest)[:-1]))
        if letter in "EG" and re.match(r"(?i)[a-z]+\s*[={(]", " ".join(fields[2:])):
            count = 2  # it has a formula, a table or a polynomial in place of its controls
        if not ("A" <= letter <= "Z" and len(fields) >= max(count, 1)):
            raise InputError(
                f"{card.place}: {card.text[:60]!r} is no part. Correct it, or put a * before it."
            )
        part = self._bare_part(card, instance, fields[:count])
        return self._completed(part, fields[:count], " ".join(fields[count:]), instance)

    def _completed(self, part: Part, nodes: list[str], text: str, instance: _Instance) -> Part:
        """`nodes` are its nodes as they are written, and `text` is the rest of its card."""
        if part.kind in "SEG":
            part = replace(part, nodes=part.nodes[:2], controls=part.nodes[2:])
        elif part.kind in "MQ":  # the gate or the base is in the middle
            part = replace(part, nodes=part.nodes[::2], controls=part.nodes[1:])
        elif part.kind == "K":
            names = words.split(text)[0]
            count = next((k for k, name in enumerate(names) if name[0] not in "lL"), len(names) - 1)
            coupled = tuple((instance.prefix + name).lower() for name in names[:count])
            part, text = replace(part, controls=coupled), " ".join(text.split()[count:])
        elif part.kind not in "RLCVIDB":
            return replace(part, kind=UNKNOWN, problem="its kind is not read")
        try:
            if part.kind in "DSMQ":
                return self._device(part, text, instance)
            if part.kind in "BEG" and len(nodes) == 2:
                return elements.behavioural(part, text, nodes, lambda x: self._node(instance, x))
            part = elements.with_its_words(part, text, self._simulator)
        except InputError as error:
            return replace(
                part, kind=UNKNOWN if part.kind == "B" else part.kind, problem=str(error)
            )
        if part.kind == "G" and part.value is not None:
            pins = dict(zip("ab", part.controls, strict=True))
            return replace(part, formula=Formula(f"{part.value!r}*v(a,b)", instance.scope, pins))
        return part

    def _device(self, part: Part, text: str, instance: _Instance) -> Part:
        plain, texts = words.split(text)
        names = [word.lower().strip('"') for word in plain] or [""]

        def is_a_model(name: str) -> bool:
            is_defined = name in self._models or instance.definition.owner_of_model(name)
            return bool(is_defined) or name in _BUILT_IN_TRANSISTORS

        # A transistor may have a fourth node before its model.
        bulk = self._node(instance, names[0])
        is_a_node = bulk in (GROUND, *part.nodes) and not is_a_model(names[0])
        has_a_bulk = part.kind in "MQ" and len(names) > 1 and (is_a_node or is_a_model(names[1]))
        if has_a_bulk and part.kind == "M" and bulk != part.nodes[1]:
            doubt = (
                f"{part.label} has its bulk on the node {names[0]}, but it is taken as tied to the "
                "source. That decides where its body diode is."
            )
            part = replace(part, doubts=(*part.doubts, doubt))
        name, rest = names[has_a_bulk], plain[has_a_bulk + 1 :]
        if part.kind in "DQ" and rest and words.is_a_value(rest[0]):
            texts["area"] = rest.pop(0)
        part = elements.accounted_for(replace(part, settings=Settings(texts, instance.scope)), rest)
        return self._with_its_model(part, name, instance)

    def _with_its_model(self, part: Part, name: str, instance: _Instance) -> Part:
        self.names_in_use |= {part.name.lower(), name}
        part = replace(part, model_name=name.upper())
        owner = instance.definition.owner_of_model(name)
        cards = owner.models[name] if owner else []
        # LTspice writes an empty model for each kind of device, which gives way to any other.
        cards = [card for card in cards if len(words.split(card.rest)[1]) > 0] or cards
        drawn = " ".join(cards[0].rest.split()[1:]) if cards else name * (name in _BUILT_IN_MODELS)
        given = self._models.get(part.name.lower()) or self._models.get(name)
        plain, texts = words.split((given or drawn).lower())
        if not plain:
            unread = f" {self.deck.unread[0]} is not in its folder." if self.deck.unread else ""
            problem = (
                f"the file has no .model {name.upper()}.{unread} Give it in the scenario, as in "
                f'plant.models.{part.name} = "{_EXAMPLES.get(part.kind, "SW(Ron=10m)")}".'
            )
            return replace(part, problem=problem)

        kind, *flags = plain
        settings = Settings(
            texts, instance.scopes[owner] if owner and not given else instance.scope
        )
        loose = [x for x in flags if x not in ("pchan", "nchan", "oneway")]
        loose = [x for x in loose if not vocabulary.UNIT.fullmatch(x)]
        for word in loose:
            elements.refuse_a_loose_scale(word)
        unknown = [key for key in texts if not vocabulary.is_known_in_a_model(kind, key)]
        unknown += loose + elements.large_parasitics(settings)
        place = "plant.models" if given else cards[0].place if cards else part.place
        doubts = words.not_understood(place, unknown, f"the model {name.upper()}")
        if not given:
            doubts += self._about_a_second_model(cards)
        elif "pchan" in part.settings.texts or re.search(r"(?i)\b(pmos|pchan|pnp)\b", drawn):
            flags.append("pchan")
        elif drawn:
            flags.append("nchan")
        return replace(
            part,
            model=Model(kind, flags, settings),
            nominal_temperature=settings.get("tnom", part.nominal_temperature),
            doubts=part.doubts + doubts,
        )

    def _about_a_second_model(self, cards: list[Card]) -> tuple[str, ...]:
        others = [card for card in cards if card.text.lower() != cards[0].text.lower()]
        if not others:
            return ()
        clash = (
            f"{cards[0].place} and {others[0].place} each give a .model {cards[0].rest.split()[0]}"
        )
        if self._simulator.is_ltspice:
            raise InputError(f"{clash}. Remove one.")
        return (f"{clash}. The first is used, as in ngspice. Remove one.",)


def _deferred(scope: Scope, text: str) -> str | float:
    """Compute an instance's parameter outside it. One that fails does so again where it is used."""
    try:
        return scope.value(text)
    except InputError as error:
        return unreadable(str(error))
