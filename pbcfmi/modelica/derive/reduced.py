"""OpenModelica's equations as a `FlatModel`, for a source that our own front end cannot flatten.

They are written out as one plain Modelica class of scalars, which that front end can read.
"""

import itertools
import json
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from pbcfmi.core.errors import InputError
from pbcfmi.modelica.builtin.flatten import flatten
from pbcfmi.modelica.builtin.frontend import flattened
from pbcfmi.modelica.builtin.model import FlatModel
from pbcfmi.modelica.builtin.prepare import prepare
from pbcfmi.modelica.openmodelica.equations import NAME, Equation, Equations, Variable
from pbcfmi.modelica.source import Source

_DUMMY_DERIVATIVE = "$DER."
_INITIAL, _ALWAYS = "initial equation", "equation"


def flat_model(model: Equations) -> FlatModel:
    """Return the part of the model that its states and outputs follow from."""
    writer = _Writer(model)
    text, entry = writer.text(), "user/Reduced.mo"
    read = flattened(prepare(Source("Reduced", "Reduced", {entry: text.encode()}, [entry])))

    def real_name(match: re.Match[str]) -> str:
        name = writer.names[int(match[1])]
        if name.startswith(_DUMMY_DERIVATIVE):
            name = f"der({name.removeprefix(_DUMMY_DERIVATIVE)})"
        return json.dumps(name)[1:-1]

    tree = json.loads(re.sub(r"variable_(\d+)_", real_name, json.dumps(read.tree)))
    tree["top_level_connectors"] = [name.partition(".")[0] for name in writer.names]
    flat = flatten(replace(read, tree=tree))
    return replace(flat, place=lambda _: "as OpenModelica reduced it")


