"""Small FMUs in C, each a few lines around fmi/probe.c."""

import subprocess
import tempfile
from pathlib import Path

from fmpy.fmi2 import FMU2Model, FMU2Slave
from fmpy.fmi3 import FMU3Slave

from pbcfmi.core import platforms
from pbcfmi.core.storage import write_zip
from support import tool

_FUNCTIONS = {
    "start": "void start(M *m, double *v)",
    "rates": "int rates(M *m, double *v, double t, double *dx)",
    "indicators": "void indicators(M *m, double *v, double t, double *z)",
    "event": "void event(M *m, double *v, double t)",
    "step": "int step(M *m, double *v, double t, double h)",
}
ANY_STEP = 'canHandleVariableCommunicationStepSize="true"'


def probe(
    fmi, variables, states=0, crossings=0, flags=ANY_STEP, needs='dependencies=""', head="", **code
):
    """`variables` are "name reference causality [type [attributes [children]]]"; `code` has the
    functions' bodies. It offers Co-Simulation if there is a `step`, and else Model Exchange."""
    folder = Path(tempfile.mkdtemp(dir="."))
    bodies = (
        f"static {head} {{ {code.get(name, '')}; {'return OK;' * head.startswith('int')} }}\n"
        for name, head in _FUNCTIONS.items()
    )
    (folder / "model.h").write_text(
        f"enum {{NX = {states}, NZ = {crossings}}};\n" + "".join(bodies)
    )
    source = Path(__file__).parent / "fmi/probe.c"
    command = [tool("gcc"), "-w", "-shared", "-fPIC", f"-DFMI={fmi}", f"-I{folder}", source]
    # The standard wants every function to be there, used or not.
    names = {
        n for n in [*dir(FMU2Model), *dir(FMU2Slave), *dir(FMU3Slave)] if n.startswith(f"fmi{fmi}")
    }
    (folder / "rest.c").write_text(
        "".join(f"__attribute__((weak)) int {n}() {{ return 3; }}" for n in names)
    )
    subprocess.run([*command, folder / "rest.c", "-lm", "-o", folder / "probe.so"], check=True)

    listed, outputs = [], []
    for index, line in enumerate(variables, 1):
        name, reference, causality, kind, more = [*line.split(" ", 4), "", ""][:5]
        kind = kind or ("Real" if fmi == 2 else "Float64")
        more, _, children = more.partition("|")
        own = f'name="{name}" valueReference="{reference}" causality="{causality}"'
        if causality not in ("input", "output"):
            own += ' variability="fixed"'
        elif kind not in ("Real", "Float64"):
            own += ' variability="discrete"'
        listed.append(
            f"<ScalarVariable {own}><{kind} {more}/></ScalarVariable>"
            if fmi == 2
            else f"<{kind} {own} {more}>{children}</{kind}>"
        )
        if causality == "output":
            place = (
                f'Unknown index="{index}"' if fmi == 2 else f'Output valueReference="{reference}"'
            )
            outputs.append(f"<{place} {needs}/>")
    structure = "".join(outputs)
    if fmi == 2:
        rates = '<Unknown index="1"/>' * states
        structure = f"<Outputs>{structure}</Outputs><Derivatives>{rates}</Derivatives>"
    interface = "CoSimulation" if "step" in code else "ModelExchange"
    description = f"""<fmiModelDescription fmiVersion="{fmi}.0" modelName="probe" guid="g"
        instantiationToken="g" numberOfEventIndicators="{crossings}">
        <{interface} modelIdentifier="probe" {flags if "step" in code else ""}/>{head}
        <ModelVariables>{"".join(listed)}</ModelVariables>
        <ModelStructure>{structure}</ModelStructure></fmiModelDescription>"""
    binary = f"binaries/{platforms.PLATFORMS[platforms.host()].folder(fmi)}/probe.so"
    entries = {
        "modelDescription.xml": description.encode(),
        binary: (folder / "probe.so").read_bytes(),
    }
    write_zip(folder / "probe.fmu", entries)
    return (folder / "probe.fmu").absolute()
