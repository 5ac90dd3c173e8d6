"""The third stage: the gains and bandwidths that a scenario leaves to be designed."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pbcfmi.analysis.assessment import Assessment
from pbcfmi.analysis.periodic import Periodic
from pbcfmi.bench import light_load, systems
from pbcfmi.bench.bench import Bench
from pbcfmi.bench.building import build, switched
from pbcfmi.bench.reducing import in_its_form
from pbcfmi.bench.region import Frozen, grid
from pbcfmi.control.laws.law import ControlLaw
from pbcfmi.core.arrays import Values, Vector
from pbcfmi.core.errors import InputError, about, logger
from pbcfmi.core.settings import flatten
from pbcfmi.core.storage import remembered, sha256
from pbcfmi.design import bandwidths, compensator, gain_rule
from pbcfmi.loop import orbits
from pbcfmi.loop.flow import Flow
from pbcfmi.loop.period_map import averaged_loop
from pbcfmi.plants.plant import converters, signal_values
from pbcfmi.scenario.document import Document, Given, Table
from pbcfmi.scenario.parsing import parse


def prepare(
    given: Given | Document,
    overrides: Mapping[str, Any] | None = None,
    exporter: str = "auto",
    with_fmu: bool = False,
    is_for_another_master: bool = False,
) -> Bench:
    """Take a scenario through the first three stages.

    Another master cannot switch within a step, so for that a bundled plant stays averaged.
    """
    bench = build(parse(given, overrides), exporter, with_fmu)
    if not (is_for_another_master and bench.diode and not bench.modulator):
        return design(bench)
    if obstacle := next(_obstacles_at_the_setpoints(bench), None):
        logger.warning("the averaged plant is exported, though it does not hold: %s.", obstacle)
    with about(bench.document.label):
        return with_designed_gains(bench)


def design(bench: Bench) -> Bench:
    """Return the bench with all its gains. It is switched wherever averaging does not hold."""
    if bench.is_approximate:
        return replace(design(replace(bench, is_approximate=False)), is_approximate=True)
    is_designed = any(law.gains_to_design for law in bench.laws)
    holds_the_setpoints = any(s.has_estimator or s.acts_on_errors for s in bench.structures)
    obstacle = None
    if not bench.modulator and (bench.ranges or (is_designed and holds_the_setpoints)):
        obstacle = next(_obstacles_at_the_setpoints(bench), None)  # the design depends on this
    if not obstacle:
        bench = light_load.allowed_for(bench)
        if weak_points := list(light_load.weakest_points(bench)):
            bench = replace(bench, weak_points=weak_points)
        with about(bench.document.label):
            bench = with_designed_gains(bench)
        if bench.modulator or not (bench.laws and bench.diodes):
            return bench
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
    # A system settles away from its converters' set-points, so it is judged after its design.
    if bench.laws and bench.diodes and not bench.is_a_system:
        for point in [*bench.visited, *bench.region]:
            at = bench.operating_point(point)
            # The law may hold another point, as on its current limit.
            is_held = at and (point not in bench.visited or bench.diodes.blocks(point.actual, *at))
            if at and is_held and (obstacle := bench.diodes.obstacle(point.actual, *at)):
                yield obstacle


def with_designed_gains(bench: Bench) -> Bench:
    """Return the bench with all its gains, and with its law in the form that it asks for."""
    return _each_by_itself(bench) if bench.is_a_system else in_its_form(_with_all_gains(bench))


def _each_by_itself(bench: Bench) -> Bench:
    """Design each controller of a system on the equations of its own converter."""
    laws: list[ControlLaw] = []
    tables, gains = dict(bench.resolved["converter"]), dict(bench.designed)
    for k, converter in enumerate(bench.converters):
        with about(f"converter.{converter.name}", "."):
            alone = with_designed_gains(systems.alone(bench, k))
        laws += alone.laws
        tables[converter.name] = tables[converter.name] | {
            "controller": alone.resolved["controller"]
        }
        gains |= {converter.prefix + name: K for name, K in alone.designed.items()}
    resolved = bench.resolved | {"converter": tables}
    return replace(bench, laws=laws, resolved=resolved, designed=gains)


def _with_all_gains(bench: Bench) -> Bench:
    wanted = [law.gains_to_design for law in bench.laws]
    if not any(wanted):
        return bench
    if (law := bench.structures[0].passive) and law.droop:
        # The search rates how soon the voltage returns, which it never does under a droop.
        stiff = _with_all_gains(replace(bench, laws=[law.model_copy(update={"droop": 0.0})]))
        return replace(stiff, laws=[stiff.laws[0].model_copy(update={"droop": law.droop})])
    first, points = bench.structures[0], _design_points(bench)
    is_exact = bool(bench.ranges) or "modulator" in bench.resolved or first.acts_on_errors
    is_exact = is_exact or bool(bench.modulator and any(_obstacles_at_the_setpoints(bench)))
    as_they_run = [*bench.visited, *(bench.region or bench.weak_points)] if is_exact else []

    def searched() -> tuple[list[Table], bool]:
        """Return the values for each converter, and whether they fall short of the margins."""
        if first.acts_on_errors:
            return [_compensator(bench)], False
        loops, falls_short = [averaged_loop(bench.structures, *point) for point in points], False
        if first.passive and bandwidths.is_needed(first.passive):
            exact = [partial(_assessed, bench, point) for point in as_they_run]
            laws = [bandwidths.designed(first.passive, loops, exact)]
            falls_short = any(bandwidths.shortfall(assess(laws[0])) > 0.5 for assess in exact)
        else:
            laws = gain_rule.designed(loops[0])
        each = zip(laws, wanted, strict=True)
        return [{name: getattr(law, name) for name in names} for law, names in each], falls_short

    plant = bench.designed_for
    with about("controller"):
        # A user's Python may depend on anything, and so may a user's FMU.
        if plant._identity is None or not bench.has_model:
            chosen, falls_short = searched()
        else:
            timing = bench.delays[0], bench.clock.step, bench.states_only
            tables = plant._identity, plant.controls, plant.inputs, plant.setpoints
            is_switched = as_they_run and bench.modulator
            exactly = as_they_run, is_switched and (bench.modulator, sha256(bench.fmu.path))
            causes = tables, bench.laws, wanted, timing, points, exactly
            chosen, falls_short = remembered("designs", causes, searched)
    if falls_short:
        logger.warning(
            'no "auto" design was found that has 40° and 6 dB at every operating point. Measure '
            'the inductor\'s current in the middle of its pulse, or try controller.type = "linear".'
        )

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
    (name,), sensor = plant.setpoints, structure.sensors.names[structure.sensors.regulated[0]]
    points: list[tuple[Flow, Vector, Vector]] = []
    modulator = None if bench.why_not_periodic else bench.modulator
    for point in [*bench.visited, *bench.region]:
        if modulator:
            flow = bench.flow_at(point.actual)
            wanted, x = {sensor: point.nominal[name]}, flow.rig.first_state
            if orbit := orbits.regulated(flow, wanted, structure.first.u_star, x):
                points.append((flow, *orbit))
                if modulator.current and not (periodic := Periodic(flow, orbit)).is_stable:
                    cure = periodic.cure_by_a_ramp(wanted, lambda other: other.is_stable)
                    raise InputError(
                        f"no compensator is designed, since at u = {orbit.u[0]:.4g} A the current "
                        f"has a subharmonic oscillation, and {cure}. Leave some room."
                    )
        elif not bench.has_model:
            held, wanted = bench.held_flow(point), {sensor: point.nominal[name]}
            if orbit := orbits.regulated(
                held, wanted, structure.first.u_star, held.rig.first_state
            ):
                points.append((held, *orbit))
        elif at := bench.operating_point(point):
            loop = averaged_loop([structure], point.actual, point.nominal)
            y = signal_values(plant, loop.flow.measured, point.actual, *at)
            points.append((loop.flow, np.append(at[0], y), at[1]))
    if not points:
        raise InputError("no design is possible, since no steady state meets the set-point.")
    delay = structure.delay - (modulator.extra_delay if modulator else 0)
    return compensator.designed(points, sensor, bench.clock.step, delay)


def _design_points(bench: Bench) -> list[tuple[Values, Values]]:
    """Return the plant's values and the controller's, at each operating point that a design heeds.

    The plant is as the controller takes it to be, except for the inputs that an estimator follows.
    """
    corners = [bench.visited[0].moved(values) for values in grid(bench.ranges, 2)]
    first, *later = bench.visited + corners
    structure = bench.structures[0]
    if not (structure.passive and bandwidths.is_needed(structure.passive)):
        later = []
    followed = [*bench.actual.names, *bench.ranges] if structure.has_estimator else ()
    others = [
        ({**p.nominal, **{name: p.actual[name] for name in followed}}, p.nominal) for p in later
    ]
    return [(first.nominal, first.nominal), *others]
