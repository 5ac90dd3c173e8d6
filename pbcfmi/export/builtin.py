"""The built-in exporter: rumoca flattens, SymPy solves, Zig compiles."""

import logging
import os
import subprocess
import sys
import tempfile
import uuid
from collections.abc import Sequence
from pathlib import Path

import fmpy

from pbcfmi.errors import RunError
from pbcfmi.export import description
from pbcfmi.export.causalise import causalise
from pbcfmi.export.codegen import model_code
from pbcfmi.export.flatten import flatten
from pbcfmi.export.source import Source
from pbcfmi.platforms import PLATFORMS, Platform
from pbcfmi.storage import cache_folder, write_tree, write_zip

_RUNTIME = Path(__file__).parent / "runtime"
_HEADERS = Path(fmpy.__file__).parent / "c-code"
_TIMEOUT = 900  # Zig first builds a target's C library, which takes minutes for Windows
_FLAGS = ["-shared", "-std=c99", "-O2", "-s", "-fvisibility=hidden", "-ffp-contract=off"]
_FLAGS += ["-DFMI2_OVERRIDE_FUNCTION_PREFIX", "-DFMI3_OVERRIDE_FUNCTION_PREFIX"]
_log = logging.getLogger("pbcfmi")


def export(source: Source, target: Path, fmi: int, platforms: Sequence[str]) -> None:
    ode = causalise(flatten(source))
    # The token names the model's content, so two builds of one source share it.
    content = description.model_description(ode, source.name, "", fmi).decode() + model_code(
        ode, ""
    )
    token = f"{{{uuid.uuid5(uuid.NAMESPACE_OID, content)}}}"

    runtime = ("model.h", "core.c", "integrator.c", f"fmi{fmi}.c")
    sources = {name: (_RUNTIME / name).read_bytes() for name in runtime}
    sources["model.c"] = model_code(ode, token).encode()
    prefix = f"#define FMI{fmi}_FUNCTION_PREFIX {source.name}_\n"
    includes = "".join(f'#include "{name}"\n' for name in ("model.c", *runtime[1:]))
    sources[description.SOURCE_FILE] = (prefix + includes).encode()
    if fmi == 3:
        sources["buildDescription.xml"] = description.build_description(source.name)

    entries = {f"sources/{name}": text for name, text in sources.items()}
    entries["modelDescription.xml"] = description.model_description(ode, source.name, token, fmi)
    entries["documentation/index.html"] = description.documentation(ode, source.name, platforms)
    with tempfile.TemporaryDirectory(prefix="pbcfmi-") as folder:
        write_tree(Path(folder), sources)
        for platform in map(PLATFORMS.__getitem__, platforms):
            binary = Path(folder, source.name + platform.suffix)
            compile_c(Path(folder, description.SOURCE_FILE), binary, platform)
            entries[f"binaries/{platform.folder(fmi)}/{binary.name}"] = binary.read_bytes()
    write_zip(target, entries)


def compile_c(source: Path, library: Path, platform: Platform) -> None:
    """Compile one C file into a shared library in the same folder."""
    command = [sys.executable, "-m", "ziglang", "cc", "-target", platform.zig_target, *_FLAGS]
    command += [f"-I{_HEADERS}", source.name, "-o", library.name]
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