class _Writer:
    def __init__(self, model: Equations) -> None:
        self._model = model
        self._initial = self._giving_parameters()
        self._ordinals = dict(self._enumeration_items())
        self._functions: list[str] = []
        self._called: list[str] = []
        self._sections: dict[str, list[str]] = {_INITIAL: [], _ALWAYS: []}
        self.names = self._needed()
        """The variable `variable_k_` of the text is the model's names[k]."""

    def text(self) -> str:
        model = self._model
        declarations = [self._declaration(model.variables[name]) for name in self.names]
        for heading, given in ((_INITIAL, self._initial), (_ALWAYS, model.solved_in)):
            for equation in dict.fromkeys(given[name] for name in self.names if name in given):
                if equation.kind == "equation":
                    self._sections[heading].append(f"{self._renamed(equation.text)};")
        sections = [
            line for heading, section in self._sections.items() for line in (heading, *section)
        ]
        for name in self._called:  # the list grows as functions call others
            self._functions.append(self._renamed(model.functions[name], variables=False))
        return "\n".join(
            ["model Reduced", *self._functions, *declarations, *sections, "end Reduced;"]
        )

    def _giving_parameters(self) -> dict[str, Equation]:
        """Return an initial equation or algorithm for each parameter that follows from others."""
        model, equations = self._model, dict[str, Equation]()
        for equation in model.initial:
            named = [model.variables.get(name) for name in model.names_in(equation.text)]
            free = [v.name for v in named if v and v.is_parameter and not v.is_fixed]
            if equation.targets:
                equations |= {n: equation for n in model.elements(equation.targets) if n in free}
            elif all(v and v.is_parameter for v in named):
                equations |= {
                    name: equation for name in [n for n in free if n not in equations][:1]
                }
        return equations

    def _needed(self) -> list[str]:
        model = self._model
        states = [name for name, variable in model.unknowns.items() if variable.is_state]
        dummies = [name for name in model.variables if _DUMMY_DERIVATIVE + name in model.variables]
        inputs = [name for name, variable in model.others.items() if variable.direction == "input"]
        needed = self._closure([*states, *dummies, *inputs])
        for name in needed:
            if reason := self._obstacle(name):
                raise InputError(
                    f"its states depend on {name}, {reason}. Average or simplify that."
                )
        for name, variable in model.variables.items():
            if variable.direction == "output" and not any(
                map(self._obstacle, self._closure([name]))
            ):
                needed |= self._closure([name])
        return [name for name in model.variables if name in needed]

    def _closure(self, names: Iterable[str]) -> dict[str, None]:
        model, closure = self._model, dict.fromkeys(names)
        pending = list(closure)
        while pending:
            variable = model.variables[pending.pop()]
            texts = [variable.binding, *_attributes(variable).values()]
            if equation := model.solved_in.get(variable.name) or self._initial.get(variable.name):
                texts.append(equation.text)
            for other in model.names_in(" ".join(texts)):
                if other != "time" and other not in closure:
                    closure[other] = None
                    pending.append(other)
        return closure

    def _obstacle(self, name: str) -> str:
        variable, equation = self._model.variables[name], self._model.solved_in.get(name)
        if equation and (equation.kind == "when" or re.search(r"\bwhen\b", equation.text)):
            return "which a when clause sets"
        if name.startswith("$STATESET"):
            return "by which OpenModelica chooses other states as it runs"
        if variable.is_parameter and not (
            variable.is_fixed or variable.binding or name in self._initial
        ):
            return "which follows from the initial state"
        return ""

    def _declaration(self, variable: Variable) -> str:
        prefix = variable.direction if variable.direction in ("input", "output") else ""
        attributes = [f"{key} = {self._renamed(x)}" for key, x in _attributes(variable).items()]
        binding = self._renamed(variable.binding)
        source = self._model.solved_in.get(variable.name) or self._initial.get(variable.name)
        if source and source.kind == "algorithm":
            binding = self._as_a_call(source, variable)
        name = self._renamed(variable.name)
        # rumoca miscounts a binding that passes an array to a function, but not an equation.
        if is_a_call := bool(re.search(r"\b(function|algorithm)_\d", binding)):
            heading = _INITIAL if variable.is_parameter else _ALWAYS
            self._sections[heading].append(f"{name} = {binding};")
            binding = ""
        if variable.is_parameter:
            prefix = "parameter"
            if is_a_call or (source and not binding):
                attributes.append("fixed = false")
        listed = f"({', '.join(attributes)})" if attributes else ""
        value = f" = {binding}" if binding else ""
        return f"{prefix} {_type(variable)} {name}{listed}{value};"

    def _as_a_call(self, algorithm: Equation, wanted: Variable) -> str:
        """Write the algorithm as a function that gives one variable, and return its call."""
        model, local = self._model, dict[str, str]()

        def localised(match: re.Match[str]) -> str:
            name = match[2] or ""
            whole = name.rpartition("[")[0] if name.endswith("]") else name
            if not model.elements([whole]):
                return self._renamed(match[0], variables=False)
            return local.setdefault(whole, f"local_{len(local)}") + name.removeprefix(whole)

        statements = NAME.sub(localised, algorithm.text)
        result = NAME.sub(localised, wanted.name)
        assigned, inputs, others = set(model.elements(algorithm.targets)), {}, []
        for whole, name in local.items():
            first = model.variables.get(model.elements([whole])[0])
            shape = list(self._array(whole).shape) or ""
            declaration = f"{_type(first) if first else 'Real'} {name}{shape};"
            if assigned.isdisjoint(model.elements([whole])):
                inputs[f"input {declaration}"] = self._renamed(whole)
            else:
                others.append(declaration)
        function = f"algorithm_{len(self._functions)}"
        self._functions.append(
            f"function {function} {' '.join(inputs)} output {_type(wanted)} result; "
            f"protected {' '.join(others)} algorithm {statements} result := {result}; "
            f"end {function};"
        )
        return f"{function}({', '.join(inputs.values())})"

    def _renamed(self, text: str, variables: bool = True) -> str:
        def plain(match: re.Match[str]) -> str:
            name = match[2] or ""
            if name in self._model.functions:
                if name not in self._called:
                    self._called.append(name)
                return f"function_{self._called.index(name)}"
            if variables and name != "time" and (elements := self._array(name)).size:
                numbered = np.vectorize(lambda n: f"variable_{self.names.index(n)}_")(elements)
                return str(numbered.tolist()).translate(str.maketrans("[]", "{}", "'"))
            return self._ordinals.get(name, match[0])

        return NAME.sub(plain, text)

    def _array(self, name: str) -> np.ndarray:
        """Return the names of its elements in its shape. It is empty for what is no variable."""
        if name == "time" or name in self._model.variables:
            return np.array(name)
        matches = (
            re.fullmatch(rf"{re.escape(name)}\[([\d,]+)\]", n) for n in self._model.elements([name])
        )
        by_index = {tuple(map(int, match[1].split(","))): match[0] for match in matches if match}
        ordered = np.array([by_index[index] for index in sorted(by_index)])
        return ordered.reshape(max(by_index)) if by_index else ordered

    def _enumeration_items(self) -> Iterator[tuple[str, str]]:
        for variable in self._model.variables.values():
            if variable.type.startswith("enumeration"):
                path = variable.attributes.get("min", variable.binding).rpartition(".")[0]
                items = re.findall(r"[^\s(),]+", variable.type)[1:]
                yield from zip(
                    (f"{path}.{item}" for item in items), map(str, itertools.count(1)), strict=False
                )


def _type(variable: Variable) -> str:
    return "Integer" if variable.type.startswith("enumeration") else variable.type


def _attributes(variable: Variable) -> dict[str, str]:
    """Return those that the Python model needs. It leaves the start of a state to the FMU."""
    has_no_value = variable.direction == "input" or (variable.is_parameter and not variable.binding)
    keys = ("unit", "start") if has_no_value else ("unit",)
    return {key: text for key, text in variable.attributes.items() if key in keys}
