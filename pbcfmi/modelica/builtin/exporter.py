"""The built-in exporter, which writes an FMU without OpenModelica."""

import tempfile
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import fmpy

from pbcfmi.codegen.native import DORMAND_PRINCE, compile_c
from pbcfmi.core.platforms import PLATFORMS, host
from pbcfmi.core.storage import json_bytes, write_tree, write_zip
from pbcfmi.fmi.archive import NOTES, Start
from pbcfmi.modelica.builtin import UnsupportedError, description, second_opinion
from pbcfmi.modelica.builtin.causalise import Ode, causalise
from pbcfmi.modelica.builtin.codegen import model_code
from pbcfmi.modelica.builtin.description import SOURCE_FILE, build_description
from pbcfmi.modelica.builtin.flatten import flatten
from pbcfmi.modelica.builtin.frontend import flattened
from pbcfmi.modelica.builtin.initial import aliases_among, shared_starts
from pbcfmi.modelica.builtin.model import FlatModel
from pbcfmi.modelica.builtin.prepare import prepare
from pbcfmi.modelica.builtin.symbols import ZERO
from pbcfmi.modelica.source import Source

_NO_TOKEN = "{token}"
RUNTIME = Path(__file__).parent / "runtime"
_HEADERS = Path(fmpy.__file__).parent / "c-code"
_FLAGS = [f"-I{_HEADERS}", "-DFMI2_OVERRIDE_FUNCTION_PREFIX", "-DFMI3_OVERRIDE_FUNCTION_PREFIX"]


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
    sources[DORMAND_PRINCE.name] = DORMAND_PRINCE.read_bytes()
    sources["model.c"] = code.replace(_NO_TOKEN, token, 1).encode()
    entries = code_entries(source.name, fmi, platforms, sources, (DORMAND_PRINCE.name, *stepping))
    entries["modelDescription.xml"] = description.model_description(ode, source.name, token, fmi)
    entries["documentation/index.html"] = description.documentation(ode, source.name, platforms)
    entries[NOTES] = json_bytes(_notes(flat, ode))
    write_zip(target, entries)
    if source.is_the_users and host() in platforms:
        second_opinion.confirm(target, source, ode)


def _notes(flat: FlatModel, ode: Ode) -> dict[str, object]:
    """Return what FMI has no place for, as `Archive` reads it."""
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


def code_entries(
    name: str,
    fmi: int,
    platforms: Sequence[str],
    sources: Mapping[str, bytes],
    stepping: Sequence[str],
    apart: Sequence[str] = (),
) -> dict[str, bytes]:
    """`sources` has model.c, the files of `stepping` that give do_step(), and those they include.

    The files in `apart` are compiled each by itself.
    """
    shared = ("model.h", "events.c", "core.c", f"fmi{fmi}.c")
    files = {**sources, **{file: (RUNTIME / file).read_bytes() for file in shared}}
    macro, order = f"FMI{fmi}_FUNCTION_PREFIX", ("model.c", *shared[1:3], *stepping, shared[3])
    includes = "".join(f'#include "{file}"\n' for file in order)
    files[SOURCE_FILE] = f"#ifndef {macro}\n#define {macro} {name}_\n#endif\n{includes}".encode()
    if fmi == 3:
        files["buildDescription.xml"] = build_description(name, apart)
    entries = {f"sources/{file}": text for file, text in files.items()}
    with tempfile.TemporaryDirectory(prefix="pbcfmi-") as folder:
        write_tree(Path(folder), files)
        for platform in map(PLATFORMS.__getitem__, platforms):
            binary = Path(folder, name + platform.suffix)
            compile_c([*_FLAGS, SOURCE_FILE, *apart], binary, platform)
            entries[f"binaries/{platform.folder(fmi)}/{binary.name}"] = binary.read_bytes()
    return entries
