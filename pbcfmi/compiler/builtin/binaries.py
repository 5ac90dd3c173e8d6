"""A model's C joined to the runtime, and compiled: an FMU's `sources` and `binaries`."""

import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path

import fmpy

from pbcfmi.compiler.builtin.description import SOURCE_FILE, build_description
from pbcfmi.core.native import compile_c
from pbcfmi.core.platforms import PLATFORMS
from pbcfmi.core.storage import write_tree

RUNTIME = Path(__file__).parent / "runtime"
_HEADERS = Path(fmpy.__file__).parent / "c-code"
_FLAGS = [f"-I{_HEADERS}", "-DFMI2_OVERRIDE_FUNCTION_PREFIX", "-DFMI3_OVERRIDE_FUNCTION_PREFIX"]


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
