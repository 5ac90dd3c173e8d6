"""What bounds a step where error control cannot: a source may be the same at both its ends."""

import math
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import NamedTuple

import sympy

from pbcfmi.compiler.builtin.symbols import TIME, Floor, Greatest, Least, Positive

_PERIODIC = (sympy.sin, sympy.cos, sympy.tan)
_STEEP = (sympy.exp, sympy.tanh, sympy.atan, sympy.cosh)


class Watch(NamedTuple):
    """A step ends where `value` is due at its next mark. The kinds are those of runtime/model.h."""

    kind: str
    value: sympy.Expr


def watches(
    expressions: Iterable[sympy.Expr],
    roots: Mapping[sympy.Symbol, set[sympy.Symbol]],
    states: Collection[sympy.Symbol],
) -> list[Watch]:
    """Phases, and whatever switches or turns sharply by time alone.

    What turns with a state is left to error control and to the search for events.
    """
    found = set()
    for watch in (watch for expression in expressions for watch in _candidates(expression)):
        follows = set().union(*(roots.get(s, {s}) for s in watch.value.free_symbols))
        by_state = not follows.isdisjoint(states)
        by_time = TIME in follows
        if (by_time or by_state) if watch.kind == "PHASE" else (by_time and not by_state):
            found.add(watch)
    return sorted(found, key=lambda watch: (watch.kind, sympy.default_sort_key(watch.value)))


def _candidates(expression: sympy.Expr) -> Iterator[Watch]:
    for call in expression.atoms(sympy.Function):
        first = call.args[0]
        if isinstance(call, _PERIODIC):
            yield Watch("PHASE", first / sympy.Float(math.pi / 4))
        elif isinstance(call, _STEEP):
            yield Watch("SCALE", first)
        elif isinstance(call, Floor):
            yield Watch("STAIR", first)
        elif isinstance(call, Positive):
            yield Watch("EDGE", first)
        elif isinstance(call, Least | Greatest):
            yield Watch("EDGE", first - call.args[1])
