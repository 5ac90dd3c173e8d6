"""The words of one card, worked into its part."""

import contextlib
import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from pbcfmi.circuits.spice import vocabulary
from pbcfmi.circuits.spice.formulas import Scope
from pbcfmi.circuits.spice.parts import Formula, Part, Pulse, Settings
from pbcfmi.circuits.spice.words import is_a_value, not_understood, split, split_off_formula
from pbcfmi.core.errors import InputError
from pbcfmi.core.units import show

FORMULA_KEYS = {"B": "v|i|r|p", "E": "value|vol", "G": "value|cur"}
_WAVES = ("pulse", "pwl", "sin", "sine", "exp", "sffm", "am", "wavefile", "table", "tbl", "trnoise")
_NOT_LINEAR = ("flux", "q", "hc", "bs", "laplace", "table")


class Simulator(NamedTuple):
    """What decides the meaning of a card, beyond its own words."""

    is_ltspice: bool
    step: float | None
    """That of `.tran`, in s."""


def with_its_words(part: Part, text: str, simulator: Simulator) -> Part:
    """Return an R, L, C, K, V or I, or a linear E or G. `text` is what follows its nodes."""
    text = re.sub(r"(?i)\btc\s*=\s*([^\s,]+)(?:(?:\s*,\s*|\s+)(?=[-+.0-9]))", r"tc1=\1 tc2=", text)
    words, texts = split(text)
    if "(" in text and (formula := split_off_formula(text, part.kind)):
        words, texts = split(formula[2])
        texts[formula[0]] = formula[1]
    part = replace(part, settings=Settings(texts, part.settings.scope))
    if part.kind in "VI":
        return _source(part, words, simulator)
    if not texts.keys().isdisjoint(_NOT_LINEAR):
        raise InputError("it is not linear.")
    value = texts.get(part.kind.lower()) or (words.pop(0) if words else "")
    if not value:
        raise InputError("it has no plain value.")
    part = accounted_for(part, words)
    scope, heating = part.settings.scope, part.temperature - part.nominal_temperature
    factor = part.settings.get("scale", 1.0) * (
        1 + part.settings.get("tc1 tc", 0.0) * heating + part.settings.get("tc2", 0.0) * heating**2
    )
    try:
        return replace(part, value=factor * scope.value(value))
    except InputError as error:
        with contextlib.suppress(InputError):
            part = replace(part, usual_value=Scope({"time": 0.0}, scope).value(value))
        return replace(part, problem=str(error))


def behavioural(part: Part, text: str, ends: Sequence[str], node: Callable[[str], str]) -> Part:
    """Return a source whose voltage or current is a formula. `ends` are its nodes as written."""
    if not (pieces := split_off_formula(text, FORMULA_KEYS[part.kind])):
        raise InputError("it has no formula such as V=, I= or VALUE=.")
    key, formula, rest = pieces
    words, texts = split(rest)
    if "laplace" in texts or "rpar" in texts:
        raise InputError("it has Laplace or Rpar, which is not read.")
    scope, across = part.settings.scope, f"v({','.join(ends)})"
    part = accounted_for(replace(part, settings=Settings(texts, scope)), words)
    if key == "r":
        formula = f"{across}/({formula})"
    elif key == "p":  # LTspice makes it a resistor below a small voltage
        least = part.settings.get("vprx vprxover", 1.0)
        formula = f"({formula})*{across}/max({across}**2,{least**2})"
    is_a_voltage = part.kind == "E" or key == "v"
    if not (nodes := {name: node(name) for name in scope.nodes_in(formula)}):
        return replace(part, kind="V" if is_a_voltage else "I", value=scope.value(formula))
    return replace(
        part,
        kind="E" if is_a_voltage else "G",
        controls=tuple(dict.fromkeys(nodes.values())),
        formula=Formula(formula, scope, nodes),
    )


