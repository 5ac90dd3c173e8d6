"""Choosing an exporter, and keeping its FMUs by content."""

import hashlib
import logging
import tempfile
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path

from pbcfmi import __version__
from pbcfmi.base import platforms
from pbcfmi.base.errors import InputError, RunError, suggest
from pbcfmi.base.storage import cache_folder, sha256, write_bytes
from pbcfmi.export import openmodelica
from pbcfmi.export.source import Source

EXPORTERS = ("auto", "openmodelica", "builtin")
_CODE = (".py", ".c", ".h", ".mo")

_log = logging.getLogger("pbcfmi")


@dataclass(frozen=True)
class Built:
    path: Path
    exporter: str


def export(
    source: Source,
    exporter: str = "auto",
    fmi: int = 2,
    targets: Iterable[str] = (),
    verify: Callable[[Path], None] | None = None,
) -> Built:
    """The FMU for a source: from the cache, or else built, validated and passed by `verify`."""
    chosen = platforms.resolve(targets)
    exporter = _choose(exporter, fmi, chosen)
    folder = cache_folder() / "fmus"
    folder.mkdir(exist_ok=True)
    key = f"{source.name}-{_key(source, exporter, fmi, chosen)}"
    # An entry's name ends in its own hash, so one rename publishes it and damage shows.
    for entry in sorted(folder.glob(f"{key}-*.fmu")):
        if entry.stem.endswith(sha256(entry)[:16]):
            return Built(entry, exporter)
        entry.unlink(missing_ok=True)

    _log.info("Building %s.fmu with the %s exporter", source.name, exporter)
    with tempfile.TemporaryDirectory(prefix="pbcfmi-") as scratch:
        fmu = Path(scratch, f"{source.name}.fmu")
        if exporter == "openmodelica":
            openmodelica.export(source, fmu)
        else:
            from pbcfmi.export.builtin import exporter as builtin  # a cached build needs no SymPy

            builtin.export(source, fmu, fmi, chosen)
        _validate(fmu, exporter)
        if platforms.host() not in chosen:  # check the same C code, in a binary that runs here
            export(source, exporter, fmi, verify=verify)
        elif verify:
            verify(fmu)
        entry = folder / f"{key}-{sha256(fmu)[:16]}.fmu"
        write_bytes(entry, fmu.read_bytes())
    return Built(entry, exporter)


def _choose(exporter: str, fmi: int, targets: Sequence[str]) -> str:
    if exporter not in EXPORTERS:
        raise InputError(f"unknown exporter '{exporter}'. {suggest(exporter, EXPORTERS)}")
    if fmi not in (2, 3):
        raise InputError(f"unknown FMI version {fmi!r}. Choose 2 or 3.")
    within_reach = fmi == 2 and targets == [platforms.host()]
    if exporter == "auto":
        return "openmodelica" if within_reach and openmodelica.find_omc() else "builtin"
    if exporter == "openmodelica" and not within_reach:
        raise InputError(
            "OpenModelica exports only FMI 2.0, and only for this machine. Use --exporter builtin."
        )
    return exporter


def _key(source: Source, exporter: str, fmi: int, targets: Sequence[str]) -> str:
    """Of everything that shapes the FMU, the exporter's own code included."""
    if exporter == "openmodelica":
        omc = openmodelica.require_omc().resolve()
        tools = [str(omc), str(omc.stat().st_mtime_ns)]
    else:
        tools = [metadata.version(name) for name in ("rumoca", "sympy", "ziglang", "fmpy")]
    here = Path(__file__).parent
    code = [path.read_bytes() for path in sorted(here.rglob("*")) if path.suffix in _CODE]
    libraries = [(library.name, library.digest()) for library in source.libraries]
    texts = (source.model, sorted(source.files.items()), libraries)
    parts = (__version__, exporter, tools, fmi, targets, texts)
    return hashlib.sha256(repr((parts, code)).encode()).hexdigest()[:24]


def _validate(fmu: Path, exporter: str) -> None:
    from fmpy.validation import validate_fmu

    if problems := validate_fmu(str(fmu)):
        other = "builtin" if exporter == "openmodelica" else "openmodelica"
        listed = "\n".join(f"  {problem}" for problem in problems[:10])
        raise RunError(f"{fmu.name} fails FMPy's validation:\n{listed}\nTry --exporter {other}.")
