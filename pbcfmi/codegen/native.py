"""Compiling C with Zig, for FMUs on any platform and for the code that a run calls."""

import ctypes
import hashlib
import os
import re
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from functools import cache
from importlib import resources
from pathlib import Path
from string import Template
from typing import Any

from pbcfmi.core.errors import RunError, logger
from pbcfmi.core.platforms import PLATFORMS, Platform, host
from pbcfmi.core.storage import cache_folder, sha256, write_bytes

DORMAND_PRINCE = Path(__file__).with_name("dormand_prince.h")
_TIMEOUT = 900  # Zig first builds a target's C library, which takes minutes for Windows
_FLAGS = ["-shared", "-std=c99", "-O2", "-s", "-fvisibility=hidden", "-ffp-contract=off"]
_PRELUDE = """#include <math.h>
#include <stdbool.h>
#include <stdint.h>
#include <string.h>
#ifdef _WIN32
#define EXPORTED __declspec(dllexport)
#else
#define EXPORTED __attribute__((visibility("default")))
#endif
typedef double real;
"""


def template(package: str | None, name: str) -> Template:
    """Return a file of a package, in which `$name` stands for what is filled in."""
    return Template(resources.files(str(package)).joinpath(name).read_text("utf-8"))


@cache
def struct(source: Template, name: str) -> Any:
    """Return a struct of a C file as a ctypes class, so that its layout is written only once.

    Each member must be a `double`, an `int64_t` or a pointer, which Python sees as an address.
    """
    code = re.sub(r"(?s)/\*.*?\*/", "", source.template)
    (members,) = re.findall(rf"struct {{([^{{}}]*)}} {name};", code)
    fields = [
        (member, ctypes.c_double if kind == "double" and not star else ctypes.c_int64)
        for kind, declared in re.findall(r"(?:const )?(\w+) ([^;]+);", members)
        for star, member in re.findall(r"(\*?)(\w+)", declared)
    ]
    return type(name, (ctypes.Structure,), {"_fields_": fields, "__slots__": ()})


@cache
def library(source: str) -> ctypes.CDLL:
    """Compile C for this machine and load it. The cache keeps it for other processes."""
    platform, source = PLATFORMS[host()], _PRELUDE + source
    key = hashlib.sha256(repr((source, _FLAGS, platform)).encode()).hexdigest()[:24]
    (folder := cache_folder() / "native").mkdir(exist_ok=True)
    # An entry's name ends in its own hash, so one rename publishes it and damage shows.
    for entry in folder.glob(f"{key}-*"):
        if entry.stem.endswith(sha256(entry)[:16]):
            return ctypes.CDLL(str(entry))
    with tempfile.TemporaryDirectory(prefix="pbcfmi-") as scratch:
        Path(scratch, "code.c").write_text(source, "utf-8")
        compile_c(["code.c"], built := Path(scratch, f"code{platform.suffix}"), platform)
        entry = folder / f"{key}-{sha256(built)[:16]}{platform.suffix}"
        write_bytes(entry, built.read_bytes())
    return ctypes.CDLL(str(entry))


def compile_c(arguments: Sequence[str], library: Path, platform: Platform) -> None:
    """Compile C files into a shared library in their folder. `arguments` may add flags."""
    command = [sys.executable, "-m", "ziglang", "cc", "-target", platform.zig_target, *_FLAGS]
    command += [*arguments, "-o", library.name]
    if platform.suffix == ".so":  # glibc has all that is needed, and Zig's own takes 4 s to build
        command.append("-rtlib=none")
    if platform.suffix == ".dylib":
        command.append(f"-Wl,-install_name,@rpath/{library.name}")
    if platform.suffix == ".dll" and not any(cache_folder().glob("zig/o/*/libmingw32.lib")):
        logger.info("The first build for Windows prepares a C library, which takes minutes")
    # The shared cache saves rebuilding the C library; if it is damaged, a fresh one serves.
    for kept in (cache_folder() / "zig", library.parent / "zig"):
        folders = {
            "ZIG_GLOBAL_CACHE_DIR": str(kept),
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
