"""The `min` and `max` that OpenModelica leaves out: those of Integers, and formulas."""

import contextlib
import re
from xml.etree.ElementTree import Element

from pbcfmi.compiler.openmodelica.equations import NAME, Equations

_BOUNDS = ("min", "max")


def add_bounds(variable: Element, model: Equations) -> None:
    """Give an input or a parameter its bounds, with other parameters at their defaults."""
    own, typed = model.variables.get(variable.attrib["name"]), variable[0]
    if not own or variable.get("causality") not in ("input", "parameter"):
        return
    for key in _BOUNDS:
        value = _value(own.attributes.get(key, ""), model)
        if value is not None and typed.tag in ("Real", "Integer") and abs(value) < 1e60:
            typed.attrib.setdefault(key, repr(int(value) if typed.tag == "Integer" else value))


def bounding_parameters(model: Equations) -> list[str]:
    """Name the parameters from which the bounds of the inputs follow."""
    inputs = (variable for variable in model.others.values() if variable.direction == "input")
    formulas = " ".join(variable.attributes.get(key, "") for variable in inputs for key in _BOUNDS)
    return model.upstream(model.names_in(formulas))


def _value(formula: str, model: Equations) -> float | None:
    """Work out a formula of parameters, if it has only the four basic operations."""

    def number(match: re.Match[str]) -> str:
        own = model.others.get(match[2])
        return f"({_value(own.binding, model)})" if own and own.is_parameter else match[0]

    arithmetic = NAME.sub(number, formula)
    if re.fullmatch(r"[-+*/()\d.eE ]+", arithmetic):
        with contextlib.suppress(ArithmeticError, NameError, SyntaxError):
            return float(eval(arithmetic, {"__builtins__": {}}))
    return None
