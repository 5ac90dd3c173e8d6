"""A model as OpenModelica has it after flattening and index reduction, read from dumpXMLDAE."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from xml.etree import ElementTree

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import maximum_bipartite_matching

from pbcfmi.modelica import syntax

# Names that omc makes up start with a dollar sign, as in $DER.x.
_PART = r"(?:[A-Za-z_$][\w$]*|'(?:\\.|[^'\\])*')(?:\[[\w.,' ]+\])?"
NAME = re.compile(rf"""("(?:\\.|[^"\\])*"|\d[\d.]*(?:[eE][-+]?\d+)?)|({_PART}(?:\.{_PART})*)""")
"""Its second group is a full name. The first skips strings and numbers."""

_ATTRIBUTES = {"initialValue": "start", "minValue": "min", "maxValue": "max", "unit": "unit"}
_ARGUMENT_COUNTS = {"integer": 1, "floor": 1, "ceil": 1, "div": 2, "mod": 2, "rem": 2}


@dataclass(frozen=True)
class Variable:
    name: str
    type: str
    """Real, Integer, Boolean, String, or `enumeration(a, b)`."""
    variability: str
    direction: str
    is_fixed: bool
    binding: str
    attributes: dict[str, str]
    """Those of start, min, max and unit that it has, as Modelica expressions."""

    @property
    def is_state(self) -> bool:
        return self.variability == "continuousState"

    @property
    def is_parameter(self) -> bool:
        return self.variability in ("parameter", "constant")


@dataclass(frozen=True)
class Equation:
    kind: str
    """One of equation, when and algorithm."""
    text: str
    targets: tuple[str, ...] = ()
    """The names on the left of `:=`, or of a tuple's `=`."""


@dataclass(frozen=True)
class Equations:
    unknowns: dict[str, Variable]
    others: dict[str, Variable]
    """Parameters, inputs, and the variables that omc has replaced by their bindings."""
    equations: list[Equation]
    initial: list[Equation]
    functions: dict[str, str]
    """The Modelica text of each function that omc has not written out in place."""
    crossings: list[str]
    """The expressions for which the FMU has event indicators."""
    terminates: bool

    @cached_property
    def variables(self) -> dict[str, Variable]:
        return self.unknowns | self.others

    @cached_property
    def solved_in(self) -> dict[str, Equation]:
        """The equation that gives each unknown. For a state, it gives the derivative."""
        solved = {
            name: equation
            for equation in self.equations
            for name in self.elements(equation.targets)
            if name in self.unknowns
        }
        names = [name for name in self.unknowns if name not in solved]
        rows = [equation for equation in self.equations if not equation.targets]
        column = {name: k for k, name in enumerate(names)}
        pairs = [
            (row, column[name])
            for row, equation in enumerate(rows)
            for name in self.names_in(equation.text)
            if name in column
            and (not self.unknowns[name].is_state or f"der({name})" in equation.text)
        ]
        if pairs:
            places = tuple(np.array(pairs, dtype=np.int32).T)
            incidence = csr_array((np.ones(len(pairs)), places), shape=(len(rows), len(names)))
            matched = maximum_bipartite_matching(incidence, perm_type="row")
            solved |= {name: rows[k] for name, k in zip(names, matched, strict=True) if k >= 0}
        return solved

    def elements(self, names: Iterable[str]) -> list[str]:
        """Spell out the arrays and records among the names, and keep only variables and time."""
        elements = []
        for name in names:
            if name in self.variables or name == "time":
                elements.append(name)
            else:
                elements += self._members.get(name) or self._members.get(
                    name.rpartition("[")[0], []
                )
        return elements

    def names_in(self, text: str) -> list[str]:
        return self.elements(match[2] for match in NAME.finditer(text) if match[2])

    def definition(self, name: str) -> str:
        """Return the text from which a variable follows at each instant. A state has none."""
        if name in self.others:
            return self.others[name].binding
        if name in self.solved_in and not self.unknowns[name].is_state:
            return self.solved_in[name].text
        return ""

    def upstream(self, names: Iterable[str]) -> list[str]:
        """Return the names, and all from which they follow without passing through a state."""
        upstream = dict.fromkeys(names)
        pending = list(upstream)
        while pending:
            name = pending.pop()
            if name in self.unknowns and self.unknowns[name].variability == "discrete":
                continue  # it changes only at events
            for other in self.names_in(self.definition(name)):
                if other not in upstream:
                    upstream[other] = None
                    pending.append(other)
        return list(upstream)

    @cached_property
    def _members(self) -> dict[str, list[str]]:
        members: dict[str, list[str]] = {}
        for name in self.variables:
            for boundary in re.finditer(r"[.\[]", name):
                members.setdefault(name[: boundary.start()], []).append(name)
        return members


