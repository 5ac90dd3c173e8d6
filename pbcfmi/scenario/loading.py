"""Reading a scenario, with the one build that this can need."""

import contextlib
import logging
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from pbcfmi.analysis.closed_loop import ClosedLoop
from pbcfmi.compiler.cache import BUILTIN
from pbcfmi.compiler.derive import BRING_THE_GATE_OUT
from pbcfmi.compiler.source import text_source
from pbcfmi.control.law import check_size
from pbcfmi.core.errors import InputError, RunError, about
from pbcfmi.core.nested import flatten
from pbcfmi.core.units import show
from pbcfmi.cosim.archive import Archive
from pbcfmi.plants.derived import Derived
from pbcfmi.plants.dissipation import squared_controls
from pbcfmi.plants.model import whitening
from pbcfmi.plants.names import state_of_start
from pbcfmi.plants.plant import Plant, defaults
from pbcfmi.scenario import reader
from pbcfmi.scenario.bounds import narrowed
from pbcfmi.scenario.derived import derived_form, keep_form
from pbcfmi.scenario.intervals import beyond_the_circuits_model
from pbcfmi.scenario.plant_fmu import PlantFmu, build_plant
from pbcfmi.scenario.plant_table import Origin
from pbcfmi.scenario.scenario import Scenario
from pbcfmi.scenario.spec import PEAK
from pbcfmi.scenario.tables import BUNDLED, Document, Given, open_document
from pbcfmi.scenario.tangents import tangent_currents

_log = logging.getLogger("pbcfmi")


class BeyondTheModelError(InputError):
    """A scenario is sound but for the `min` or `max` that the model gives a control."""

    scenario: Scenario
    reason: str


class BeyondTheAverageError(InputError):
    """A scenario is sound, but its circuit can only run switched."""

    obstacle: str


def read_scenario(
    given: Given | Document, overrides: Mapping[str, Any] | None = None, exporter: str = "auto"
) -> Scenario:
    """Read a scenario. A user's own model is built, since its FMU says part of what it means."""
    document = given if isinstance(given, Document) else open_document(given)
    scenario = _read(document.changed(overrides) if overrides else document, exporter)
    with about(document.label):
        beyond = None if scenario.pwm else next(beyond_the_circuits_model(scenario), None)
    if not beyond:
        return scenario
    error = BeyondTheAverageError(
        f"{document.label}: from t = {beyond[0]:g} s the averaged model does not hold: "
        f"{beyond[1]}. Change the circuit or its load, or set "
        'controller.modulation = "pwm" to run it switched.'
    )
    error.obstacle = beyond[1]
    raise error


def _read(document: Document, exporter: str) -> Scenario:
    with about(document.label):
        outline = reader.read_outline(document)
        if outline.model:
            plant, built_in = outline.model, frozenset[str]()
            archive = _own_archive(outline, exporter)
        elif outline.limits and outline.origin.drawn:
            outline, plant, built_in = _averaged_circuit(outline, exporter)
            archive = None
        elif outline.limits:
            outline, plant, fmu = _derived(outline, exporter)
            built_in, archive = fmu.built_in, Archive(fmu.path)
        else:
            fmu = build_plant(outline.origin, exporter)
            with about("plant.fmu"):
                archive = Archive(fmu.path)
            return reader.complete(outline, reader.opaque_plant(outline, archive))
        stated = plant.controls
        narrower = narrowed(stated, outline.origin, archive) if archive else None
        if not (narrower and narrower.limits):
            return reader.complete(outline, plant, built_in)
        try:
            plant.controls = {**stated, **narrower.limits}
            scenario = reader.complete(outline, plant, built_in)
        except InputError as error:
            plant.controls, cause = stated, str(error)
            scenario = reader.complete(outline, plant, built_in)
        else:
            _log.warning("%s, so the controller keeps to that.", narrower.words)
            return scenario
    refusal = BeyondTheModelError(f"{document.label}: {narrower.words}. With that, {cause}")
    refusal.scenario, refusal.reason = scenario, narrower.words
    raise refusal


def _own_archive(outline: reader.Outline, exporter: str) -> Archive | None:
    """Return None for a bundled plant, and for an FMU whose fault a run will report."""
    source = outline.origin.fmu
    if isinstance(source, Path) or source.is_own:
        with contextlib.suppress(InputError, RunError):
            return Archive(build_plant(outline.origin, exporter).path)
    return None


def _derived(outline: reader.Outline, exporter: str) -> tuple[reader.Outline, Derived, PlantFmu]:
    origin = outline.origin
    fmu = build_plant(origin, exporter)
    archive = Archive(fmu.path)
    if outline.controller.laws:  # before the derivation, which is slow for a large model
        with about("controller", "."):
            check_size(len(archive.description.derivatives), len(outline.limits))
    form = derived_form(fmu, outline.limits)
    # A parameter that the form does not name may have shaped it, so it goes into the source.
    named = {*form["parameters"], *form["starts"], *form["starts"].values(), *fmu.built_in}
    parameters = {v.name for v in archive.variables.values() if v.causality == "parameter"}
    if others := parameters.intersection(origin.values) - named:
        origin = replace(origin, shaping=frozenset(others))
        fmu = build_plant(origin, exporter)
        form = derived_form(fmu, outline.limits)
    measured = [name for law in outline.controller.laws for name in law.sensors or ()]
    limited = flatten((outline.top.spec or {}).get(PEAK, {}))
    plant = Derived(form, outline.limits, flatten(outline.top.setpoint), [*measured, *limited])
    if form.get("averaging"):
        plant.watch_its_diodes(outline.clock.step)
        origin, fmu = _switched_or_averaged(outline._replace(origin=origin), fmu, form, exporter)
    # Where the FMU notes how its states start, only a parameter `NAME_start` needs mapping.
    starts = {n: x for n, x in plant.starts.items() if state_of_start(x) or not archive.starts}
    origin = replace(origin, signals={**starts, **origin.signals})
    return outline._replace(model=plant, origin=origin), plant, fmu


