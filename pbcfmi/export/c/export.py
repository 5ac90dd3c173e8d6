"""`pbcfmi export --as c`: the files of each controller, written once they have been proved."""

import contextlib
import os
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from pbcfmi.bench.bench import Bench
from pbcfmi.bench.designing import prepare, with_designed_gains
from pbcfmi.bench.doubts import note_doubtful_models, sampling_warning, timer_warning
from pbcfmi.codegen import c_text
from pbcfmi.control.laws.pbc import Pbc
from pbcfmi.control.supervision import Supervision
from pbcfmi.core.errors import InputError, RunError, about, logger, recording_warnings, suggest
from pbcfmi.core.storage import check_sources, output_folder, write_together
from pbcfmi.design.reduction import as_a_filter
from pbcfmi.export.c.controller import CController
from pbcfmi.export.c.cost import Cost
from pbcfmi.export.c.files import EXACT, files, replay_files
from pbcfmi.export.c.integer.controller import IntegerController
from pbcfmi.export.c.integer.evidence import (
    check_the_bits,
    limit_cycle,
    moved_margins,
    samples_to_replay,
)
from pbcfmi.export.c.integer.files import IntegerCode
from pbcfmi.export.c.loop_test import (
    FloatingCode,
    LoopTest,
    distance_from,
    run_in_the_loop,
    sensitivity,
)
from pbcfmi.export.c.routines import Routines
from pbcfmi.export.c.usage import integer_usage, usage
from pbcfmi.export.inputs import computed_outputs_note, with_the_inputs_it_names
from pbcfmi.scenario.document import Given
from pbcfmi.simulation.wiring import structures

_BITS = {"q31": 32, "q15": 16}
ARITHMETICS = ("float64", "float32", *_BITS)
_FAR_IN_FIXED_POINT = 0.1


class ExportedC(NamedTuple):
    files: list[Path]
    proof: str
    """How far its run was from the Python slave's, and what a step costs, in words."""


def export_c(
    scenario: Given,
    out: str | os.PathLike[str],
    *,
    set: Mapping[str, Any] | None = None,
    exporter: str = "auto",
    float32: bool = False,
    fixed: bool = False,
    arithmetic: str | None = None,
    constant_settings: bool = False,
) -> ExportedC:
    """Write a scenario's controller as C, once that has run in the loop as the slave does.

    Args:
        scenario: A file, a bundled name, or a dict of the scenario's tables.
        out: A folder, or a .c or .h file after which the files and identifiers are named.
        set: Changes to the scenario, by dotted keys such as "controller.K_P".
        exporter: "auto", "builtin" or "openmodelica", for the plant's FMU.
        float32: The same as `arithmetic="float32"`.
        fixed: The same as `constant_settings`.
        arithmetic: "float64", which is the default, "float32", or for a linear controller in
            fixed point "q31" or "q15".
        constant_settings: Whether its settings are read at `init` only, for the shortest step.

    Returns:
        The `files` that were written, and the `proof` and the cost of a step in words.

    Examples:
        >>> [path.name for path in export_c("buck-load-step", "firmware").files[:2]]
        ['controller.h', 'controller.c']
    """
    arithmetic = _chosen(arithmetic, float32)
    path = Path(out)
    is_file = path.suffix.lower() in (".c", ".h") and not path.is_dir()
    folder, name = (path.parent, path.stem) if is_file else (path, "controller")
    with recording_warnings() as warnings:
        # The C has a start of its own.
        as_run = replace(prepare(scenario, set, exporter, with_fmu=True), starts_periodic=False)
        note_doubtful_models(as_run)
        for warning in filter(None, (sampling_warning(as_run), timer_warning(as_run))):
            logger.warning(warning)
        if arithmetic in _BITS:
            texts, proof = _in_fixed_point(as_run, name, _BITS[arithmetic], folder, warnings)
        else:
            precision = c_text.SINGLE if arithmetic == "float32" else c_text.DOUBLE
            options = precision, fixed or constant_settings
            texts, proof = _in_floating_point(as_run, name, *options, folder, warnings)
    check_sources(folder / name for name in texts)
    # They are renamed from the last to the first. So a kill leaves no new header beside an old
    # source, and a new source refuses an old header.
    write_together({folder / name: content.encode() for name, content in texts.items()})
    return ExportedC([folder / name for name in texts], proof)


def _chosen(arithmetic: str | None, float32: bool) -> str:
    if arithmetic not in (None, *ARITHMETICS):
        raise InputError(f"--arithmetic: unknown name. {suggest(str(arithmetic), ARITHMETICS)}")
    if float32 and arithmetic not in (None, "float32"):
        raise InputError(f"--float32 and --arithmetic {arithmetic} differ. Remove one.")
    return arithmetic or ("float32" if float32 else "float64")


