"""The platforms for which binaries can be built."""

import platform
import sys
from collections.abc import Iterable
from typing import NamedTuple

from pbcfmi.core.errors import InputError, suggest


class Platform(NamedTuple):
    zig_target: str
    fmi2_folder: str
    fmi3_folder: str
    suffix: str

    @property
    def old_folder(self) -> str:
        """Where other tools put FMI 2.0 binaries, whatever the processor is."""
        return {".so": "linux64", ".dylib": "darwin64", ".dll": "win64"}[self.suffix]

    def folder(self, fmi: int) -> str:
        return self.fmi2_folder if fmi == 2 else self.fmi3_folder


# FMI 2.0 names no folders for ARM, and says to use FMI 3.0's for any that it does not name.
PLATFORMS = {
    "linux64": Platform("x86_64-linux-gnu.2.17", "linux64", "x86_64-linux", ".so"),
    "win64": Platform("x86_64-windows-gnu", "win64", "x86_64-windows", ".dll"),
    "darwin-arm64": Platform("aarch64-macos", "aarch64-darwin", "aarch64-darwin", ".dylib"),
    "darwin-x64": Platform("x86_64-macos", "darwin64", "x86_64-darwin", ".dylib"),
    "linux-arm64": Platform("aarch64-linux-gnu.2.17", "aarch64-linux", "aarch64-linux", ".so"),
}


def host() -> str:
    arm = platform.machine().lower() in ("arm64", "aarch64")
    if sys.platform == "darwin":
        return "darwin-arm64" if arm else "darwin-x64"
    if sys.platform == "win32":
        return "win64"
    return "linux-arm64" if arm else "linux64"


def resolve(names: Iterable[str]) -> list[str]:
    """Return the platforms in a fixed order, with "all" spelled out. None means this machine."""
    asked = set(names) or {host()}
    if unknown := sorted(asked - {*PLATFORMS, "all"}):
        raise InputError(
            f"unknown platform '{unknown[0]}'. {suggest(unknown[0], [*PLATFORMS, 'all'])}"
        )
    return [name for name in PLATFORMS if name in asked or "all" in asked]