def read_equations(xml: bytes) -> Equations:
    root = ElementTree.fromstring(xml)

    def variables(*groups: str) -> dict[str, Variable]:
        nodes = (n for group in groups for n in root.iterfind(f"variables/{group}/*/variable"))
        return {variable.name: variable for variable in map(_variable, nodes)}

    functions = {}
    for node in root.iterfind("functions/function"):
        name, text = node.get("name", ""), node.findtext("ModelicaImplementation", "")
        functions[name] = _plain(text[max(text.find(f"function {name}"), 0) :])
    calls = "".join(text for node in root.iterfind("simpleEquations") for text in node.itertext())
    equations = list(_equations(root.iterfind("equations/*")))
    return Equations(
        variables("orderedVariables"),
        variables("knownVariables", "aliasVariables", "externalVariables"),
        equations,
        list(_equations(root.iterfind("initialEquations/*"))),
        functions,
        [_plain(node.get("string", "")) for node in root.iter("zeroCrossingElement")],
        any(map(_calls_terminate, [calls, *functions.values(), *(e.text for e in equations)])),
    )


def _variable(node: ElementTree.Element) -> Variable:
    def expression(path: str) -> str:
        child = node.find(path)
        return "" if child is None else _plain(child.get("string", ""))

    attributes = {ours: expression(f"attributesValues/{tag}") for tag, ours in _ATTRIBUTES.items()}
    return Variable(
        **{key: node.get(key, "") for key in ("name", "type", "variability", "direction")},
        is_fixed=node.get("fixed") == "true",
        binding=expression("bindExpression"),
        attributes={key: text for key, text in attributes.items() if text},
    )


def _equations(nodes: Iterable[ElementTree.Element]) -> Iterator[Equation]:
    for node in nodes:
        text = _plain(" ".join(part.strip() for part in node.itertext()))
        if node.tag == "whenEquation":
            yield Equation("when", text, _assigned(text))
        elif node.tag == "algorithm":
            yield Equation("algorithm", text.removeprefix("algorithm"), _assigned(text))
        elif node.tag == "equation":
            yield Equation("equation", text)
        else:  # several unknowns come from one call, or from one equation of arrays
            yield Equation("equation", text, _names(text.partition(" = ")[0]))


def _assigned(statements: str) -> tuple[str, ...]:
    before = statements.split(":=")[:-1]
    lefts = (re.split(r";|\b(?:algorithm|then|else|loop)\b", text)[-1] for text in before)
    return tuple(dict.fromkeys(name for left in lefts for name in _names(left)))


def _names(text: str) -> tuple[str, ...]:
    return tuple(match[2] for match in NAME.finditer(text) if match[2])


def _calls_terminate(text: str) -> bool:
    return "terminate" in _names(text)


def _plain(text: str) -> str:
    """Turn omc's notation back into Modelica.

    It marks conversions of type by comments, and numbers its events by one more argument.
    """
    text = re.sub(r"/\*.*?\*/", "", text).strip()
    every = syntax.tokens(text)
    numbers = []
    for k, token in enumerate(every[:-1]):
        if token.text in _ARGUMENT_COUNTS and every[k + 1].text == "(":
            arguments, count = syntax.arguments(every, k + 1), _ARGUMENT_COUNTS[token.text]
            if len(arguments) > count:
                numbers.append((arguments[count - 1][-1].end, arguments[-1][-1].end))
    for start, end in sorted(numbers, reverse=True):
        text = text[:start] + text[end:]
    return text
