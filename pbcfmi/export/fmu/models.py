"""A controller and a schedule of events, each as the C of an FMU."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from string import Template
from typing import Any

import numpy as np

from pbcfmi.bench.bench import Bench
from pbcfmi.codegen import native
from pbcfmi.codegen.c_text import DOUBLE
from pbcfmi.control.blocks.supervisor import STATUSES
from pbcfmi.core import limits
from pbcfmi.core.arrays import Matrix
from pbcfmi.core.errors import InputError
from pbcfmi.core.timing import Clock, Curve
from pbcfmi.export.c.controller import PROTECTION, CController
from pbcfmi.export.c.files import array_interface, files
from pbcfmi.export.c.routines import Routines
from pbcfmi.modelica.builtin.discrete import Discrete, Variable
from pbcfmi.plants.plant import signal_values
from pbcfmi.scenario.schema import SensorTable

_ABOVE_ZERO = {"min": 1e-30}
_MANUAL = (
    "At the start of a step in which a sample is due, it reads its inputs. Its outputs after the "
    "step are that sample's controls. The communication step must be sample_time, or divide it.",
    "Set importer_delay to the samples by which your tool makes the plant wait for them. The law "
    "allows for the larger of that and delay, and the FMU adds what is missing. With too small a "
    "value, a stiff loop swings between its limits.",
    [
        ("Tool", "importer_delay"),
        ("pbcfmi's Master in its default order, and any master that hands on each output before "
         "the next FMU steps (Gauss-Seidel)", 0),
        ("pbcfmi's Master in Jacobi order, FMPy's SSP, ecos and libcosim", 1),
        ("A block diagram with a continuous plant, as in Simulink, PLECS or Dymola, where a "
         "Co-Simulation FMU's outputs appear at the end of its step (not tried)", 1),
        ("Any tool, with a communication step much shorter than sample_time", 0),
    ],
    "To find out for another tool, step a _ref input at a sample, with delay and importer_delay at "
    "0. The number of samples until the plant's input moves is the value.",
)  # fmt: skip


def controller_model(
    bench: Bench,
    controller: CController,
    number: int,
    in_system: bool = False,
    rename: Callable[[str], str] = str,
) -> Discrete:
    """Return the FMU of the converter `number`. It has the scenario's sensors only `in_system`."""
    law = replace(controller, name=f"{controller.name}_law", longest_delay=limits.DELAY_SAMPLES)
    variables = [replace(v, name=rename(v.name)) for v in _signals(bench, law)]
    variables += _timing(law, importer_delay=int(in_system))
    lines = []
    for variable, targets in _gains(law):
        variables.append(replace(variable, name=rename(variable.name)))
        places = "".join(f"law->config.{target} = " for target in targets)
        lines.append(f"    {places}r[{len(variables)}];")
    switching = [replace(v, name=rename(v.name)) for v in _switching(bench, law)]
    variables = _with_distinct_names(variables + switching)
    model = template("controller_model.c").substitute(
        law.words,
        arrays=array_interface(law),
        sensor=_sensor(bench.sensor if in_system else SensorTable(), law, number),
        skips_zeros=int(in_system),
        gains="\n".join(lines),
        enable=len(variables) - 1 if switching else 0,
    )
    step = template("controller_step.c").template
    sources = files(Routines(law))
    return Discrete(
        controller.name,
        law.title,
        experiment(replace(bench.clock, step=law.step)),
        variables,
        model,
        step,
        sources,
        _MANUAL,
    )


def _with_distinct_names(variables: list[Variable]) -> list[Variable]:
    """The plant's signals come first and keep their names. Ours give way, as controller_status."""
    taken, distinct = {"time"}, []
    for variable in variables:
        name = variable.name
        if name in taken and variable.kind in ("input", "output"):
            raise InputError(
                f"two signals of the controller would be named {name}. Rename one in the model."
            )
        while name in taken:
            name = f"controller_{name}"
        taken.add(name)
        distinct.append(replace(variable, name=name))
    return distinct


def _signals(bench: Bench, law: CController) -> Iterator[Variable]:
    """They come in the order of the template's value references."""
    first, plant = law.structure.first, bench.plant
    at_first = bench.actual.at(bench.clock.start), bench.start, bench.start_control
    measurements = signal_values(plant, law.sensors, *at_first)
    for (name, unit), start in zip(law.sensors.items(), measurements, strict=True):
        yield Variable(name, "input", start, unit, "measured")
    for (name, unit), start in zip(law.setpoints.items(), law.blocks.r, strict=False):
        yield Variable(f"{name}_ref", "input", start, unit, "set-point")
    for name, start in zip(first.controls, first.u_star, strict=True):
        yield Variable(name, "output", start, "", "from {:g} to {:g}".format(*plant.controls[name]))
    faults = "; ".join(f"{k}: {meaning}" for k, meaning in enumerate(STATUSES.values()))
    yield Variable("status", "local", description=faults, type="Integer")


