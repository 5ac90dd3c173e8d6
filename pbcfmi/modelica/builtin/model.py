"""A model as scalar variables and equations."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import sympy


@dataclass(frozen=True)
class Enumeration:
    name: str
    items: tuple[str, ...]


@dataclass
class Variable:
    symbol: sympy.Symbol
    causality: str
    """As in FMI: independent, parameter, calculatedParameter, input, output or local."""
    unit: str = ""
    description: str = ""
    start: sympy.Expr = sympy.S.Zero
    """A parameter's value, or else the start attribute."""
    fixed: bool = False
    """Whether `start` holds at the start, and is no mere guess."""
    bounds: dict[str, sympy.Expr] = field(default_factory=dict)
    """Those of min, max and nominal that are given."""
    type: str = "Real"
    """Or Integer, Boolean or Enumeration."""
    enumeration: Enumeration | None = None
    start_rank: int | None = None
    """How far from the top its start was given, if it was."""

    @property
    def name(self) -> str:
        return self.symbol.name

    def typed(self, value: float) -> float:
        return {"Real": float, "Boolean": bool}.get(self.type, int)(value)

    @property
    def is_parameter(self) -> bool:
        return self.causality in ("parameter", "calculatedParameter")


@dataclass(frozen=True)
class Assertion:
    condition: sympy.Expr
    message: str
    fatal: bool


@dataclass(frozen=True)
class FlatModel:
    """Each equation is an expression that equals zero."""

    description: str
    variables: list[Variable]
    states: set[sympy.Symbol]
    equations: list[sympy.Expr]
    initial_equations: list[sympy.Expr]
    assertions: list[Assertion]
    held: Mapping[sympy.Symbol, sympy.Expr]
    """What changes only at events, and the Positive or Floor that gives it then."""
    structural: list[str]
    """Parameters that shaped the equations, so that another value needs another build."""
    unset: Mapping[str, bool]
    """Parameters with no value, and whether each has a start to stand in."""
    place: Callable[[sympy.Symbol], str]
    """Where a variable is declared."""
