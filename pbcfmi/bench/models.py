"""The Python model of a plant that is given as a netlist, as Modelica or as an FMU."""

import hashlib
import json
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from pbcfmi.bench.circuit import Drawn, tangent_currents
from pbcfmi.bench.plant_fmu import Origin, PlantFmu
from pbcfmi.circuits.validity import Validity
from pbcfmi.control.laws.law import check_size
from pbcfmi.core.arrays import Matrix, Values, Vector
from pbcfmi.core.errors import InputError, about, logger, suggest
from pbcfmi.core.settings import flatten
from pbcfmi.core.storage import json_bytes, write_bytes
from pbcfmi.fmi.archive import EQUATIONS, Archive
from pbcfmi.modelica.cache import BUILTIN
from pbcfmi.modelica.derive import BRING_THE_GATE_OUT
from pbcfmi.modelica.source import Source, text_source
from pbcfmi.plants.derived import Derived
from pbcfmi.plants.model import Model
from pbcfmi.plants.plant import GATES_ON, Plant, defaults, state_of_start
from pbcfmi.scenario.parsing import Scenario
from pbcfmi.scenario.spec import PEAK


class Opaque(Plant):
    """A plant that is known only by its FMU, so that it has no reference and no certificate."""

    def __init__(
        self,
        archive: Archive,
        signals: Mapping[str, str],
        controls: Collection[str],
        gates: Collection[str] = (),
    ) -> None:
        """A modulator drives the `gates`, so they are no inputs of the scenario."""
        ours = {theirs: name for name, theirs in signals.items()}
        variables = {ours.get(v.name, v.name): v for v in archive.variables.values()}
        self.typed = {name: v for name, v in variables.items() if not v.is_real}
        entries = {
            n: (v.start_number if v.is_number else 0.0, v.unit) for n, v in variables.items()
        }
        signal = {name: v.causality for name, v in variables.items() if v.is_number}
        inputs = [name for name, causality in signal.items() if causality == "input"]
        self.outputs = {
            n: variables[n].unit for n, causality in signal.items() if causality == "output"
        }
        named = [name for name in signals if signal.get(name) == "local"]
        states = [ours.get(name, name) for name in archive.state_names()]
        inner = named if self.outputs else [*states, *named]
        self.outputs |= {name: variables[name].unit for name in inner}
        self.controls = {
            name: (variables[name].low, variables[name].high) for name in inputs if name in controls
        }
        self.inputs = {name: entries[name] for name in inputs if name not in (*controls, *gates)}
        # Calculated ones too, so that setting one is refused for what it is.
        self.parameters = {name: entry for name, entry in entries.items() if name not in inputs}
        self.setpoints = {name: (0.0, unit) for name, unit in self.outputs.items()}
        self.first_control = np.zeros(len(self.controls))

    def reference(self, p: Values, setpoint: Values) -> Vector:
        return np.empty(0)

    def _model(self, p: Values) -> Model:
        return _NoEquations(np.empty(0), self.first_control)


@dataclass(frozen=True)
class _NoEquations(Model):
    """It has no state. A law that acts on errors asks it only for the control to start from."""

    M: Vector
    first_control: Vector

    def f(self, z: Vector, u: Vector) -> Vector:
        return np.empty(0)

    def jacobians(self, z: Vector, u: Vector) -> tuple[Matrix, Matrix]:
        return np.empty((0, 0)), np.empty((0, len(u)))

    def control(self, z: Vector) -> Vector:
        return self.first_control


def opaque_plant(scenario: Scenario, origin: Origin, gates: Collection[str] = ()) -> Opaque:
    """Return the plant of an FMU whose equations are unknown.

    If a modulator drives its `gates`, the plant takes the controls of that modulator.
    """
    path, slave = origin.built.path, scenario.controller.slave
    with about("plant.fmu"):
        archive = Archive(path)
    with about("plant"):
        archive = archive.structured({origin.name_of(n): x for n, x in origin.values.items()})
    for name, theirs in origin.signals.items():
        if theirs not in archive.variables:
            remedy = suggest(theirs, archive.variables)
            raise InputError(f"plant.signals.{name}: the FMU has no '{theirs}'. {remedy}")
    if not gates:
        plant = Opaque(archive, origin.signals, slave.slave().outputs if slave else ())
        limits = scenario.plant.limits
        if scenario.controller.laws:
            limits = limits or _the_only_duty(archive, plant, scenario)
        return _with_controls(plant, limits)
    plant = Opaque(archive, origin.signals, (), [*gates, GATES_ON])
    plant.controls = scenario.plant.limits
    plant.first_control = np.mean(list(plant.controls.values()), axis=1)
    return plant


def is_bare(source: Path | Source, controls: Mapping[str, tuple[float, float]]) -> bool:
    """Return whether it is an FMU with no derived equations beside it, as a sweep's has."""
    return isinstance(source, Path) and not _beside(PlantFmu(source, ""), controls).is_file()


def _with_controls(plant: Opaque, limits: Mapping[str, tuple[float, float]]) -> Opaque:
    """Make these inputs controls. Each is first at its start value, or else in mid-range."""
    if unknown := [name for name in limits if name not in (*plant.inputs, *plant.controls)]:
        raise InputError(
            f"plant.controls.{unknown[0]}: the FMU has no such input. "
            f"{suggest(unknown[0], plant.inputs)}"
        )
    starts = {name: plant.inputs[name][0] for name in limits if name in plant.inputs}
    plant.inputs = {name: entry for name, entry in plant.inputs.items() if name not in limits}
    plant.controls = {**plant.controls, **limits}
    plant.first_control = np.array(
        [
            0.0 if name not in starts else starts[name] if a < starts[name] < b else (a + b) / 2
            for name, (a, b) in plant.controls.items()
        ]
    )
    return plant


