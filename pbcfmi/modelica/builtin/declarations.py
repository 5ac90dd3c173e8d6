"""The variables of rumoca's flat model: their values in expressions, and how an FMU lists them."""

import math
import re
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import sympy

from pbcfmi.core import limits
from pbcfmi.fmi.variables import element_name
from pbcfmi.modelica import syntax
from pbcfmi.modelica.builtin import UnsupportedError
from pbcfmi.modelica.builtin.expressions import Scope, Translator, scalars
from pbcfmi.modelica.builtin.frontend import Flattened, Node, references
from pbcfmi.modelica.builtin.functions import inline
from pbcfmi.modelica.builtin.model import Enumeration, Variable
from pbcfmi.modelica.builtin.operators import filled, stacked
from pbcfmi.modelica.builtin.symbols import TIME, ZERO, symbol
from pbcfmi.modelica.catalogue import LIBRARIES

_FIXED = Scope(events=False)


class Declarations:
    def __init__(self, source: Flattened) -> None:
        self._source, self._tree = source, source.tree
        self.entries: dict[str, Node] = source.tree["variables"]
        count = sum(math.prod(e["dims"]) for e in self.entries.values() if not _is(e, "Constant"))
        if count > limits.MODEL_VARIABLES:
            raise UnsupportedError(
                f"a model of {count:,} variables; its limit is {limits.MODEL_VARIABLES:,}"
            )
        self.folded = self._folded()
        """Those whose values stand in the equations in their place."""
        self._values: dict[str, Any] = {"time": TIME}
        self._open: set[str] = set()
        self._parsed: dict[str, list[syntax.Class]] = {}
        continuous = {TIME}
        for name, entry in self.entries.items():
            if name not in self.folded:
                self._values[name] = self._symbols(name)
                if self.type_of(name) == "Real" and not _is(entry, "Parameter"):
                    continuous.update(np.ravel(self._values[name]))
        self.translator = Translator(source, self.lookup, inline, continuous)

    def lookup(self, name: str) -> Any:
        if name not in self._values:
            if name in self._open:
                raise UnsupportedError(f"the constant {name}, which defines itself")
            self._open.add(name)
            self._values[name] = self._find(name)
        return self._values[name]

    def type_of(self, name: str) -> str:
        if (type_id := self.entries[name]["type_id"]) in self._tree["enumeration_types"]:
            return "Enumeration"
        canonical = self._tree["effective_types"][str(type_id)]["canonical_type"]
        names = {number: kind for kind, number in self._tree["predefined_types"].items()}
        return names.get(canonical, "unknown").capitalize()

    def variables(self, name: str) -> Iterator[Variable]:
        """Return the scalars by which an FMU lists it. Constants and strings have none."""
        entry, kind = self.entries[name], self.type_of(name)
        is_parameter = _is(entry, "Parameter")
        if _is(entry, "Constant") or (kind == "String" and is_parameter):
            return
        if kind not in ("Real", "Integer", "Boolean", "Enumeration"):
            raise UnsupportedError(f"the {kind} variable {name}")
        if kind == "Real" and _is(entry, "Discrete"):
            raise UnsupportedError(f"the discrete Real {name}")
        symbols = np.ravel(self._symbols(name))
        given = (is_parameter and entry["binding"]) or entry["start"]
        starts = self.spread(given, name) if given else [ZERO] * len(symbols)
        fixed = np.resize(entry["fixed"] or [is_parameter], len(symbols))
        keys = {"Real": ("min", "max", "nominal"), "Integer": ("min", "max")}.get(kind, ())
        bounds = {key: self.spread(entry[key], name) for key in keys if entry[key]}
        enumeration = (
            self._enumerations.get(self._canonical(entry)) if kind == "Enumeration" else None
        )
        shared: dict[str, Any] = {
            "unit": entry["unit"] or "",
            "description": entry["description"] or "",
            "type": "Integer" if kind == "Enumeration" and not enumeration else kind,
            "enumeration": enumeration,
            "start_rank": self._start_rank(entry),
        }
        for k, scalar in enumerate(symbols):
            # With a binding, a parameter that is not fixed has its value all the same.
            is_fixed = bool(fixed[k] or (is_parameter and entry["binding"]))
            causality = self._causality(name, bool(starts[k].free_symbols) or not is_fixed)
            its_bounds = {key: values[k] for key, values in bounds.items()}
            yield Variable(
                scalar, causality, start=starts[k], fixed=is_fixed, bounds=its_bounds, **shared
            )

    def spread(self, node: Node, name: str, scope: Scope = _FIXED) -> list[sympy.Expr]:
        """Return an attribute or a binding for each element."""
        return list(scalars(self._shaped(self.translator.value(node, scope), name)))

    def is_settable(self, name: str) -> bool:
        """Return whether a modifier can set it without overriding a formula."""
        entry = self.entries[name]
        fixed_by = references(entry["binding"]) & self.entries.keys()
        is_free = all(_is(self.entries[other], "Constant") for other in fixed_by)
        return is_free and not (
            self._tree["variable_final_flags"].get(name) or entry["is_protected"]
        )

    def _shaped(self, value: Any, name: str) -> Any:
        dims = tuple(self.entries[name]["dims"])
        missing = len(dims) - np.ndim(value)
        if not math.prod(dims):
            return filled(ZERO, *map(sympy.Integer, dims))
        if missing < 0 or np.shape(value) != dims[missing:]:
            raise UnsupportedError(f"the value of {name}, whose size is not that of {name}")
        return filled(value, *map(sympy.Integer, dims[:missing]))[()]

    def _symbols(self, name: str) -> Any:
        dims = self.entries[name]["dims"]
        return stacked([symbol(element_name(name, i)) for i in np.ndindex(*dims)]).reshape(dims)[()]

    def _find(self, name: str) -> Any:
        if entry := self.entries.get(name):
            if False in (entry["fixed"] or ()) and not entry["binding"]:
                raise UnsupportedError(f"fixed = false on {name}, which shapes the model")
            if (
                not entry["binding"]
                and self._start_rank(entry) is None
                and math.prod(entry["dims"])
            ):
                raise UnsupportedError(f"{name}, which has no value and shapes the model")
            value = self.translator.value(entry["binding"] or entry["start"], _FIXED)
            return self._shaped(value, name)
        if name in self._tree["enum_literal_ordinals"]:
            return sympy.Integer(self._tree["enum_literal_ordinals"][name])
        if (element := re.fullmatch(r"(.*)\[([\d,]+)\]", name)) and element[1] in self.entries:
            return self.lookup(element[1])[tuple(int(k) - 1 for k in element[2].split(","))]
        return self._composite(name)

    def _composite(self, name: str) -> Any:
        """Return a record or a component as a dict, or an array of those."""
        rests = [other.removeprefix(name) for other in self.entries if other.startswith(name)]
        if fields := [re.split(r"[.\[]", rest)[1] for rest in rests if rest.startswith(".")]:
            return {field: self.lookup(f"{name}.{field}") for field in dict.fromkeys(fields)}
        indexed = (re.match(r"\[([\d,]+)\]\.", rest) for rest in rests)
        if not (indices := [[int(k) for k in match[1].split(",")] for match in indexed if match]):
            raise UnsupportedError(f"the reference to {name}")
        shape = np.max(indices, axis=0)
        return stacked([self.lookup(element_name(name, i)) for i in np.ndindex(*shape)]).reshape(
            shape
        )

    def _causality(self, name: str, is_derived: bool) -> str:
        entry = self.entries[name]
        if _is(entry, "Parameter"):
            is_final = self._tree["variable_final_flags"].get(name)
            return (
                "calculatedParameter"
                if is_derived or is_final or name in self.folded
                else "parameter"
            )
        public = "." not in name or name.partition(".")[0] in self._tree["top_level_connectors"]
        if public and "Input" in entry["causality"] and not entry["binding"]:
            return "input"
        return "output" if public and "Output" in entry["causality"] else "local"

    def _folded(self) -> set[str]:
        """Constants, parameters that may have shaped the model, and all that those name."""
        selections = self._tree.get("parameter_branch_selections", [])
        pending = [name for s in selections for names in s["references"] for name in names]
        pending += [name.rpartition("[")[0] for name in pending if name.endswith("]")]
        for name, entry in self.entries.items():
            shapes = name.rpartition(".")[2] in self._source.prepared.shaping
            if _is(entry, "Constant") or shapes or self.type_of(name) != "Real":
                pending.append(name)
        folded = set()
        while pending:
            name = pending.pop()
            if name not in self.entries:  # a record, or an array of components
                pending += [n for n in self.entries if n.startswith((f"{name}.", f"{name}["))]
            elif name not in folded and _is(entry := self.entries[name], "Constant", "Parameter"):
                folded.add(name)
                pending += references(entry["binding"] or entry["start"])
        return folded

    def _start_rank(self, entry: Node) -> int | None:
        if not entry["start"]:
            return None
        span = next(iter(entry["start"].values())).get("span")
        if not span or span == entry["source_span"]:  # rumoca's default
            return None
        file, lineage = self._source.files.get(span["source"], ""), self._source.prepared.lineage
        if file.startswith((LIBRARIES, "PBC/")) and file not in lineage.values():
            return len(lineage) + 1
        offset = len(self._source.text_before(span))
        around = [c.name for c in self._classes(file) if c.extent[0] <= offset < c.extent[1]]
        ranks = [k for k, name in enumerate(lineage) if [name] == around[-1:]]
        return min(ranks, default=len(lineage))

    def _classes(self, file: str) -> list[syntax.Class]:
        if file not in self._parsed:
            self._parsed[file] = syntax.classes(self._source.prepared.texts.get(file, ""))
        return self._parsed[file]

    def _canonical(self, entry: Node) -> int:
        return self._tree["effective_types"][str(entry["type_id"])]["canonical_type"]

    @cached_property
    def _enumerations(self) -> dict[int, Enumeration]:
        """By their type's number. Their names show only in the literals that variables have."""
        ordinals, enumerations = self._tree["enum_literal_ordinals"], {}
        for name, entry in self.entries.items():
            node = entry["binding"] or entry["start"] or {}
            literal = node.get("VarRef", {}).get("name", {}).get("name", "")
            if self.type_of(name) == "Enumeration" and literal in ordinals:
                kind = literal.rpartition(".")[0]
                items = {
                    k: n for n, k in reversed(ordinals.items()) if n.rpartition(".")[0] == kind
                }
                names = tuple(items[k].rpartition(".")[2] for k in sorted(items))
                enumerations[self._canonical(entry)] = Enumeration(kind, names)
        return enumerations


def _is(entry: Node, *variabilities: str) -> bool:
    return any(variability in entry["variability"] for variability in variabilities)
