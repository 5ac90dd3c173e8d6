"""Reading a scenario, with the one build that this can need."""

import contextlib
import logging
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from pbcfmi.control.law import check_size
from pbcfmi.core.errors import InputError, RunError, about
from pbcfmi.core.nested import flatten
from pbcfmi.cosim.archive import Archive
from pbcfmi.plants.derived import Derived
from pbcfmi.plants.dissipation import squared_controls
from pbcfmi.plants.names import state_of_start
from pbcfmi.scenario import reader
from pbcfmi.scenario.bounds import narrowed
from pbcfmi.scenario.derived import derived_form
from pbcfmi.scenario.plant_fmu import PlantFmu, build_plant
from pbcfmi.scenario.scenario import Scenario
from pbcfmi.scenario.spec import PEAK
from pbcfmi.scenario.tables import BUNDLED, Document, Given, open_document

_log = logging.getLogger("pbcfmi")


class BeyondTheModelError(InputError):
    """A scenario is sound but for the `min` or `max` that the model gives a control."""

    scenario: Scenario
    reason: str


def read_scenario(
    given: Given | Document, overrides: Mapping[str, Any] | None = None, exporter: str = "auto"
) -> Scenario:
    """Read a scenario. A user's own model is built, since its FMU says part of what it means."""
    document = given if isinstance(given, Document) else open_document(given)
    document = document.changed(overrides) if overrides else document
    with about(document.label):
        outline = reader.read_outline(document)
        if outline.model:
            plant, built_in = outline.model, frozenset[str]()
            archive = _own_archive(outline, exporter)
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
    # Where the FMU notes how its states start, only a parameter `NAME_start` needs mapping.
    starts = {n: x for n, x in plant.starts.items() if state_of_start(x) or not archive.starts}
    origin = replace(origin, signals={**starts, **origin.signals})
    return outline._replace(model=plant, origin=origin), plant, fmu


def note_doubtful_models(scenario: Scenario) -> None:
    """Warn of a model that may not be what the user meant. A command calls this once."""
    _note_the_papers_power(scenario)
    if not scenario.setup:
        return
    loop, controls = scenario.setup.at(scenario.clock.start), scenario.plant.controls
    limits = np.array(list(controls.values()))
    for j in squared_controls(loop.model, loop.z_star, loop.u_star, limits):
        _log.warning(
            "the model has a loss in the square of %(u)s, so it was probably averaged wrongly. "
            "That happens when a voltage across an ESR is averaged first. Write the equations of "
            "the two circuits, and take %(u)s·f_on + (1 − %(u)s)·f_off.",
            {"u": list(controls)[j]},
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