def _the_only_duty(
    archive: Archive, plant: Opaque, scenario: Scenario
) -> dict[str, tuple[float, float]]:
    """Without plant.controls, the control is the one input that can be a duty cycle."""
    duties = [
        name
        for name, (start, unit) in plant.inputs.items()
        if unit in ("", "1")
        and 0 <= start <= 1
        and name not in (*plant.typed, *scenario.plant.values)
    ]
    if len(duties) != 1:
        example = next(iter(duties or plant.inputs), "u")
        raise InputError(
            "plant.controls: is missing. Name the input that the controller sets, with its limits, "
            f"as in {{ {example} = [0, 0.95] }}. Its inputs are: {', '.join(plant.inputs)}."
        )
    variable = archive.variables[scenario.plant.signals.get(duties[0], duties[0])]
    low, high = (
        x if np.isfinite(x) else usual for x, usual in ((variable.low, 0), (variable.high, 1))
    )
    logger.info(
        "%s is taken as the control, from %g to %g. To change that, set plant.controls.",
        *(duties[0], low, high),
    )
    return {duties[0]: (float(low), float(high))}


def derived_plant(scenario: Scenario, origin: Origin) -> tuple[Derived, Origin]:
    """Find the equations in the source. Also return the origin of the FMU that goes with them."""
    limits, top, archive = scenario.plant.limits, scenario.top, Archive(origin.built.path)
    if (
        scenario.controller.laws and not scenario.converters
    ):  # before the derivation, which is slow for a large model
        with about("controller", "."):
            check_size(len(archive.description.derivatives), len(limits))
    form = derived_form(origin.built, limits)
    # A parameter that the form does not name may have shaped it, so it goes into the source.
    named = {*form["parameters"], *form["starts"], *form["starts"].values(), *origin.built.built_in}
    parameters = {v.name for v in archive.variables.values() if v.causality == "parameter"}
    if others := parameters.intersection(origin.values) - named:
        origin = replace(origin, shaping=frozenset(others))
        form = derived_form(origin.built, limits)
    measured = [name for law in scenario.controller.laws for name in law.named_signals]
    limited = flatten((top.spec or {}).get(PEAK, {}))
    plant = Derived(form, limits, flatten(top.setpoint), [*measured, *limited])
    if form.get("averaging"):
        plant.watch_its_diodes(scenario.period)
        origin = _switched_or_averaged(scenario, origin, form)
    # Where the FMU notes how its states start, only a parameter `NAME_start` needs mapping.
    starts = {n: x for n, x in plant.starts.items() if state_of_start(x) or not archive.starts}
    return plant, replace(origin, signals={**starts, **origin.signals})


def _switched_or_averaged(scenario: Scenario, origin: Origin, form: Mapping[str, Any]) -> Origin:
    """A switched Modelica model runs as it is under PWM, and else gives way to its average."""
    averaging, switched = form["averaging"], origin.built
    if scenario.top.is_switched:
        if averaging["periods"]:
            raise InputError(
                "controller.modulation: the model has a carrier of its own, so PWM cannot drive "
                f"it. {BRING_THE_GATE_OUT}"
            )
        return origin
    origin = replace(origin, signals={**averaging["names"], **origin.signals})
    if switched.source:  # which a sweep's worker has not, since it is given the average
        source = text_source(averaging["name"], averaging["text"])
        origin = replace(origin, fmu=source, shaping=frozenset(), done=switched.built_in)
        # The form lies beside the FMU of the average, so that it travels with a sweep.
        if not (path := _beside(origin.built, scenario.plant.limits)).is_file():
            write_bytes(path, json_bytes(form))
    return origin


def averaged_circuit(scenario: Scenario, origin: Origin, drawn: Drawn) -> tuple[Derived, Origin]:
    """The origin names as `done` the stated values that the circuit's FMU does not take."""
    plant, origin = derived_plant(
        scenario, replace(origin, exporter=BUILTIN) if drawn.is_gated else origin
    )
    plant._diodes = Validity(drawn.circuit, list(plant.states))
    plant.take_as_parameters(drawn.moving_tangents)
    built_in = origin.built.built_in | drawn.unknown_to(plant)
    first = defaults({**plant.parameters, **plant.inputs, **plant.setpoints}) | drawn.circuit.stated
    return plant, replace(
        origin,
        done=built_in,
        values={**tangent_currents(drawn, plant, first), **origin.values},
        switched=drawn.gated_source(built_in) if drawn.is_gated else None,
    )


def derived_form(fmu: PlantFmu, controls: Mapping[str, tuple[float, float]]) -> dict[str, Any]:
    """Return the equations, which are derived once and then kept beside the FMU."""
    if not (path := _beside(fmu, controls)).is_file():
        if not fmu.source:
            raise InputError(
                "plant.controls: an FMU does not show its equations. "
                'Name plant.model too, or give plant.modelica, or set controller.type = "linear".'
            )
        from pbcfmi.modelica.derive.form import derive

        equations = Archive(fmu.path).read(EQUATIONS)
        with about("plant.modelica"):
            write_bytes(path, json_bytes(derive(fmu.source, controls, equations)))
    return json.loads(path.read_bytes())


def _beside(fmu: PlantFmu, controls: Mapping[str, tuple[float, float]]) -> Path:
    key = hashlib.sha256(repr(list(controls.items())).encode()).hexdigest()[:12]
    return fmu.path.with_name(f"{fmu.path.name}.{key}.json")
