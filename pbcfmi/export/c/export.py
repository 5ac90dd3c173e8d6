"""`pbcfmi export --as c`: the files of each controller, written once they have been proved."""

import logging
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pbcfmi.core import c_text
from pbcfmi.core.errors import RunError, about
from pbcfmi.core.storage import output_folder, write_bytes
from pbcfmi.core.timing import Array
from pbcfmi.core.units import show
from pbcfmi.export.c.controller import CController, template
from pbcfmi.export.c.controllers import controllers
from pbcfmi.export.c.files import files, for_each
from pbcfmi.export.c.proof import Proof, prove, sensitivity
from pbcfmi.export.destination import check_sources
from pbcfmi.export.inputs import computed_outputs_note, with_the_inputs_it_names
from pbcfmi.scenario.intervals import assess, sampling_warning
from pbcfmi.scenario.loading import note_doubtful_models, read_scenario
from pbcfmi.scenario.plant_fmu import PlantFmu, build_plant
from pbcfmi.scenario.scenario import Scenario
from pbcfmi.scenario.tables import Given

EXACT = 1e-9
_log = logging.getLogger("pbcfmi")


class ExportedC(NamedTuple):
    files: list[Path]
    proof: str
    """How far the run with this C in the loop was from the Python slave's, in words."""


def export_c(
    scenario: Given,
    out: str | os.PathLike[str],
    *,
    set: Mapping[str, Any] | None = None,
    exporter: str = "auto",
    float32: bool = False,
) -> ExportedC:
    """Write a scenario's controller as C, once that has run in the loop as the slave does.

    Args:
        scenario: A file, a bundled name, or a dict of the scenario's tables.
        out: A folder, or a .c or .h file after which the files and identifiers are named.
        set: Changes to the scenario, by dotted keys such as "controller.K_P".
        exporter: "auto", "builtin" or "openmodelica", for the plant's FMU.
        float32: Whether it computes in single precision.

    Returns:
        The `files` that were written, and the `proof` in words.

    Example:
        >>> [path.name for path in export_c("buck-load-step", "firmware").files[:2]]
        ['controller.h', 'controller.c']
    """
    as_run, path = read_scenario(scenario, set, exporter), Path(out)
    read = with_the_inputs_it_names(as_run)
    note_doubtful_models(read)
    is_file = path.suffix.lower() in (".c", ".h") and not path.is_dir()
    folder, name = (path.parent, path.stem) if is_file else (path, "controller")
    with about(read.document.label):
        own = controllers(read, name, c_text.SINGLE if float32 else c_text.DOUBLE)
        fmu = build_plant(read.origin, exporter)
    if warning := sampling_warning(read, assess(read)):
        _log.warning(warning)
    output_folder(folder)
    proof = prove(read, fmu, own)
    verdict, texts = _judge(read, fmu, proof, float32), dict[str, str]()
    if read is not as_run:
        verdict += f" Take care: {computed_outputs_note(as_run)}"
    for controller, bursts in zip(own, proof.bursts, strict=True):
        texts |= files(controller) | _replay(controller, bursts)
        texts[f"{controller.name}.md"] = _usage(controller, verdict)
    check_sources(folder / name for name in texts)
    for name, content in texts.items():
        write_bytes(folder / name, content.encode())
    return ExportedC([folder / name for name in texts], verdict)


