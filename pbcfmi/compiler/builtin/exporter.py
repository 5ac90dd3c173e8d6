"""The built-in exporter, which writes an FMU without OpenModelica."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path

from pbcfmi.compiler.builtin import description, second_opinion
from pbcfmi.compiler.builtin.binaries import RUNTIME, code_entries
from pbcfmi.compiler.builtin.causalise import Ode, causalise
from pbcfmi.compiler.builtin.codegen import model_code
from pbcfmi.compiler.builtin.flatten import flatten
from pbcfmi.compiler.builtin.frontend import flattened
from pbcfmi.compiler.builtin.initial import aliases_among, shared_starts
from pbcfmi.compiler.builtin.model import FlatModel
from pbcfmi.compiler.builtin.prepare import prepare
from pbcfmi.compiler.builtin.refusal import UnsupportedError
from pbcfmi.compiler.builtin.symbols import ZERO
from pbcfmi.compiler.source import Source
from pbcfmi.core.platforms import host
from pbcfmi.core.storage import json_bytes, write_zip
from pbcfmi.cosim.archive import NOTES, Start

_NO_TOKEN = "{token}"


def export(source: Source, target: Path, fmi: int, platforms: Sequence[str]) -> None:
    try:
        flat = flatten(flattened(prepare(source)))
        ode = causalise(flat)
        code = model_code(ode, _NO_TOKEN)
    except RecursionError:
        raise UnsupportedError("expressions that are nested this deeply") from None
    content = description.model_description(ode, source.name, "", fmi).decode() + code
    token = description.token_of(content)

    stepping = ("methods.c", "integrator.c")
    sources = {name: (RUNTIME / name).read_bytes() for name in ("algebra.c", *stepping)}
    sources["model.c"] = code.replace(_NO_TOKEN, token, 1).encode()
    entries = code_entries(source.name, fmi, platforms, sources, stepping)
    entries["modelDescription.xml"] = description.model_description(ode, source.name, token, fmi)
    entries["documentation/index.html"] = description.documentation(ode, source.name, platforms)
    entries[NOTES] = json_bytes(_notes(flat, ode))
    write_zip(target, entries)
    if source.is_own and host() in platforms:
        second_opinion.confirm(target, source, ode)


def _notes(flat: FlatModel, ode: Ode) -> dict[str, object]:
    """What FMI has no place for, as `Archive` reads it."""
    stages = ode.parameters + ode.initial + ode.equations
    used = {known.name for block in stages for known in block.knowns}
    structural = (v for v in ode.variables if v.name in flat.structural)
    return {
        "structural": {v.name: v.typed(float(ode.values[v.symbol])) for v in structural},
        "unset": {name: has_start for name, has_start in flat.unset.items() if name in used},
        "bounding": sorted(symbol.name for symbol in ode.bounding),
        "starts": {name: start._asdict() for name, start in _starts(flat, ode)},
    }


def _starts(flat: FlatModel, ode: Ode) -> Iterator[tuple[str, Start]]:
    reals = [v.symbol for v in flat.variables[1:] if v.type == "Real" and not v.is_parameter]
    aliases, attributes = aliases_among(flat.equations, set(reals)), shared_starts(flat)
    equal = defaultdict(list)
    for symbol in reals:
        equal[aliases.get(symbol, symbol)].append(symbol.name)
    for state in (v for v in flat.variables if v.symbol in flat.states):
        is_open = state.symbol in ode.open_states
        formula = attributes.get(state.symbol, ZERO) if is_open or state.fixed else ZERO
        parameters = sorted(symbol.name for symbol in formula.free_symbols)
        start = Start(state.name, not is_open, state.symbol in ode.defaults, parameters)
        for name in equal[aliases.get(state.symbol, state.symbol)]:
            yield name, start
