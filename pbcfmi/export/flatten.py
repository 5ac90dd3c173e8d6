"""A Modelica model as scalar variables and equations, through rumoca."""

import re
import tempfile
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import rumoca
import sympy

from pbcfmi.errors import InputError
from pbcfmi.export.expressions import TIME, Translator, UnsupportedError, symbol
from pbcfmi.export.source import Source, blank_text

_REFUSED = {
    "when_chains": "events (a when clause)",
    "algorithms": "an algorithm section",
    "initial_algorithms": "an initial algorithm section",
    "initial_assert_equations": "an assert among the initial equations",
}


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
    bounds: dict[str, sympy.Expr] = field(default_factory=dict)
    """Those of min, max and nominal that are given."""

    @property
    def name(self) -> str:
        return self.symbol.name

    @property
    def is_parameter(self) -> bool:
        return self.causality in ("parameter", "calculatedParameter")


@dataclass(frozen=True)
class Assertion:
    condition: sympy.Basic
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


def flatten(source: Source) -> FlatModel:
    with tempfile.TemporaryDirectory(prefix="pbcfmi-") as folder:
        entries = source.write(Path(folder))
        try:
            session = rumoca.Session(roots=[str(entry.parent) for entry in entries])
            model = session.load(entries[-1], model=source.model)
        except rumoca.RumocaError as error:
            raise InputError(_explain(source, str(error).replace(folder, ""))) from None
        flat = model.to_dict("flat")
        for key, what in _REFUSED.items():
            if flat[key]:
                raise UnsupportedError(what)
        if any(re.search(rb"\b(assert|terminate)\b", text) for text in source.files.values()):
            _refuse_dropped_calls(flat, model.to_dict("dae")["source_map"]["files"])
    return _Reader(flat).read()


def _explain(source: Source, failure: str) -> str:
    # A failed load gives no line number; the parser's own diagnosis does.
    text = source.files[source.entries[-1]].decode(errors="replace")
    syntax = [d.message for d in rumoca.validate_source(text) if d.message.startswith("EP")]
    cause = syntax[0] if syntax else failure.partition("\nRelated failures")[0]
    return f"{source.model} does not compile: {cause.strip()}\nCorrect the model."


def _refuse_dropped_calls(flat: Mapping[str, Any], files: list[tuple[int, str, str]]) -> None:
    """rumoca leaves out terminate(), and an assert under an if, without a word."""
    kept = {(a["span"]["source"], a["span"]["start"]) for a in flat["assert_equations"]}
    used = [v["source_span"] for v in flat["variables"].values()]
    used += [equation["span"] for equation in flat["equations"]]
    for file, _, text in files:
        code = blank_text(text).encode()
        ends = [m.end() for m in re.finditer(rb"\bend\s+(?!(?:if|for|when|while)\b)\w+\s*;", code)]
        for call in re.finditer(rb"\b(assert|terminate)\s*\(", code):
            first = max((end for end in ends if end < call.start()), default=0)
            last = min((end for end in ends if end > call.start()), default=len(code))
            in_use = any(s["source"] == file and first <= s["start"] < last for s in used)
            if in_use and (file, call.start()) not in kept:
                what = "terminate()" if call[1] == b"terminate" else "an assert under an if"
                line = text.encode()[: call.start()].count(b"\n") + 1
                raise UnsupportedError(f"{what} (line {line})")


