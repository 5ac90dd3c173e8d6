"""The exporter that has OpenModelica write the FMU."""

import contextlib
import io
import re
import shutil
import tempfile
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from xml.etree.ElementTree import ParseError

from pbcfmi.core.errors import InputError, RunError
from pbcfmi.core.storage import json_bytes, write_zip
from pbcfmi.fmi.archive import EQUATIONS, NOTES
from pbcfmi.modelica import syntax
from pbcfmi.modelica.library_paths import SERVICES, STANDARD, Library
from pbcfmi.modelica.openmodelica import omc
from pbcfmi.modelica.openmodelica.description import notes, repaired
from pbcfmi.modelica.openmodelica.equations import read_equations
from pbcfmi.modelica.openmodelica.events import event_declarations, hidden_switches
from pbcfmi.modelica.openmodelica.location import require_omc
from pbcfmi.modelica.source import Source

# Its Co-Simulation takes the tolerance from the class alone, and can fail at a tighter one.
_TOLERANCE = 1e-8
_DESCRIPTION = "modelDescription.xml"
_UNSEEN = "sign(), min(), max() and noEvent()"
_OWN_SERVICES = Path(__file__).parents[1] / f"{SERVICES}.mo"
# The Standard Library leaves it to each tool to find the file behind a modelica:// name.
_LOAD_RESOURCE = f"""within {SERVICES}.ExternalReferences;
function loadResource
  input String uri;
  output String fileReference;
algorithm
  fileReference := OpenModelica.Scripting.uriToFilename(uri);
  annotation (Inline = true);
end loadResource;"""


def export(source: Source, target: Path) -> None:
    """Build FMI 2.0 for this machine."""
    model, entries, events, hidden = None, {}, [], []
    if source.is_the_users:
        dump = f'dumpXMLDAE({source.model}, translationLevel="optimiser", fileNamePrefix="model")'
        try:
            entries[EQUATIONS] = _produced(source, [dump], "model.xml")
            model = read_equations(entries[EQUATIONS])
            events, hidden = event_declarations(model), hidden_switches(model)
        except (RunError, ParseError):  # if the model is at fault, the build says why
            entries, hidden = {}, [_UNSEEN]
    try:
        entries |= _fmu_entries(source, events)
    except RunError:
        if not events:
            raise
        entries |= _fmu_entries(source, [])
        hidden.append(_UNSEEN)
    entries[_DESCRIPTION] = repaired(entries[_DESCRIPTION], model)
    known = notes(model, entries[_DESCRIPTION]) if model else {}
    entries[NOTES] = json_bytes(known | {"hidden_switches": hidden, "added_events": bool(events)})
    write_zip(target, entries)


def _fmu_entries(source: Source, events: Sequence[str]) -> dict[str, bytes]:
    exported = _extended(source, events)
    statements = [
        # By default, its Co-Simulation takes one Euler step per step.
        'setCommandLineOptions("--fmiFlags=s:cvode")',
        # Protected variables are listed too, since they may be states, or be logged.
        'setCommandLineOptions("--fmiFilter=internal")',
        # With this step, omc 1.26 takes the value of noEvent(mod(…)) for a Boolean, without a word.
        'setCommandLineOptions("--postOptModules-=wrapFunctionCalls")',
        f'buildModelFMU({exported.model}, version="2.0", fmuType="me_cs", '
        f'fileNamePrefix="{source.name}", platforms={{"static"}})',
    ]
    fmu = _produced(exported, statements, f"{source.name}.fmu", source.model)
    with zipfile.ZipFile(io.BytesIO(fmu)) as archive:
        return {name: archive.read(name) for name in archive.namelist() if not name.endswith("/")}


def _produced(source: Source, statements: Sequence[str], file: str, name: str = "") -> bytes:
    """Load the source into omc, execute the statements, and return the file that they write."""
    compiler = require_omc()
    with tempfile.TemporaryDirectory(prefix="pbcfmi-", ignore_cleanup_errors=True) as scratch:
        root = Path(scratch).resolve()
        (root / "build").mkdir()
        said = omc.run(compiler, [*_loading(source, root), *statements], root / "build")
        # omc reports success even when it has failed, so the file decides.
        if (root / "build" / file).is_file():
            return (root / "build" / file).read_bytes()
    if remedies := list(source.missing.values()):
        raise InputError(remedies[0])
    reason = _errors_first(re.sub(re.escape(f"{root.as_posix()}/source/") + "(user/)?", "", said))
    raise RunError(
        f"OpenModelica could not export {name or source.model}:\n{reason or 'It gave no reason.'}"
    )


def _loading(source: Source, root: Path) -> Iterator[str]:
    """Yield the statements that load the libraries that we found, and no others.

    With its own search path, or with `uses` on, omc would download what it misses.
    """
    yield f"setModelicaPath({omc.quoted(root / 'no-libraries')})"
    # The events and outputs that we add may name variables that the model keeps to itself.
    yield 'setCommandLineOptions("--allowNonStandardModelica=protectedAccess")'
    names = [library.name for library in source.libraries]
    files = [_loadable(library, root) for library in source.libraries]
    files += source.write(root / "source")
    if STANDARD in names and SERVICES not in names:
        files.insert(0, _OWN_SERVICES)
    yield from (f"loadFile({omc.quoted(file)}, uses=false)" for file in files)
    if STANDARD in names:
        yield f"loadString({omc.quoted(_LOAD_RESOURCE)}, uses=false)"


def _loadable(library: Library, root: Path) -> Path:
    """omc refuses a package whose folder has another name, so that one is copied."""
    if library.is_named_by_the_rule or not library.is_folder:
        return library.path
    return shutil.copytree(library.place, root / "libraries" / library.name) / "package.mo"


def _errors_first(said: str) -> str:
    """Loading a library can give pages of notifications before the one line that matters."""
    messages = re.split(r"\n(?=(?:\[[^\n]*?\] )?(?:Error|Warning|Notification):)", said)
    lesser = [m for m in messages if re.match(r"(\[[^\n]*?\] )?(Warning|Notification):", m)]
    errors = [message for message in messages if message not in lesser]
    left_out = [f"… and {len(lesser) - 5} more notes."] if len(lesser) > 5 else []
    return "\n".join([*errors, *lesser[:5], *left_out])


def _extended(source: Source, declarations: Sequence[str]) -> Source:
    """Add a class that extends the model by the declarations, and by a tight tolerance."""
    definition = source.definition()
    settings = {
        entry[0].text: syntax.joined(entry[2:]) for entry in definition.annotation("experiment")
    }
    tolerance = _TOLERANCE
    with contextlib.suppress(ValueError):
        tolerance = min(tolerance, float(settings.get("Tolerance", "inf")))
    kept = [
        f"{k} = {settings[k]}, " for k in ("StartTime", "StopTime", "Interval") if k in settings
    ]
    name, after_name = f"{source.name}_fmu", definition.tokens[2].text
    description = after_name if after_name.startswith('"') else ""
    lines = [
        f"model {name} {description}",
        f"  extends {source.model};",
        "protected",
        *(f"  {declaration};" for declaration in declarations),
        f"  annotation (experiment({''.join(kept)}Tolerance = {tolerance!r}));",
        f"end {name};",
    ]
    return source.with_class(name, "\n".join(lines))
