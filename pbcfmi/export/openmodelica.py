"""Export by OpenModelica."""

import contextlib
import os
import re
import shutil
import tempfile
from pathlib import Path

from pbcfmi.base.errors import InputError, RunError
from pbcfmi.export import omc, syntax
from pbcfmi.export.source import Source

# Its Co-Simulation takes the tolerance from the class alone, and can fail at a tighter one.
_TOLERANCE = 1e-8


def find_omc() -> Path | None:
    home = os.environ.get("OPENMODELICAHOME")
    folders = os.pathsep.join([str(Path(home, "bin")), home]) if home else None
    found = shutil.which("omc", path=folders) or shutil.which("omc")
    return Path(found).absolute() if found else None


def require_omc() -> Path:
    if found := find_omc():
        return found
    raise InputError(
        "OpenModelica was asked for, but its compiler omc is not on PATH. Install it from "
        "https://openmodelica.org/download, or use --exporter builtin."
    )


def export(source: Source, target: Path) -> None:
    """Build FMI 2.0 for this machine. CVODE, since the default is one Euler step per step."""
    compiler, source = require_omc(), _with_tolerance(source)
    with tempfile.TemporaryDirectory(prefix="pbcfmi-", ignore_cleanup_errors=True) as name:
        folder = Path(name, "build")
        folder.mkdir()
        # Left to follow `uses` itself, it may take another version, or go to the network.
        uses = ", uses=false" if source.libraries and not source.missing else ""
        files = [
            *(library.path for library in source.libraries),
            *source.write(Path(name, "source")),
        ]
        statements = [f"loadFile({_quote(file)}{uses})" for file in files]
        statements += [
            f"cd({_quote(folder)})",
            'setCommandLineOptions("--fmiFlags=s:cvode")',
            f'buildModelFMU({source.model}, version="2.0", fmuType="me_cs", '
            f'fileNamePrefix="{source.name}", platforms={{"static"}})',
        ]
        errors = _errors_first(omc.run(compiler, statements, folder)).replace(name, "")
        # omc reports success even when the build failed, so the file decides.
        built = folder / f"{source.name}.fmu"
        for remedy in source.missing.values() if not built.is_file() else ():
            raise InputError(remedy)
        if not built.is_file():
            raise RunError(
                f"OpenModelica could not export {source.model}:\n"
                f"{errors or 'It wrote no FMU and gave no reason.'}\n"
                "See the lines that it names, or try --exporter builtin."
            )
        shutil.copyfile(built, target)


def _errors_first(said: str) -> str:
    """Loading a library can give pages of notifications before the one line that matters."""
    messages = re.split(r"\n(?=(?:\[[^\n]*?\] )?(?:Error|Warning|Notification):)", said)
    lesser = [m for m in messages if re.match(r"(\[[^\n]*?\] )?(Warning|Notification):", m)]
    left_out = [f"… and {len(lesser) - 5} more notes."] * (len(lesser) > 5)
    return "\n".join([*(m for m in messages if m not in lesser), *lesser[:5], *left_out])


def _with_tolerance(source: Source) -> Source:
    """Unless the class asks for as much itself, one that extends it and keeps its experiment."""
    own = source.definition()
    settings = {entry[0].text: syntax.joined(entry[2:]) for entry in own.annotation("experiment")}
    with contextlib.suppress(ValueError):
        if float(settings.get("Tolerance", "inf")) <= _TOLERANCE:
            return source
    kept = [
        f"{k} = {settings[k]}, " for k in ("StartTime", "StopTime", "Interval") if k in settings
    ]
    name, after_name = f"{source.name}_fmu", own.tokens[2].text
    description = after_name if after_name.startswith('"') else ""
    return source.with_class(
        name,
        f"model {name} {description}\n  extends {source.model};\n"
        f"  annotation (experiment({''.join(kept)}Tolerance = 1e-8));\nend {name};\n",
    )


def _quote(path: Path) -> str:
    return '"' + path.as_posix().replace("\\", "\\\\").replace('"', '\\"') + '"'
