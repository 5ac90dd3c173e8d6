"""Events that OpenModelica leaves out, without which a solver can step over a pulse.

sign(), min(), max(), abs() and whatever stands in noEvent() switch with no event, so a source may
have the same value at every point that a solver tries. Even a condition with an event is missed if
it becomes true and false again within one step. So the exported class gets discrete variables of
its own, which change wherever time alone switches something, and at each eighth of a period of any
sine that leads to a switch.
"""

import math
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from pbcfmi.modelica import syntax
from pbcfmi.modelica.openmodelica.equations import NAME, Equations

_RELATIONS = ("<", "<=", ">", ">=")
_ENDS_OF_AN_OPERAND = {",", ";", "=", ":=", "if", "then", "elseif", "else", "and", "or", "not"}
_PERIODIC = ("sin", "cos", "tan")
_STEEP = ("exp", "tanh", "atan", "cosh")
_ROUNDING = ("floor", "ceil", "integer")
_DIVIDING = ("mod", "rem", "div")
_SWITCHING = {"sign", "abs", "semiLinear", "min", "max", *_ROUNDING, *_DIVIDING}


class Switch(NamedTuple):
    argument: str
    """What it switches with."""
    declaration: str
    """A variable `{}` that changes there. It is empty if the FMU has that event already."""


def event_declarations(model: Equations) -> list[str]:
    """Return the declarations of the variables that make the missing events."""
    texts = [equation.text for equation in model.equations if equation.kind == "equation"]
    declarations = []
    for switch in (switch for text in texts for switch in _switches(text, model)):
        sources = model.upstream(model.names_in(switch.argument))
        upstream = [switch.argument, *map(model.definition, sources)]
        phases = [phase for text in upstream for phase in _phases(text, model)]
        # What switches with a state and with no sine is left to the solver's error control.
        if phases or ("time" in sources and not _has_a_state(sources, model)):
            declarations.append(switch.declaration)
        declarations += [
            _stair(f"({x})/{math.pi / 4}", has_event=False).declaration for x in phases
        ]
    # The names that omc made up cannot be written in a model.
    usable = [text for text in dict.fromkeys(declarations) if text and "$" not in text]
    # One noEvent anywhere in a relation would keep omc from making its event.
    usable = [re.sub(r"\bnoEvent ?\(", "(", text) for text in usable]
    return [text.replace("{}", f"pbcfmi_event_{k}", 1) for k, text in enumerate(usable, 1)]


def hidden_switches(model: Equations) -> list[str]:
    """Name the functions and algorithms that switch with time in a way that we cannot follow."""
    hidden = []
    for equation in model.equations:
        if equation.kind == "when":
            continue
        for function, arguments in _calls(syntax.tokens(equation.text)):
            is_switching = _may_switch(model.functions.get(function, ""), model)
            if is_switching and _follows_time(",".join(arguments), model):
                hidden.append(f"the function {function}")
        if equation.kind == "algorithm" and _follows_time(equation.text, model):
            targets = [model.unknowns.get(name) for name in model.elements(equation.targets)]
            names = [v.name for v in targets if v and v.variability != "discrete"]
            if names and _may_switch(equation.text, model):
                hidden.append(f"the algorithm for {names[0]}")
    return list(dict.fromkeys(hidden))


def _switches(text: str, model: Equations) -> Iterator[Switch]:
    every = syntax.tokens(text)
    for k, token in enumerate(every):
        if token.text in _RELATIONS:
            left, right = (syntax.spelled(_operand(every, k, way)) for way in (-1, 1))
            has_event = any(f"{left} {token.text} {right}" in known for known in model.crossings)
            yield _edge(f"({left}) - ({right})", has_event)
    for function, arguments in _calls(every):
        first, call = arguments[0], f"{function}({', '.join(arguments)}"
        has_event = any(known.startswith(call) for known in model.crossings)
        if function in ("sign", "abs", "semiLinear"):
            yield _edge(first)
        elif function in ("min", "max") and len(arguments) == 2:
            yield _edge(f"({first}) - ({arguments[1]})")
        elif function in _ROUNDING:
            yield _stair(first, has_event)
        elif function in _DIVIDING:
            yield _stair(f"({first})/({arguments[1]})", has_event)
        elif function in _STEEP:  # events crowd together as the argument nears 0
            yield _stair(f"log(1 + ({first})^2)", has_event=False)
        elif _may_switch(model.functions.get(function, ""), model):
            yield Switch(", ".join(arguments), "")


def _edge(argument: str, has_event: bool = False) -> Switch:
    return Switch(argument, "" if has_event else f"Boolean {{}} = {argument} > 0")


def _stair(argument: str, has_event: bool) -> Switch:
    return Switch(argument, "" if has_event else f"Real {{}} = floor({argument})")


def _phases(text: str, model: Equations) -> Iterator[str]:
    """Yield the arguments of the sines in a text that move, with time or with a state."""
    for function, arguments in _calls(syntax.tokens(text)):
        if function in _PERIODIC:
            sources = model.upstream(model.names_in(arguments[0]))
            # A name that is no variable is the index of a loop in an algorithm.
            is_known = all(model.elements([name]) for name in _variables_in(arguments[0]))
            if is_known and ("time" in sources or _has_a_state(sources, model)):
                yield arguments[0]


def _variables_in(text: str) -> Iterator[str]:
    for match in NAME.finditer(text):
        is_word = match[2] in _ENDS_OF_AN_OPERAND or text[match.end() :].startswith("(")
        if match[2] and not is_word:
            yield match[2]


def _calls(every: Sequence[syntax.Token]) -> Iterator[tuple[str, list[str]]]:
    index = {token: k for k, token in enumerate(every)}
    for name in syntax.names(every):
        after = index[name[-1]] + 1
        is_called = after < len(every) and every[after].text == "("
        if is_called and (arguments := syntax.arguments(every, after)):
            yield syntax.joined(name), [syntax.spelled(argument) for argument in arguments]


def _operand(every: Sequence[syntax.Token], relation: int, way: int) -> Sequence[syntax.Token]:
    """Return the tokens on the left of a relation if `way` is −1, and on its right if it is 1."""
    depth, k = every[relation].depth, relation + way
    while 0 <= k < len(every) and every[k].depth >= depth:
        if every[k].depth == depth and every[k].text in _ENDS_OF_AN_OPERAND:
            break
        k += way
    return every[k + 1 : relation] if way < 0 else every[relation + 1 : k]


def _may_switch(text: str, model: Equations, seen: frozenset[str] = frozenset()) -> bool:
    every = syntax.tokens(text)
    words = {token.text for token in every}
    if "external" in words:  # such as a table, which reports its own time events
        return False
    if not words.isdisjoint({*_RELATIONS, *_SWITCHING, *_STEEP}):
        return True
    called = {name for name, _ in _calls(every)} & model.functions.keys() - seen
    return any(_may_switch(model.functions[name], model, seen | called) for name in called)


def _follows_time(text: str, model: Equations) -> bool:
    return "time" in model.upstream(model.names_in(text))


def _has_a_state(names: Sequence[str], model: Equations) -> bool:
    return any(name in model.unknowns and model.unknowns[name].is_state for name in names)