def _in_floating_point(
    as_run: Bench,
    name: str,
    precision: c_text.Precision,
    has_constant_settings: bool,
    folder: Path,
    warnings: list[str],
) -> tuple[dict[str, str], str]:
    """Return the text of each file, and what was found in words."""
    named = with_the_inputs_it_names(as_run)
    bench = supervised(named, only_trips=False)
    with about(bench.document.label):
        in_c = controllers(bench, name, precision, has_constant_settings)
    output_folder(folder)
    codes = list(map(Routines, in_c))
    if precision.suffix:  # its rounding would flip counts, which says nothing of the C
        bench, named = _without_counts(bench), _without_counts(named)
    test = run_in_the_loop(bench, list(map(FloatingCode, codes)))
    verdict = _verdict(bench, test, bool(precision.suffix))
    _warn_of_its_supervisor(named, test)
    costs = list(map(Cost.of, codes))
    if not max(costs).fits:
        logger.warning(max(costs).warning(_cheaper_settings(bench, has_constant_settings)))
    if named.states_only:
        verdict += f" Take care: {computed_outputs_note(as_run)}"
    texts = dict[str, str]()
    for code, bursts, cost in zip(codes, test.bursts, costs, strict=True):
        texts |= files(code) | replay_files(code, bursts)
        texts[f"{code.c.name}.md"] = usage(code.c, verdict, str(cost), warnings)
    return texts, f"{verdict}\n{max(costs)}"


def _without_counts(bench: Bench) -> Bench:
    """Return it with sensors and a timer that do not round."""
    sensor = bench.sensor.model_copy(update={"counts": {}, "resolution": {}})
    return replace(
        bench, sensor=sensor, modulator=bench.modulator and replace(bench.modulator, counts=0)
    )


def least_cost(bench: Bench) -> Cost:
    """Return that of the longest step among its controllers, in float32 with constant settings."""
    return max(Cost.of(Routines(c)) for c in controllers(bench, "c", c_text.SINGLE, True))


def _cheaper_settings(bench: Bench, has_constant_settings: bool) -> Iterator[tuple[str, Cost]]:
    """Yield the changes that shorten a step and keep the loop stable, each with its cost."""
    flag = [] if has_constant_settings else ["add --constant-settings"]
    if flag:
        yield flag[0], least_cost(bench)
    for key, value in (("sampling", "explicit"), ("form", "linear")):
        if all(isinstance(law, Pbc) and getattr(law, key) != value for law in bench.laws):
            with contextlib.suppress(InputError):  # it has no linear form
                laws = [law.model_copy(update={key: value}) for law in bench.laws]
                variant = with_designed_gains(replace(bench, laws=laws))
                if not sampling_warning(variant):
                    yield (
                        " and ".join([f'set controller.{key} = "{value}"', *flag]),
                        least_cost(variant),
                    )


def _in_fixed_point(
    as_run: Bench, name: str, bits: int, folder: Path, warnings: list[str]
) -> tuple[dict[str, str], str]:
    """Return the text of each file, and what was found in words."""
    with about(as_run.document.label), about(f"--arithmetic q{bits - 1}"):
        if as_run.is_a_system:
            raise InputError("the converters of a system have no fixed-point form. Use float32.")
        if not (as_run.laws and as_run.structures[0].acts_on_errors):
            raise InputError(
                'only a linear controller has a fixed-point form. Set controller.form = "linear" '
                'for pbc, or controller.type = "linear".'
            )
        bench = supervised(as_run, only_trips=False)
        if not bench.is_reduced:
            with about("it has no fixed-point form, since", " "):
                bench = replace(bench, laws=[as_a_filter(bench.structures[0])])
        (c,) = controllers(bench, name, c_text.DOUBLE, has_constant_settings=True)
        code = IntegerCode(IntegerController(c, bits))
        texts = code.files
    output_folder(folder)
    margins = moved_margins(bench, code)
    test = run_in_the_loop(bench, [code])
    replay = code.replay(samples_to_replay(code, test.bursts[0]))
    check_the_bits(code, replay)
    _warn_of_a_trip(bench, test)
    signal, distance = max(test.distances.items(), key=lambda pair: pair[1])
    if distance > _FAR_IN_FIXED_POINT:
        logger.warning(
            "in fixed point, %s is up to %.2g of its range from the run in floating point. See "
            "that the sensors' ranges hold every measurement, or choose another arithmetic.",
            *(signal, distance),
        )
    findings = [
        f"With this C in the loop, the run's largest distance from the Python slave's is "
        f"{distance:.2g} of range, in {signal}.",
        "It matches its Python model bit for bit.",
        margins,
        limit_cycle(bench, code),
    ]
    page = integer_usage(code, "\n".join(findings), warnings)
    return texts | {f"{c.name}_replay.c": replay, f"{c.name}.md": page}, "\n".join(findings)