def _judge(scenario: Scenario, fmu: PlantFmu, proof: Proof, single: bool) -> str:
    name, distance = max(proof.distances.items(), key=lambda pair: pair[1])
    verdict = (
        f"With this C in the loop, the run's largest distance from the Python slave's is "
        f"{distance:.2g} of range{f', in {name}' if distance else ''}."
    )
    if proof.faults:
        doubt = f"its status was not OK at {proof.faults} samples. See what `pbcfmi check` says."
        if not single:
            raise RunError(f"the C was not written, since {doubt}")
    elif distance <= (scenario.tolerance if single else EXACT):
        return verdict
    elif single:
        doubt = (
            f"in single precision it is {distance:.2g} of range from the Python slave, past the "
            f"tolerance of {scenario.tolerance:g}. Lower the gains, or leave out --float32."
        )
    elif scenario.nominal.curve.slopes.any() and distance <= scenario.tolerance:
        return f"{verdict} On a set-point's ramp the slave interpolates its reference; C solves it."
    elif distance <= 1000 * sensitivity(scenario, fmu):
        doubt = "this loop makes as much of a change in the last digit, so the run proves no more."
    else:
        raise RunError(
            f"the C was not written, since {name} is {distance:.2g} of its range from the Python "
            "slave's. That happens if the model's reference() is not the one of least loss: "
            "remove that method, or keep to one set-point."
        )
    _log.warning("%s", doubt)
    return f"{verdict} Take care: {doubt}"


def _replay(controller: CController, bursts: Array) -> dict[str, str]:
    first, initialiser = controller.diagram.first, controller.precision.initialiser
    state = controller.state
    ends = np.cumsum([len(first.controls), len(controller.sensors), len(controller.setpoints), 1])
    lines = []
    for burst in bursts:
        u, z, r, _, before = np.hsplit(burst, ends)
        parts = np.split(before[0], np.cumsum([value.size for value in state.values()])[:-1])
        kept = (
            initialiser(x.reshape(like.shape))
            for x, like in zip(parts, state.values(), strict=True)
        )
        lines += [*c_text.wrapped(f"    {{{{{', '.join(kept)}}},"), "     {"]
        for sample in zip(z, r, u, strict=True):
            lines += c_text.wrapped(f"      {{{', '.join(map(initialiser, sample))}}},")
        lines.append("     }},")
    compare = "            wrong += differs(output.{member}, v->expected[{k}]);"
    words = controller.words | {
        "count": str(len(bursts)),
        "length": str(bursts.shape[1]),
        "tolerance": initialiser(1e-4 if controller.precision.suffix else EXACT),
        "bursts": "\n".join(lines),
        "compare": for_each(controller, first.controls, compare),
    }
    return {
        f"{controller.name}_{name}": template(name).substitute(words)
        for name in ("vectors.h", "replay.c")
    }


def _usage(controller: CController, proof: str) -> str:
    diagram, first, notes = controller.diagram, controller.diagram.first, []
    if not all(diagram.setpoints.closed):
        notes.append(
            "- **Dispatch.** A terminal cannot solve the grid's power flow, so it is told its\n"
            "  whole reference. Take that from one power flow, as in `pbcfmi check --json`.\n"
        )
    if not diagram.sensors.gives_each_state:
        notes.append(
            "- **Observer.** Its gains are for this step and for the first set-point. For another\n"
            "  step, export again.\n"
        )
    if diagram.is_switched and diagram.sensors.behind_an_esr:
        notes.append(
            "- **ESR.** It allows for the step across the ESR. That holds for samples that are\n"
            "  taken while the switch is off, midway between two pulses.\n"
        )
    if diagram.has_shifted_carriers:
        notes.append(
            "- **Carriers.** It takes the ripple out of its measurements. That holds for centred\n"
            "  pulses spread evenly over the period, sampled midway between two of the first.\n"
        )
    timing = "A new set-point takes longer than a step, since its reference is solved at once."
    if diagram.law.acts_on_errors:
        timing = "Every step takes about as long as any other."
    elif diagram.moves_reference:
        timing = "The first step is the longest, since it solves for the reference in full."

    def listed(names: Any) -> str:
        return ", ".join(f"`{member}`" for member in controller.members(names).values())

    title = "".join(f"\\{c}" if c in "<>[]*_`&#!|" else c for c in c_text.plain(controller.title))
    return template("usage.md").substitute(
        controller.words | {"title": title},
        step=show(controller.step, "s"),
        delay=diagram.delay,
        states=listed(controller.sensors),
        setpoints=listed(controller.setpoints),
        controls=listed(first.controls),
        timing=timing,
        notes="".join(notes),
        proof=proof.replace("<", "\\<"),
    )