def _switched_or_averaged(
    outline: reader.Outline, fmu: PlantFmu, form: Mapping[str, Any], exporter: str
) -> tuple[Origin, PlantFmu]:
    """A switched Modelica model runs as it is under PWM, and else gives way to its average."""
    origin, own = outline.origin, form["averaging"]
    if outline.controller.choice.modulation == "pwm":
        if own["periods"]:
            raise InputError(
                "controller.modulation: the model has a carrier of its own, so PWM cannot drive "
                f"it. {BRING_THE_GATE_OUT}"
            )
        return origin, fmu
    origin = replace(origin, signals={**own["names"], **origin.signals})
    if fmu.source:  # which a sweep's worker has not, since it is given the average
        source = text_source(own["name"], own["text"])
        origin = replace(origin, fmu=source, shaping=frozenset(), done=fmu.built_in)
        keep_form(fmu := build_plant(origin, exporter), outline.limits, form)
    return origin, fmu


def _averaged_circuit(
    outline: reader.Outline, exporter: str
) -> tuple[reader.Outline, Derived, frozenset[str]]:
    """Derive a circuit's plant. Also name the stated values that its FMU does not take."""
    from pbcfmi.circuits.validity import Validity

    drawn = outline.origin.drawn
    assert drawn
    outline, plant, fmu = _derived(outline, BUILTIN if drawn.is_gated else exporter)
    plant._validity = Validity(drawn.circuit, list(plant.states))
    plant.take_as_parameters(drawn.moving_tangents)
    built_in = fmu.built_in | drawn.unknown_to(plant)
    first = defaults({**plant.parameters, **plant.inputs, **plant.setpoints}) | drawn.circuit.stated
    origin = replace(
        outline.origin,
        done=built_in,
        values={**tangent_currents(drawn, plant, first), **outline.origin.values},
        switched=drawn.gated_source(built_in) if drawn.is_gated else None,
    )
    return outline._replace(origin=origin), plant, built_in


def note_doubtful_models(scenario: Scenario) -> None:
    """Warn of a model that may not be what the user meant. A command calls this once."""
    if drawn := scenario.origin.drawn:
        _log.info("%s: %s", drawn.circuit.file, " ".join(drawn.circuit.remarks))
        for warning in drawn.warnings():
            _log.warning("%s", warning)
    _note_the_papers_power(scenario)
    if not scenario.setup:
        return
    loop, controls = scenario.setup.at(scenario.clock.start), scenario.plant.controls
    if isinstance(scenario.plant, Derived) and len(controls) > len(scenario.plant.setpoints):
        _note_unequal_phases(scenario.designed_for, loop)
    limits = np.array(list(controls.values()))
    for j in squared_controls(loop.model, loop.z_star, loop.u_star, limits):
        _log.warning(
            "the model has a loss in the square of %(u)s, so it was probably averaged wrongly. "
            "That happens when a voltage across an ESR is averaged first. Write the equations of "
            "the two circuits, and take %(u)s·f_on + (1 − %(u)s)·f_off.",
            {"u": list(controls)[j]},
        )


def _note_unequal_phases(plant: Plant, loop: ClosedLoop) -> None:
    """Warn if the operating point, which has the least loss, gives the phases unequal currents."""
    g, names = loop.model.jacobians(loop.z_star, loop.u_star)[1], list(plant.states)
    driven = np.abs(whitening(loop.model) @ g).argmax(axis=0)
    currents = {names[k]: loop.z_star[k] for k in driven if plant.states[names[k]] == "A"}
    sizes = np.abs(list(currents.values()))
    if len(currents) == len(driven) and np.ptp(sizes) > 0.02 * sizes.max() + 1e-6:
        _log.warning(
            "the phases carry unequal currents, since that has the least loss: %s. To share "
            "otherwise, give a set-point to each of these currents but one.",
            ", ".join(f"{name} = {show(current, 'A', 3)}" for name, current in currents.items()),
        )


def _note_the_papers_power(scenario: Scenario) -> None:
    table = scenario.resolved["plant"]
    is_bundled = scenario.document.label in BUNDLED and not Path(scenario.document.label).exists()
    if (
        table.get("model") in ("vsc_hvdc", "dc_grid")
        and "three_phase" not in table
        and not is_bundled
    ):
        _log.warning(
            "as in the paper, this VSC's AC power is 3/2 of its DC power. Set plant.three_phase = "
            "true for a physical one, or false to keep the paper's without this note."
        )