def _warn_of_a_trip(bench: Bench, test: LoopTest) -> None:
    if test.statuses["TRIPPED"] and not bench.incidents.failures:
        logger.warning("the controller trips in this scenario. `pbcfmi run` says when and why.")


def _warn_of_its_supervisor(bench: Bench, test: LoopTest) -> None:
    _warn_of_a_trip(bench, test)
    if not bench.supervision and (distance := distance_from(bench, test)) > 0.01:
        logger.warning(
            "the C starts from the measured state and bounds its integrator. This scenario's run "
            "does neither, so the two differ by up to %.2g of range. To have a run show what the C "
            "does, set controller.enable = true.",
            distance,
        )


def _verdict(bench: Bench, test: LoopTest, single: bool) -> str:
    name, distance = max(test.distances.items(), key=lambda pair: pair[1])
    verdict = (
        f"With this C in the loop, the run's largest distance from the Python slave's is "
        f"{distance:.2g} of range{f', in {name}' if distance else ''}."
    )
    if faults := sum(test.statuses[n] for n in ("NOT_CONVERGED", "BAD_SETPOINT", "BAD_CONFIG")):
        doubt = f"its status was not OK at {faults} samples. See what `pbcfmi check` says."
        if not single:
            raise RunError(f"the C was not written, since {doubt}")
    elif distance <= (bench.tolerance if single else EXACT):
        return verdict
    elif single:
        doubt = (
            f"in single precision it is {distance:.2g} of range from the Python slave, past the "
            f"tolerance of {bench.tolerance:g}. Lower the gains, or export it in float64."
        )
    elif bench.nominal.curve.slopes.any() and distance <= bench.tolerance:
        return f"{verdict} On a set-point's ramp the slave interpolates its reference; C solves it."
    elif distance <= 1000 * sensitivity(bench):
        doubt = "this loop makes as much of a change in the last digit, so the run proves no more."
    else:
        raise RunError(
            f"the C was not written, since {name} is {distance:.2g} of its range from the Python "
            f"slave's, where {EXACT:g} is allowed. {_likely_cause(bench)}"
        )
    logger.warning("%s", doubt)
    return f"{verdict} Take care: {doubt}"


def _likely_cause(bench: Bench) -> str:
    setpoints = bench.nominal.curve.values
    has_its_own_reference = type(bench.plant).reference.__module__.split(".")[0] != "pbcfmi"
    if has_its_own_reference and (setpoints != setpoints[0]).any():
        return (
            "After a change of set-point, the C takes the operating point of least loss, and the "
            "model's reference() may give another. Remove that method, or keep to one set-point."
        )
    return "The cause is not known. Please report it as a fault of pbcfmi, with the scenario."


def supervised(bench: Bench, only_trips: bool) -> Bench:
    """Return the scenario with a supervisor, which C has whether or not the scenario's run has."""
    return replace(bench, supervision=bench.supervision or Supervision(only_trips=only_trips))


def controllers(
    bench: Bench, name: str, precision: c_text.Precision, has_constant_settings: bool = False
) -> list[CController]:
    """Return one for each converter. Refuse what the C could not do as the Python slave does."""
    if not bench.laws:
        raise InputError(
            "only a built-in controller.type or a subclass of pbcfmi.Law can be written as C. "
            "A Python slave goes into an SSP file through PythonFMU: use --as ssp."
        )
    nominal = bench.nominal
    for key, values in zip(nominal.names, nominal.curve.values.T, strict=True):
        if key not in bench.plant.setpoints and (values != values[0]).any():
            raise InputError(
                f"controller.estimate.{key}: changes during the run, and in C the model is fixed. "
                "Remove that change, or let controller.estimator follow it."
            )
    in_c, title = [], bench.resolved["description"] or bench.document.name
    supervised_structures = structures(supervised(bench, only_trips=True))
    names = c_text.identifiers(
        f"{name}_{structure.first.converter.name}" for structure in supervised_structures
    )
    for structure, legal in zip(supervised_structures, names.values(), strict=True):
        with about("a controller in C finds its own reference", ", and "):
            if bench.has_model:
                structure.conditions(structure.first)
        whose = f" at {structure.first.converter.name}" * bool(structure.first.converter.name)
        about_it = f"The controller{whose} of: {title}"
        form = precision, max(1, structure.delay), has_constant_settings, bench.sensor.adcs
        in_c.append(CController(structure, structure.step, legal, about_it, *form))
    return in_c