def accounted_for(part: Part, words: Sequence[str]) -> Part:
    """Use the keys that all parts share, and the `words` that are left. Note those not known."""
    settings, unknown, in_parallel = part.settings, [], part.in_parallel
    for word in words:
        if vocabulary.UNIT.fullmatch(word) or vocabulary.is_a_flag(part.kind, word.lower()):
            continue
        refuse_a_loose_scale(word)
        if multiplier := re.fullmatch(r"(?i)x([0-9]+\.?[0-9]*|\{.*\})", word):
            in_parallel *= settings.scope.value(multiplier[1])
        else:
            unknown.append(word)
    unknown += [key for key in settings.texts if not vocabulary.is_known_on_a_part(part.kind, key)]
    unknown += large_parasitics(settings)
    return replace(
        part,
        in_parallel=in_parallel * settings.get("m", 1.0),
        temperature=settings.get("temp", part.temperature + settings.get("dtemp", 0.0)),
        doubts=part.doubts + not_understood(part.place, unknown, part.name),
    )


def refuse_a_loose_scale(word: str) -> None:
    if vocabulary.SCALE.fullmatch(word):
        raise InputError(
            f"a space parts {word!r} from its number. Remove the space, as in 22{word}."
        )


def large_parasitics(settings: Settings) -> list[str]:
    """Name those that are too large to be left out in silence."""
    sizes: Mapping[str, float] = vocabulary.NEGLIGIBLE
    return [f"{key}={settings.texts[key]}" for key in sizes if settings.get(key, 0.0) > sizes[key]]


def _source(part: Part, words: list[str], simulator: Simulator) -> Part:
    scope, groups = part.settings.scope, _by_keyword(words)
    wave = next((word for word in (*groups, *part.settings.texts) if word in _WAVES), None)
    if wave and wave != "pulse":
        with contextlib.suppress(InputError, IndexError, KeyError):
            levels = groups["pwl"][1::2] if wave == "pwl" else groups[wave][:1]
            usual = next(filter(None, map(scope.value, levels)), None)
            part = replace(part, usual_value=usual)
        return replace(part, problem=f"it is a {wave.upper()}.")
    if "r" in part.settings.texts or "trigger" in part.settings.texts:
        raise InputError("it has R= or Trigger=, which is not read.")
    level = groups.pop("dc", None) or groups.pop("", [])
    pulse, small_signal = groups.pop("pulse", []), groups.pop("ac", [])
    count = 8 if pulse[7:] and is_a_value(pulse[7]) else 7
    left = [*level[1:], *pulse[count:], *(x for x in small_signal if not is_a_value(x))]
    part = accounted_for(part, [*left, *groups.get("", [])])
    if not wave:
        value = scope.value(level[0]) if level else part.settings.get("dc", 0.0)
        return replace(part, value=value)
    numbers = [scope.value(word) for word in pulse[:count]]
    part = replace(part, usual_value=next(filter(None, numbers[:2]), None))
    if len(numbers) < 7:
        return replace(part, problem="its pulse has no period.")
    return _with_its_edges(replace(part, problem="it is a pulse."), Pulse(*numbers), simulator)


def _by_keyword(words: Sequence[str]) -> dict[str, list[str]]:
    groups: dict[str, list[str]] = {"": []}
    group = groups[""]
    for word in words:
        if word.lower() in ("dc", "ac", *_WAVES):
            group = groups.setdefault(word.lower(), [])
        else:
            group.append(word)
    return groups


def _with_its_edges(part: Part, pulse: Pulse, simulator: Simulator) -> Part:
    """Neither simulator takes an edge of 0, and each puts another in its place."""
    pulse = pulse._replace(cycles=pulse.cycles if pulse.cycles > 0 else math.inf)
    if not (pulse.rise and pulse.fall):
        if simulator.is_ltspice:
            edge = 0.1 * max(
                0, min(pulse.width, pulse.period - pulse.width - pulse.rise - pulse.fall)
            )
            meaning = (
                f"is taken as {show(edge, 's', 3)}, a tenth of the shorter level, as in LTspice"
            )
        elif simulator.step:
            edge = simulator.step
            meaning = f"is taken as {show(edge, 's', 3)}, the step of .tran, as in ngspice"
        else:
            edge, meaning = 0.0, "is taken as 0, but a simulator would make it longer"
        doubt = (
            f"{part.place}: an edge of 0 in the pulse of {part.name} {meaning}. State the edges."
        )
        pulse = pulse._replace(rise=pulse.rise or edge, fall=pulse.fall or edge)
        part = replace(part, doubts=(*part.doubts, doubt))
    if not (pulse.width or simulator.is_ltspice):  # ngspice then holds it until the period ends
        pulse = pulse._replace(width=pulse.period - pulse.rise, fall=0.0)
    return replace(part, pulse=pulse)
