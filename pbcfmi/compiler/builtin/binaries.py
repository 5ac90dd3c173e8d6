"""A model's C joined to the runtime, and compiled: an FMU's `sources` and `binaries`."""

import logging
import os
import subprocess
import sys
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path

import fmpy

from pbcfmi.compiler.builtin.description import SOURCE_FILE, build_description
from pbcfmi.core.errors import RunError
from pbcfmi.core.platforms import PLATFORMS, Platform
from pbcfmi.core.storage import cache_folder, write_tree

RUNTIME = Path(__file__).parent / "runtime"
_HEADERS = Path(fmpy.__file__).parent / "c-code"
_TIMEOUT = 900  # Zig first builds a target's C library, which takes minutes for Windows
_FLAGS = ["-shared", "-std=c99", "-O2", "-s", "-fvisibility=hidden", "-ffp-contract=off"]
_FLAGS += ["-DFMI2_OVERRIDE_FUNCTION_PREFIX", "-DFMI3_OVERRIDE_FUNCTION_PREFIX"]
_log = logging.getLogger("pbcfmi")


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
            compile_c([SOURCE_FILE, *apart], binary, platform)
            entries[f"binaries/{platform.folder(fmi)}/{binary.name}"] = binary.read_bytes()
    return entries


def compile_c(units: Sequence[str], library: Path, platform: Platform) -> None:
    """Compile C files into a shared library in their folder."""
    command = [sys.executable, "-m", "ziglang", "cc", "-target", platform.zig_target, *_FLAGS]
    command += [f"-I{_HEADERS}", *units, "-o", library.name]
    if platform.suffix == ".so":  # glibc has all that is needed, and Zig's own takes 4 s to build
        command.append("-rtlib=none")
    if platform.suffix == ".dylib":
        command.append(f"-Wl,-install_name,@rpath/{library.name}")
    if platform.suffix == ".dll" and not any(cache_folder().glob("zig/o/*/libmingw32.lib")):
        _log.info("The first build for Windows prepares a C library, which takes minutes")
    # The shared cache saves rebuilding the C library; if it is damaged, a fresh one serves.
    for cache in (cache_folder() / "zig", library.parent / "zig"):
        folders = {
            "ZIG_GLOBAL_CACHE_DIR": str(cache),
            "ZIG_LOCAL_CACHE_DIR": str(library.parent / "zig"),
        }
        try:
            done = subprocess.run(
                command,
                cwd=library.parent,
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
