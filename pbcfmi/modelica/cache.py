"""Keeping the FMUs of each exporter by the content of their source."""

import hashlib
import tempfile
from collections.abc import Callable, Sequence
from importlib import metadata
from pathlib import Path

from pbcfmi import __version__
from pbcfmi.codegen.native import DORMAND_PRINCE
from pbcfmi.core import platforms
from pbcfmi.core.errors import logger
from pbcfmi.core.storage import cache_folder, sha256, write_bytes
from pbcfmi.fmi.archive import validate
from pbcfmi.modelica.openmodelica.location import require_omc
from pbcfmi.modelica.source import NATIVE, Source

OPENMODELICA, BUILTIN = "openmodelica", "builtin"
_CODE = (".py", ".c", ".h", ".mo")

Verify = Callable[[Path], None]


def cached_fmu(
    source: Source, exporter: str, fmi: int, targets: Sequence[str], verify: Verify | None
) -> Path:
    """Return the FMU from the cache, or else build it, validate it and pass it to `verify`."""
    stem = entry_stem(source, exporter, fmi, targets)
    # An entry's name ends in its own hash, so one rename publishes it and damage shows.
    for entry in sorted(stem.parent.glob(f"{stem.name}-*.fmu")):
        if entry.stem.endswith(sha256(entry)[:16]):
            return entry
        entry.unlink(missing_ok=True)

    logger.info("Building %s.fmu with the %s exporter", source.name, exporter)
    with tempfile.TemporaryDirectory(prefix="pbcfmi-") as scratch:
        fmu = Path(scratch, f"{source.name}.fmu")
        # The exporters are imported here, since a cached build needs neither.
        if exporter == OPENMODELICA:
            from pbcfmi.modelica.openmodelica import exporter as openmodelica

            openmodelica.export(source, fmu)
        elif NATIVE in source.files:
            from pbcfmi.modelica.builtin.discrete import Discrete

            fmu.write_bytes(Discrete.from_json(source.files[NATIVE]).fmu(fmi, targets))
        else:
            from pbcfmi.modelica.builtin import exporter as builtin

            builtin.export(source, fmu, fmi, targets)
        validate(fmu)
        if platforms.host() not in targets:  # check the same C code, in a binary that runs here
            cached_fmu(source, exporter, fmi, [platforms.host()], verify)
        elif verify:
            verify(fmu)
        entry = stem.with_name(f"{stem.name}-{sha256(fmu)[:16]}.fmu")
        write_bytes(entry, fmu.read_bytes())
    return entry


def entry_stem(source: Source, exporter: str, fmi: int, targets: Sequence[str]) -> Path:
    """Return a path in the cache that changes with all that shapes the FMU, our code included."""
    if exporter == OPENMODELICA:
        omc = require_omc()
        tools = [str(omc), str(omc.stat().st_mtime_ns)]
    else:
        tools = [metadata.version(name) for name in ("rumoca", "sympy", "ziglang", "fmpy")]
    here = Path(__file__).parent
    code = [path.read_bytes() for path in sorted(here.rglob("*")) if path.suffix in _CODE]
    code.append(DORMAND_PRINCE.read_bytes())
    libraries = [(library.name, library.digest()) for library in source.libraries]
    texts = (source.model, sorted(source.files.items()), libraries)
    parts = (__version__, exporter, tools, fmi, targets, texts)
    key = hashlib.sha256(repr((parts, code)).encode()).hexdigest()[:24]
    folder = cache_folder() / "fmus"
    folder.mkdir(exist_ok=True)
    return folder / f"{source.name}-{key}"
