"""A scenario with the files that it needs, for a process that shares no disk with this one."""

import copy
import glob
import hashlib
from collections.abc import Collection
from pathlib import Path

from pbcfmi.bench.foreign import controller_fmu
from pbcfmi.core.errors import InputError
from pbcfmi.core.settings import flatten
from pbcfmi.scenario.controller_table import ForeignChoice, is_foreign
from pbcfmi.scenario.document import Document, Table
from pbcfmi.scenario.schema import OF_A_CIRCUIT, split, split_plant
from pbcfmi.scenario.user_code import code_files, module_file


def with_fmu(plant: Table, fmu: str, built_in: Collection[str]) -> Table:
    """Return a [plant] table for the FMU that was built from it."""
    choice, values = split_plant(plant)
    sources = ("modelica", "libraries", *OF_A_CIRCUIT)
    kept = {key: value for key, value in choice.items() if key not in sources}
    if built_in:
        values = {name: value for name, value in flatten(values).items() if name not in built_in}
    return kept | values | {"fmu": fmu}


class Luggage:
    """Files by name. Data is named by its content, so a table changes when its files do."""

    def __init__(self, exporter: str = "auto") -> None:
        self._exporter = exporter
        self.files: dict[str, bytes] = {}
        self._names: dict[Path, str] = {}
        self._code: dict[str, str] = {}

    def pack(self, document: Document, fmu: Path, built_in: Collection[str] = ()) -> Table:
        """Return the document's tables, with paths that point into `files`."""
        table = copy.deepcopy(document.table)
        table["plant"] = with_fmu(table["plant"], self._add(fmu), built_in)
        return self._with_the_rest(table, document)

    def pack_circuit(self, document: Document, netlist: str) -> Table:
        """Keep the circuit, since each case has its own diode currents and conduction."""
        table, content = copy.deepcopy(document.table), netlist.encode()
        name = Path(table["plant"]["circuit"]).with_suffix(".cir").name
        table["plant"]["circuit"] = f"{hashlib.sha256(content).hexdigest()[:16]}/{name}"
        self.files[table["plant"]["circuit"]] = content
        return self._with_the_rest(table, document)

    def _with_the_rest(self, table: Table, document: Document) -> Table:
        for profile in table.get("profile", []):
            profile["file"] = self._add(document.folder / str(profile.get("file")))
        if is_foreign(table.get("controller", {})):
            chosen, others = split(table["controller"], ForeignChoice)
            fmu = controller_fmu(ForeignChoice.read(chosen), document.folder, self._exporter)
            table["controller"] = others | {
                "fmu": self._add(fmu),
                "signals": chosen.get("signals", {}),
            }
        controlled = (table, *table.get("converter", {}).values())
        named = [
            table["plant"].get("model"),
            *(t.get("controller", {}).get(key) for t in controlled for key in ("type", "w")),
        ]
        for name in (name for name in named if isinstance(name, str) and ":" in name):
            if name not in self._code:
                self._add_code(name, document.folder)
        return table

    def code(self) -> list[tuple[str, str]]:
        """Changes when the classes that the tables name do."""
        return sorted(self._code.items())

    def _add_code(self, name: str, folder: Path) -> None:
        sources = {path: path.read_bytes() for path in sorted(code_files(name, folder))}
        self._code[name] = hashlib.sha256(repr(list(sources.values())).encode()).hexdigest()
        if module_file(name, folder):  # an installed one is installed there too
            self.files |= {p.relative_to(folder).as_posix(): text for p, text in sources.items()}

    def _add(self, path: Path) -> str:
        if path not in self._names:
            try:
                content = path.read_bytes()
            except OSError as error:
                raise InputError(f"cannot read {path}: {error.strerror}. Check the path.") from None
            self._names[path] = f"{hashlib.sha256(content).hexdigest()[:16]}{path.suffix}"
            self.files[self._names[path]] = content
            for form in path.parent.glob(f"{glob.escape(path.name)}.*.json"):  # derived models
                self.files[self._names[path] + form.name.removeprefix(path.name)] = (
                    form.read_bytes()
                )
        return self._names[path]
