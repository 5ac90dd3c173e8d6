"""An FMU whose own C takes each step, on the built-in exporter's runtime."""

import json
import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from xml.etree.ElementTree import SubElement

from pbcfmi import __version__
from pbcfmi.codegen.c_text import braced, c_string
from pbcfmi.core.storage import write_zip
from pbcfmi.fmi.archive import validate
from pbcfmi.modelica.builtin import description as xml
from pbcfmi.modelica.builtin.exporter import RUNTIME, code_entries

_KINDS = {
    # Causality, variability, and the runtime's role.
    "time": ("independent", "continuous", "CALCULATED"),
    "input": ("input", "continuous", "INPUT"),
    "output": ("output", "continuous", "CALCULATED"),
    "local": ("local", "continuous", "CALCULATED"),
    "parameter": ("parameter", "fixed", "PARAMETER"),
    "tunable": ("parameter", "tunable", "TUNABLE"),
}


@dataclass(frozen=True)
class Variable:
    name: str
    kind: str
    """One of `_KINDS`."""
    start: float = 0.0
    unit: str = ""
    description: str = ""
    type: str = "Real"
    bounds: Mapping[str, float] = field(default_factory=dict)
    """Those of min and max that it has."""

    def text(self, value: float) -> str:
        return str({"Real": float, "Integer": int, "Boolean": bool}[self.type](value)).lower()


@dataclass(frozen=True)
class Discrete:
    name: str
    description: str
    experiment: Sequence[float]
    """Its usual start, stop and step, in s."""
    variables: Sequence[Variable]
    """Their value references count from 1, after time."""
    model: str
    """C that gives the type Memory and model_start()."""
    step: str
    """C that gives do_step()."""
    apart: Mapping[str, str] = field(default_factory=dict)
    """More files, of which those in C are compiled each by itself."""
    manual: Sequence[str | Sequence[Sequence[object]]] = ()
    """Paragraphs and tables for its documentation."""
    starts_from: Sequence[str] = ()
    """The variables from which model_start() computes the first outputs."""

    @classmethod
    def from_json(cls, text: bytes) -> "Discrete":
        members = json.loads(text)
        return cls(**members | {"variables": [Variable(**v) for v in members["variables"]]})

    def fmu(self, fmi: int, platforms: Sequence[str]) -> bytes:
        code = self._model_code()
        content = repr((self._description("", fmi), code, self.step, self.apart))
        token = xml.token_of(content)
        files = {"model.c": f"#define TOKEN {c_string(token)}\n{code}", "step.c": self.step}
        files |= {"discrete.h": (RUNTIME / "discrete.h").read_text("utf-8"), **self.apart}
        sources = {name: text.encode() for name, text in files.items()}
        entries = code_entries(self.name, fmi, platforms, sources, ["step.c"], self._units)
        entries["modelDescription.xml"] = self._description(token, fmi)
        entries["documentation/index.html"] = self._documentation(platforms)
        with tempfile.TemporaryDirectory(prefix="pbcfmi-") as folder:
            write_zip(path := Path(folder, f"{self.name}.fmu"), entries)
            validate(path)
            return path.read_bytes()

    @property
    def _units(self) -> list[str]:
        return [name for name in self.apart if name.endswith(".c")]

    @property
    def _with_time(self) -> list[Variable]:
        return [Variable("time", "time", unit="s"), *self.variables]

    def _model_code(self) -> str:
        rows = [
            f"{{{c_string(v.name)}, {_KINDS[v.kind][2]}, {v.type.upper()}_TYPE, "
            f"{float(v.start)!r}, {v.bounds.get('min', '-DBL_MAX')}, "
            f"{v.bounds.get('max', 'DBL_MAX')}, 1}},"
            for v in self._with_time
        ]
        table = braced("static const Variable VARIABLES[] =", rows, ";")
        return f'#define N_VARIABLES {len(rows)}\n#include "discrete.h"\n\n{table}\n{self.model}'

    def _description(self, token: str, fmi: int) -> bytes:
        root = xml.description_root(self.name, token, self.description, fmi)
        state = "FMUstate" if fmi == 2 else "FMUState"
        flags = [f"canGetAndSet{state}", f"canSerialize{state}"]
        flags += ["canHandleVariableCommunicationStepSize"]
        flags += ["canNotUseMemoryManagementFunctions"] * (fmi == 2)
        interface = SubElement(root, "CoSimulation", dict.fromkeys(flags, "true"))
        interface.set("modelIdentifier", self.name)
        if fmi == 2:
            files = SubElement(interface, "SourceFiles")
            for name in (xml.SOURCE_FILE, *self._units):
                SubElement(files, "File", name=name)
        xml.add_units(root, {v.unit for v in self._with_time})
        xml.add_log_categories(root)
        times = dict(zip(("startTime", "stopTime", "stepSize"), self.experiment, strict=True))
        SubElement(root, "DefaultExperiment", {key: repr(t) for key, t in times.items()})

        listed = SubElement(root, "ModelVariables")
        # As in a plant's FMU, FMI 2.0 leaves time out, so that an index is a value reference.
        for reference, v in list(enumerate(self._with_time))[fmi == 2 :]:
            xml.add_variable(listed, v.type, *_attributes(v, reference), fmi)
        structure = SubElement(root, "ModelStructure")
        outputs = [str(k) for k, v in enumerate(self._with_time) if v.kind == "output"]
        knowns = (str(k) for k, v in enumerate(self._with_time) if v.name in self.starts_from)
        for tag, dependencies in {"Output": "", "InitialUnknown": " ".join(knowns)}.items():
            holder = SubElement(structure, f"{tag}s") if fmi == 2 else structure
            for k in outputs:
                place = {"index" if fmi == 2 else "valueReference": k, "dependencies": dependencies}
                SubElement(holder, "Unknown" if fmi == 2 else tag, place)
        return xml.xml_bytes(root)

    def _documentation(self, platforms: Sequence[str]) -> bytes:
        made = (
            f"Exported by pbcfmi {__version__} for Co-Simulation, with binaries for "
            f"{', '.join(platforms)} and with C sources. It needs no Python."
        )
        rows = [(v.name, v.kind, f"{v.start:.6g}", v.unit, v.description) for v in self.variables]
        return xml.page(
            self.name, [self.description, made, *self.manual, [xml.VARIABLE_COLUMNS, *rows]]
        )


def _attributes(v: Variable, reference: int) -> tuple[dict[str, str], dict[str, str]]:
    """Return the attributes of any variable, and those of its type."""
    causality, variability, role = _KINDS[v.kind]
    if v.type != "Real" and variability == "continuous":
        variability = "discrete"
    head = {"name": v.name, "valueReference": str(reference), "causality": causality}
    head |= {"variability": variability, "description": xml.printable(v.description)}
    attributes = {key: v.text(value) for key, value in v.bounds.items()}
    attributes |= {"unit": xml.printable(v.unit) * (v.type == "Real")}
    attributes |= {"start": v.text(v.start) * (role != "CALCULATED")}
    return {k: x for k, x in head.items() if x}, {k: x for k, x in attributes.items() if x}