class _Reader:
    def __init__(self, flat: Mapping[str, Any]) -> None:
        self._flat, self._entries = flat, flat["variables"]
        self._values: dict[str, Any] = {"time": TIME}
        varying = {TIME}
        for name, entry in self._entries.items():
            if not _is_constant(entry):
                names = [
                    f"{name}[{','.join(str(i + 1) for i in index)}]" if index else name
                    for index in np.ndindex(*entry["dims"])
                ]
                symbols = [symbol(scalar) for scalar in names]
                self._values[name] = np.array(symbols, dtype=object).reshape(entry["dims"])[()]
                varying.update(() if "Parameter" in entry["variability"] else symbols)
        self._translator = Translator(self._lookup, varying)

    def read(self) -> FlatModel:
        scalars = self._translator.scalars
        variables = [Variable(TIME, "independent", "s", "Simulation time")]
        equations = [e for entry in self._flat["equations"] for e in scalars(entry["residual"])]
        for name, entry in self._entries.items():
            if _is_constant(entry):
                continue
            declared = list(self._declare(name, entry))
            variables += declared
            if entry["binding"] and declared and declared[0].causality in ("output", "local"):
                bound = zip(declared, self._spread(entry["binding"], declared), strict=True)
                equations += [variable.symbol - value for variable, value in bound]
        self._freeze_branches(variables)
        assertions = [self._assertion(entry) for entry in self._flat["assert_equations"]]
        states = set(self._translator.states)
        initial = [
            e for entry in self._flat["initial_equations"] for e in scalars(entry["residual"])
        ]
        description = self._flat["model_description"] or ""
        return FlatModel(description, variables, states, equations, initial, assertions)

    def _lookup(self, name: str) -> Any:
        if name not in self._values:
            if name not in self._entries:
                raise UnsupportedError(f"the reference to {name}")
            entry = self._entries[name]
            self._values[name] = self._translator.translate(entry["binding"] or entry["start"])
        return self._values[name]

    def _declare(self, name: str, entry: Mapping[str, Any]) -> Iterator[Variable]:
        is_parameter = "Parameter" in entry["variability"]
        if entry["is_discrete_type"] or "Discrete" in entry["variability"]:
            raise UnsupportedError(f"events (the discrete variable {name})")
        if is_parameter and False in (entry["fixed"] or ()):
            raise UnsupportedError(f"the parameter {name} with fixed = false")
        symbols = np.ravel(self._values[name])
        given = (is_parameter and entry["binding"]) or entry["start"]
        starts = self._spread(given, symbols) if given else [sympy.S.Zero] * len(symbols)
        fixed = np.resize(entry["fixed"] or [False], len(symbols))
        bounds = {k: self._spread(entry[k], symbols) for k in ("min", "max", "nominal") if entry[k]}
        public = "." not in name or name.partition(".")[0] in self._flat["top_level_connectors"]
        for k, scalar in enumerate(symbols):
            if is_parameter:
                derived = starts[k].free_symbols or self._flat["variable_final_flags"].get(name)
                causality = "calculatedParameter" if derived else "parameter"
            elif public and "Input" in entry["causality"] and not entry["binding"]:
                causality = "input"
            else:
                causality = "output" if public and "Output" in entry["causality"] else "local"
            own = {key: values[k] for key, values in bounds.items()}
            unit, text = entry["unit"] or "", entry["description"] or ""
            yield Variable(scalar, causality, unit, text, starts[k], bool(fixed[k]), own)

    def _spread(self, node: Mapping[str, Any], over: Any) -> list[Any]:
        values = self._translator.scalars(node)
        return values * len(over) if len(values) == 1 else values

    def _freeze_branches(self, variables: list[Variable]) -> None:
        """A parameter by which rumoca chose a branch can no longer be set."""
        parameters = {v.name: v for v in variables if v.is_parameter}
        selections = self._flat.get("parameter_branch_selections", [])
        names = {name for s in selections for reference in s["references"] for name in reference}
        pending = [name for name in parameters if name.partition("[")[0] in names]
        while pending:
            parameter = parameters[pending.pop()]
            parameter.causality = "calculatedParameter"
            pending += [used.name for used in parameter.start.free_symbols]

    def _assertion(self, entry: Mapping[str, Any]) -> Assertion:
        condition = self._translator.translate(entry["condition"], events=False)
        # AssertionLevel.warning is the first of its enumeration.
        warning = entry.get("level") and self._translator.translate(entry["level"]) == 1
        return Assertion(condition, _message(entry["message"]), fatal=not warning)


def _is_constant(entry: Mapping[str, Any]) -> bool:
    """Integer, Boolean and String parameters shape the model, and are folded in too."""
    variability = entry["variability"]
    text = "String" in ((entry["binding"] or {}).get("Literal", {}).get("value", ()))
    structural = "Parameter" in variability and (entry["is_discrete_type"] or text)
    return "Constant" in variability or structural


def _message(node: Mapping[str, Any]) -> str:
    if "Binary" in node:
        return _message(node["Binary"]["lhs"]) + _message(node["Binary"]["rhs"])
    return node.get("Literal", {}).get("value", {}).get("String", "…")
