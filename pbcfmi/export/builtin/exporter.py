"""From Modelica source to an FMU file."""

import logging
import os
import subprocess
import sys
import tempfile
import uuid
from collections.abc import Sequence
from pathlib import Path

import fmpy

from pbcfmi.base.errors import RunError
from pbcfmi.base.platforms import PLATFORMS, Platform, host
from pbcfmi.base.storage import cache_folder, json_bytes, write_tree, write_zip
from pbcfmi.cosim.archive import NOTES
from pbcfmi.export.builtin import description, second_opinion
from pbcfmi.export.builtin.causalise import Ode, causalise
from pbcfmi.export.builtin.codegen import model_code
from pbcfmi.export.builtin.flatten import flatten
from pbcfmi.export.builtin.frontend import flattened
from pbcfmi.export.builtin.model import FlatModel
from pbcfmi.export.builtin.prepare import prepare
from pbcfmi.export.builtin.refusal import UnsupportedError
from pbcfmi.export.source import Source

_RUNTIME = Path(__file__).parent / "runtime"
_HEADERS = Path(fmpy.__file__).parent / "c-code"
_NO_TOKEN = "{token}"
_TIMEOUT = 900  # Zig first builds a target's C library, which takes minutes for Windows
_FLAGS = ["-shared", "-std=c99", "-O2", "-s", "-fvisibility=hidden", "-ffp-contract=off"]
_FLAGS += ["-DFMI2_OVERRIDE_FUNCTION_PREFIX", "-DFMI3_OVERRIDE_FUNCTION_PREFIX"]
_log = logging.getLogger("pbcfmi")


def export(source: Source, target: Path, fmi: int, platforms: Sequence[str]) -> None:
    try:
        flat = flatten(flattened(prepare(source)))
        ode = causalise(flat)
        code = model_code(ode, _NO_TOKEN)
    except RecursionError:
        raise UnsupportedError("expressions that are nested this deeply") from None
    # The token names the model's content, so two builds of one source share it.
    content = description.model_description(ode, source.name, "", fmi).decode() + code
    token = f"{{{uuid.uuid5(uuid.NAMESPACE_OID, content)}}}"

    units = ("events.c", "core.c", "methods.c", "integrator.c", f"fmi{fmi}.c")
    sources = {name: (_RUNTIME / name).read_bytes() for name in ("model.h", "algebra.c", *units)}
    sources["model.c"] = code.replace(_NO_TOKEN, token, 1).encode()
    macro = f"FMI{fmi}_FUNCTION_PREFIX"
    prefix = f"#ifndef {macro}\n#define {macro} {source.name}_\n#endif\n"
    includes = "".join(f'#include "{name}"\n' for name in ("model.c", *units))
    sources[description.SOURCE_FILE] = (prefix + includes).encode()
    if fmi == 3:
        sources["buildDescription.xml"] = description.build_description(source.name)

    entries = {f"sources/{name}": text for name, text in sources.items()}
    entries["modelDescription.xml"] = description.model_description(ode, source.name, token, fmi)
    entries["documentation/index.html"] = description.documentation(ode, source.name, platforms)
    entries[NOTES] = json_bytes(_notes(flat, ode))
    with tempfile.TemporaryDirectory(prefix="pbcfmi-") as folder:
        write_tree(Path(folder), sources)
        for platform in map(PLATFORMS.__getitem__, platforms):
            binary = Path(folder, source.name + platform.suffix)
            compile_c(Path(folder, description.SOURCE_FILE), binary, platform)
            entries[f"binaries/{platform.folder(fmi)}/{binary.name}"] = binary.read_bytes()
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
    }


def compile_c(source: Path, library: Path, platform: Platform) -> None:
    """Compile one C file into a shared library in the same folder."""
    command = [sys.executable, "-m", "ziglang", "cc", "-target", platform.zig_target, *_FLAGS]
    command += [f"-I{_HEADERS}", source.name, "-o", library.name]
    if platform.suffix == ".so":  # glibc has all that is needed, and Zig's own takes 4 s to build
        command.append("-rtlib=none")
    if platform.suffix == ".dylib":
        command.append(f"-Wl,-install_name,@rpath/{library.name}")
    if platform.suffix == ".dll" and not any(cache_folder().glob("zig/o/*/libmingw32.lib")):
        _log.info("The first build for Windows prepares a C library, which takes minutes")
    # The shared cache saves rebuilding the C library; if it is damaged, a fresh one serves.
    for cache in (cache_folder() / "zig", source.parent / "zig"):
        folders = {
            "ZIG_GLOBAL_CACHE_DIR": str(cache),
            "ZIG_LOCAL_CACHE_DIR": str(source.parent / "zig"),
        }
        try:
            done = subprocess.run(
                command,
                cwd=source.parent,
                env=os.environ | folders,
                capture_output=True,
                encoding="utf-8",
                errors="replace",
                timeout=_TIMEOUT,
            )
        except subprocess.TimeoutExpired:
            raise RunError(f"the C compiler did not finish in {_TIMEOUT} s. Try again.") from None
        if done.returncode == 0:
            return
    raise RunError(f"the C compiler failed for {platform.zig_target}:\n{done.stderr[-2000:]}")
