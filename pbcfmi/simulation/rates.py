"""Traced equations as the C function that the solvers call."""

from collections.abc import Callable

from pbcfmi.core.timing import Vector
from pbcfmi.core.tracing import symbols
from pbcfmi.core.tracing.printing import assignments, helpers, statements

Equations = Callable[[Vector, Vector], tuple[Vector, Vector]]
"""From the numbers p and the state x to dx/dt and the outputs."""


def rates_in_c(equations: Equations, numbers: int, states: int, prefix: str) -> str:
    """Return the source of `rates(p, x, dx, u)`, declared with the given prefix."""
    dx, outputs = equations(symbols("p", numbers), symbols("x", states))
    body = statements([*assignments("dx", dx), *assignments("u", outputs)])
    arguments = "const double *restrict p, const double *restrict x, double *restrict dx, double *u"
    return f"{helpers(body)}\n\n{prefix} void rates({arguments}) {{\n{body}\n}}\n"
