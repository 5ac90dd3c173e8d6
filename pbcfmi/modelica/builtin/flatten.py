"""rumoca's flat model as scalar variables and equations. What is not understood is refused."""

import itertools
from collections.abc import Iterator
from contextlib import contextmanager

import sympy

from pbcfmi.modelica import syntax
from pbcfmi.modelica.builtin import UnsupportedError
from pbcfmi.modelica.builtin.declarations import Declarations
from pbcfmi.modelica.builtin.expressions import Scope, Translator
from pbcfmi.modelica.builtin.frontend import Flattened, Node, first_span
from pbcfmi.modelica.builtin.model import FlatModel, Variable
from pbcfmi.modelica.builtin.symbols import TIME
from pbcfmi.modelica.catalogue import LIBRARIES

# Each key of rumoca's output is read, or says nothing that the equations do not, or is refused.
_UNDERSTOOD = {
    *("variables", "equations", "initial_equations", "assert_equations", "functions"),
    *("structured_equations", "initial_structured_equations", "parameter_branch_selections"),
    *("predefined_types", "effective_types", "enumeration_types", "enum_literal_ordinals"),
    *("record_types", "variable_final_flags", "top_level_connectors", "model_description"),
    *("predefined_string_declaration", "type_ids_by_def_id", "enumeration_type_roots"),
    *("record_instances", "variable_type_names", "class_type", "instance_relations"),
    "top_level_input_components",
}
_UNDERSTOOD_OF_VARIABLES = {
    *("name", "type_id", "variability", "causality", "dims", "start", "fixed", "binding"),
    *("min", "max", "nominal", "unit", "description", "evaluate", "is_protected", "source_span"),
    *("instance_id", "component_ref", "flow", "connected", "quantity", "display_unit"),
    *("state_select", "binding_from_modification", "evaluate_refused", "is_discrete_type"),
    "is_primitive",
}
_OVERCONSTRAINED = "an overconstrained connector"
_CONSTRUCTS = {
    "when_chains": "a when clause",
    "algorithms": "an algorithm section",
    "initial_algorithms": "an initial algorithm section",
    "initial_assert_equations": "an assert among the initial equations",
    "is_partial": "a partial class",
    "stream": "a stream variable",
    "from_expandable_connector": "an expandable connector",
    **dict.fromkeys(("definite_roots", "potential_roots", "branches"), _OVERCONSTRAINED),
    **dict.fromkeys(("optional_edges", "is_overconstrained"), _OVERCONSTRAINED),
}


def flatten(source: Flattened) -> FlatModel:
    tree = source.tree
    _refuse_unknown(source, tree, _UNDERSTOOD)
    for entry in tree["variables"].values():
        _refuse_unknown(source, entry, _UNDERSTOOD_OF_VARIABLES)
    _refuse_dropped_calls(source)

    declarations = Declarations(source)
    translator = declarations.translator
    variables = [Variable(TIME, "independent", "s", "Simulation time")]
    bindings, structural, unset, spans = [], [], {}, {}
    for name, entry in declarations.entries.items():
        with _at(source, entry["source_span"]):
            variables += (declared := list(declarations.variables(name)))
        if declared and entry["binding"] and not declared[0].is_parameter:
            bindings.append((name, entry, declared))
        for variable in declared:
            spans[variable.symbol] = entry["source_span"]
            if name in declarations.folded and declarations.is_settable(name):
                structural.append(variable.name)
            if variable.is_parameter and variable.fixed and not entry["binding"]:
                unset[variable.name] = variable.start_rank is not None
    if not variables[1:]:
        raise UnsupportedError("a model with no variables")
    equations = list(_equations(translator, "equations", "structured_equations"))
    for name, entry, declared in bindings:
        with _at(source, entry["source_span"]):
            values = declarations.spread(entry["binding"], name, Scope())
        equations += [v.symbol - value for v, value in zip(declared, values, strict=True)]
    states = set(translator.states)
    for entry in tree["assert_equations"]:
        translator.requirement(entry, Scope())
    initial = list(_equations(translator, "initial_equations", "initial_structured_equations"))
    if late_states := sorted(translator.states - states, key=str):
        what = f"der({late_states[0]}) where the equations have none"
        raise UnsupportedError(what, source.place(spans[late_states[0]]))
    return FlatModel(
        tree["model_description"] or "",
        variables,
        states,
        equations,
        initial,
        translator.assertions,
        {held: switch for switch, held in translator.held.items()},
        structural,
        unset,
        lambda symbol: source.place(spans.get(symbol)),
    )


@contextmanager
def _at(source: Flattened, span: Node | None) -> Iterator[None]:
    try:
        yield
    except UnsupportedError as error:
        raise error.at(source.place(span)) from None


def _equations(translator: Translator, rows_key: str, loops_key: str) -> Iterator[sympy.Expr]:
    """Of a loop, rumoca may write out only the corners. The rest follow from its template."""
    source = translator.source
    rows = [(row["residual"], Scope(), row.get("span")) for row in source.tree[rows_key]]
    for loop in source.tree[loops_key]:
        if loop["interiors_materialized"]:
            continue
        template, binders = loop.get("template") or {}, loop["domain"]["binders"]
        bodies = template.get("body", [])
        is_plain = template.get("scalar_view") in (None, "BinderSubstitution")
        if not is_plain or len(bodies) != loop["equations_per_point"]:
            raise UnsupportedError("this loop", source.place(first_span(loop)))
        ranges = [
            sympy.Range(b["lower"], b["upper"] + sympy.sign(b["step"]), b["step"]) for b in binders
        ]
        names = [binder["display_name"] for binder in binders]
        cases = itertools.product(itertools.product(*ranges), bodies)
        for row, (point, body) in enumerate(cases, loop["first_equation_index"]):
            rows[row] = (body, Scope(dict(zip(names, point, strict=True))), rows[row][2])
    for residual, scope, span in rows:
        with _at(source, span):
            yield from translator.residuals(residual, scope)


def _refuse_unknown(source: Flattened, node: Node, understood: set[str]) -> None:
    for key, content in node.items():
        if content and key not in understood:
            span = first_span(content) or node.get("source_span")
            what = _CONSTRUCTS.get(key, f"what its compiler rumoca calls {key}")
            raise UnsupportedError(what, source.place(span))


def _refuse_dropped_calls(source: Flattened) -> None:
    """rumoca leaves out terminate(), and an assert under an if, without a word."""
    tree = source.tree
    kept = {(a["span"]["source"], a["span"]["start"]) for a in tree["assert_equations"]}
    used = [v["source_span"] for v in tree["variables"].values()]
    used += [equation["span"] for equation in tree["equations"]]
    for number, file in source.files.items():
        # A library's asserts under an if belong to branches that its parameters did not take.
        words = ("terminate",) if file.startswith(LIBRARIES) else ("terminate", "assert")
        text = source.prepared.texts[file].encode().decode("latin-1")  # spans count bytes
        starts = {span["start"] for span in used if span["source"] == number}
        if any(word in text for word in words):
            for definition in syntax.classes(text):
                if definition.kind == "function" or not any(
                    token.start in starts for token in definition.tokens
                ):
                    continue
                for call, bracket in itertools.pairwise(definition.tokens):
                    if (
                        call.text in words
                        and bracket.text == "("
                        and (number, call.start) not in kept
                    ):
                        what = (
                            "terminate()" if call.text == "terminate" else "an assert under an if"
                        )
                        raise UnsupportedError(
                            what, source.place({"source": number, "start": call.start})
                        )
