"""The third stage: the gains and bandwidths that a scenario leaves to be designed."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pbcfmi.analysis.assessment import Assessment
from pbcfmi.bench.bench import Bench
from pbcfmi.bench.building import build, switched
from pbcfmi.bench.region import Frozen, grid
from pbcfmi.control.laws.law import ControlLaw
from pbcfmi.control.laws.pbc import AUTO
from pbcfmi.control.modulators.modulator import MID_ON
from pbcfmi.core.arrays import Values
from pbcfmi.core.errors import InputError, about
from pbcfmi.core.settings import flatten
from pbcfmi.core.storage import remembered, sha256
from pbcfmi.design import bandwidths, compensator, gain_rule
from pbcfmi.loop import orbits
from pbcfmi.loop.period_map import averaged_loop
from pbcfmi.plants.model import per_mass
from pbcfmi.plants.plant import converters, model_of, signal_values
from pbcfmi.scenario.document import Document, Given, Table
from pbcfmi.scenario.parsing import parse

_BELOW_THE_BOUNDARY = 0.8
"""`light_load` stays within discontinuous conduction, even if the inductance is 20 % higher."""


def prepare(
    given: Given | Document,
    overrides: Mapping[str, Any] | None = None,
    exporter: str = "auto",
    with_fmu: bool = False,
) -> Bench:
    """Take a scenario through the first three stages."""
    return design(build(parse(given, overrides), exporter, with_fmu))


def design(bench: Bench) -> Bench:
    """Return the bench with all its gains. It is switched wherever averaging does not hold."""
    obstacle = None if bench.modulator else next(_obstacles_at_the_setpoints(bench), None)
    if not obstacle:
        bench = _allowing_for_light_load(bench)
        with about(bench.document.label):
            bench = with_designed_gains(bench)
        if bench.modulator or not (bench.laws and bench.diodes):
            return bench
        # Without an integrator, the loop settles elsewhere than at its set-points.
        obstacles = (bench.assess(point).beyond_the_model for point in bench.visited)
        if not (obstacle := next(filter(None, obstacles), None)):
            return bench
    try:
        rebuilt = build(switched(bench.document, obstacle), bench.origin.exporter, with_fmu=False)
    except InputError as error:
        cause = str(error).removeprefix(f"{bench.document.label}: ")
        raise InputError(
            f"{bench.document.label}: the averaged model does not hold: {obstacle}. "
            f"Nor can it run switched: {cause}"
        ) from None
    return design(rebuilt)


def _obstacles_at_the_setpoints(bench: Bench) -> Iterator[str]:
    if bench.laws and bench.diodes:
        for point in [*bench.visited, *bench.region]:
            if (at := bench.operating_point(point)) and (
                obstacle := bench.diodes.obstacle(point.actual, *at)
            ):
                yield obstacle


def _allowing_for_light_load(bench: Bench) -> Bench:
    """An "auto" design that meets discontinuous conduction gets `light_load`, if it can."""
    if not (bench.modulator and bench.laws and (law := bench.structures[0].passive)):
        return bench
    is_unasked = law.light_load is None and bandwidths.is_needed(law) and law.voltage_loop
    if not (law.light_load == AUTO or is_unasked):
        return bench
    structure, boundaries, is_met = bench.structures[0], [], False
    for point in [*bench.visited, *bench.region]:
        if bench.diodes and (at := bench.operating_point(point)):
            model, (z, u) = model_of(bench.plant, point.actual), at
            rise = per_mass(model, model.jacobians(z, u)[1])[structure.switched_current, 0]
            boundaries.append(rise * bench.period * u[0] * (1 - u[0]) / 2)
            is_met |= bench.diodes.blocks(point.actual, z, u)
    stated = bench.resolved.get("modulator", {})
    modulator = (
        bench.modulator if "sample_at" in stated else replace(bench.modulator, sample_at=MID_ON)
    )
    if is_unasked and (not is_met or replace(structure, modulator=modulator).light_load_obstacle):
        return bench
    current = float(f"{_BELOW_THE_BOUNDARY * max(min(boundaries, default=0.0), 0.0):.3g}")
    scenario = parse(bench.document, {"controller.light_load": current})
    rebuilt = build(scenario, bench.origin.exporter, with_fmu=False)
    return replace(rebuilt, designed={"light_load": current})


def with_designed_gains(bench: Bench) -> Bench:
    wanted = [law.gains_to_design for law in bench.laws]
    if not any(wanted):
        return bench
    first, points = bench.structures[0], _design_points(bench)
    is_exact = bench.ranges or "modulator" in bench.resolved or first.acts_on_errors
    is_exact = is_exact or (bench.modulator and any(_obstacles_at_the_setpoints(bench)))
    as_they_run = [*bench.visited, *bench.region] if is_exact else []

    def searched() -> list[Table]:
        if first.acts_on_errors:
            return [_compensator(bench)]
        loops = [averaged_loop(bench.structures, *point) for point in points]
        if first.passive and bandwidths.is_needed(first.passive):
            exact = [partial(_assessed, bench, point) for point in as_they_run]
            laws = [bandwidths.designed(first.passive, loops, exact)]
        else:
            laws = gain_rule.designed(loops[0])
        return [
            {name: getattr(law, name) for name in names}
            for law, names in zip(laws, wanted, strict=True)
        ]

    plant = bench.designed_for
    with about("controller"):
        # A user's Python may depend on anything, and so may a user's FMU.
        if plant._identity is None or not bench.has_model:
            chosen = searched()
        else:
            timing = bench.delay, bench.clock.step, bench.states_only
            tables = plant._identity, plant.controls, plant.inputs, plant.setpoints
            is_switched = as_they_run and bench.modulator
            exactly = as_they_run, is_switched and (bench.modulator, sha256(bench.fmu.path))
            causes = tables, bench.laws, wanted, timing, points, exactly
            chosen = remembered("designs", causes, searched)

    controller, gains = dict(bench.resolved["controller"]), dict(bench.designed)
    for converter, values in zip(converters(bench.plant), chosen, strict=True):
        controller |= (
            {converter.name: controller[converter.name] | values} if converter.name else values
        )
        gains |= {converter.prefix + name: K for name, K in flatten(values).items()}
    laws = [law.model_copy(update=values) for law, values in zip(bench.laws, chosen, strict=True)]
    return replace(
        bench, laws=laws, resolved=bench.resolved | {"controller": controller}, designed=gains
    )


def _assessed(bench: Bench, point: Frozen, law: ControlLaw) -> Assessment:
    return bench.assess_anew(point, [law])


def _compensator(bench: Bench) -> Table:
    structure, plant = bench.structures[0], bench.designed_for
    if len(plant.setpoints) > 1:
        raise InputError("linear is designed for one set-point only. Give its coefficients.")
    (sensor,), (name,), points = structure.sensors.names, plant.setpoints, []
    modulator = None if bench.why_not_periodic else bench.modulator
    for point in [*bench.visited, *bench.region]:
        if modulator:
            flow = bench.flow_at(point.actual)
            wanted, x = {sensor: point.nominal[name]}, flow.rig.first_state
            if orbit := orbits.regulated(flow, wanted, structure.first.u_star, x):
                points.append((flow, *orbit))
        elif at := bench.operating_point(point):
            loop = averaged_loop([structure], point.actual, point.nominal)
            y = signal_values(plant, loop.flow.measured, point.actual, *at)
            points.append((loop.flow, np.append(at[0], y), at[1]))
    if not points:
        raise InputError("no design is possible, since no steady state meets the set-point.")
    delay = bench.delay - (modulator.extra_delay if modulator else 0)
    return compensator.designed(points, sensor, bench.clock.step, delay)


def _design_points(bench: Bench) -> list[tuple[Values, Values]]:
    """Return the plant's values and the controller's, at each operating point that a design heeds.

    The plant is as the controller takes it to be, except for the inputs that an estimator follows.
    """
    corners = [bench.visited[0].moved(values) for values in grid(bench.ranges, 2)]
    first, *later = [*bench.visited, *corners]
    structure = bench.structures[0]
    if not (structure.passive and bandwidths.is_needed(structure.passive)):
        later = []
    followed = [*bench.actual.names, *bench.ranges] if structure.has_estimator else ()
    others = [
        ({**p.nominal, **{name: p.actual[name] for name in followed}}, p.nominal) for p in later
    ]
    return [(first.nominal, first.nominal), *others]