def enable_name(law: CController) -> str:
    return f"{law.structure.first.converter.prefix}enable"


def _switching(bench: Bench, law: CController) -> Iterator[Variable]:
    """Only a supervised scenario has these, so that another's structure has no input left open."""
    if bench.supervision:
        is_enabled = law.structure.law.enable is not False
        prefix = law.structure.first.converter.prefix
        meaning = "false switches the gates off, and true after that clears a trip"
        yield Variable(enable_name(law), "input", is_enabled, "", meaning, "Boolean")
        meaning = "false while all gates must be off; it does not wait for the delay"
        yield Variable(f"{prefix}gates_on", "output", is_enabled, "", meaning, "Boolean")


def _timing(law: CController, importer_delay: int) -> Iterator[Variable]:
    yield Variable("sample_time", "parameter", law.step, "s", bounds=_ABOVE_ZERO)
    counts = {
        "delay": (law.structure.delay, "samples from a measurement until its control acts, in all"),
        "importer_delay": (importer_delay, "how many of those the importing tool adds"),
    }
    for name, (start, meaning) in counts.items():
        bounds = {"min": 0, "max": limits.DELAY_SAMPLES}
        yield Variable(name, "parameter", start, "", meaning, "Integer", bounds)


def _gains(law: CController) -> Iterator[tuple[Variable, list[str]]]:
    """Yield each tunable parameter, with the members of the C's config that it sets."""
    first, members = law.structure.first, law.members(list(law.settings))
    per_signal = {
        "limit": dict.fromkeys(first.states, "A"),
        "ramp": {name: f"{unit}/s" for name, unit in law.setpoints.items()},
    }
    if isinstance(law.structure.bandwidths, np.ndarray):
        per_signal["estimator"] = dict.fromkeys(law.structure.sensing.source_names, "Hz")
    for name, (value, gain) in law.settings.items():
        member, unit = members[name], "" if "[y]" in gain.unit else gain.unit
        bounds = {} if gain.least is None else {"min": gain.least}
        like = Variable(gain.key or name, "tunable", 0.0, unit, gain.meaning, bounds=bounds)
        if name in per_signal:
            for k, (signal, unit) in enumerate(per_signal[name].items()):
                label = f"{name}.{signal.removeprefix(first.converter.prefix)}"
                if value[k]:  # the code has no part for one that is off
                    yield replace(like, name=label, start=value[k], unit=unit), [f"{member}[{k}]"]
        elif gain.is_symmetric:
            yield from _symmetric_entries(like, value)
        elif name not in ("low", "high", *PROTECTION):
            for index, start in np.ndenumerate(value):
                label = "_".join([like.name, *(str(k + 1) for k in index)])
                place = member + "".join(f"[{k}]" for k in index)
                yield replace(like, name=label, start=float(start)), [place]


def _symmetric_entries(like: Variable, K: Matrix) -> Iterator[tuple[Variable, list[str]]]:
    """A multiple of the identity is one parameter. Any other matrix has one for each pair."""
    name = like.name
    if np.array_equal(K, K[0, 0] * np.eye(len(K))):
        yield replace(like, start=K[0, 0]), [f"{name}[{k}][{k}]" for k in range(len(K))]
        return
    for i, j in zip(*np.triu_indices(len(K)), strict=True):
        entry = replace(like, name=f"{name}_{i + 1}_{j + 1}", start=K[i, j])
        places = sorted({f"{name}[{i}][{j}]", f"{name}[{j}][{i}]"})
        yield entry if i == j else replace(entry, bounds={}), places


def _sensor(sensor: SensorTable, law: CController, number: int) -> str:
    seeded: Any = np.random.PCG64([sensor.seed, number]).state["state"]
    halves = {key: f"{{{x >> 64:#x}u, {x % 2**64:#x}u}}" for key, x in seeded.items()}
    return template("sensor.c").substitute(
        errors=DOUBLE.initialiser(list(map(sensor.errors_of, law.sensors))),
        state=halves["state"],
        increment=halves["inc"],
    )


def events_model(
    outputs: Sequence[Variable], curve: Curve, leads: Sequence[float], clock: Clock
) -> Discrete:
    """Return a column of `curve` for each output, taken at the share `leads` of the coming step."""

    def table(rows: np.ndarray) -> str:
        return "{\n" + "".join(f"    {DOUBLE.initialiser(row)},\n" for row in rows) + "}"

    model = template("events_model.c").substitute(
        knots=len(curve.times),
        times=table(curve.times),
        values=table(curve.values),
        slopes=table(curve.slopes) if curve.slopes.any() else "{{0}}",
        leads=DOUBLE.initialiser(leads),
    )
    about = "The scenario's inputs and set-points. After a step, it gives those for the next one."
    return Discrete(
        "events", about, experiment(clock), outputs, model, template("events_step.c").template
    )


def template(name: str) -> Template:
    return native.template(__package__, f"templates/{name}")


def experiment(clock: Clock) -> tuple[float, float, float]:
    return clock.start, clock.stop, clock.step
