"""The third stage: the gains and bandwidths that a scenario leaves to be designed."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from pbcfmi.bench.bench import Bench
from pbcfmi.bench.building import build, switched
from pbcfmi.control.laws.pbc import Pbc
from pbcfmi.core.arrays import Values
from pbcfmi.core.errors import InputError, about
from pbcfmi.core.settings import flatten
from pbcfmi.core.storage import remembered
from pbcfmi.design import bandwidths, gain_rule
from pbcfmi.loop.period_map import averaged_loop
from pbcfmi.plants.plant import converters
from pbcfmi.scenario.document import Document, Given, Table
from pbcfmi.scenario.parsing import parse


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


def with_designed_gains(bench: Bench) -> Bench:
    wanted = [law.gains_to_design if isinstance(law, Pbc) else [] for law in bench.laws]
    if not any(wanted):
        return bench
    first, points = bench.structures[0], _design_points(bench)

    def searched() -> list[Table]:
        loops = [averaged_loop(bench.structures, *point) for point in points]
        if first.passive and bandwidths.is_needed(first.passive):
            laws = [bandwidths.designed(first.passive, loops)]
        else:
            laws = gain_rule.designed(loops[0])
        return [
            {name: getattr(law, name) for name in names}
            for law, names in zip(laws, wanted, strict=True)
        ]

    plant = bench.designed_for
    with about("controller"):
        if plant._identity is None:  # a user's Python may depend on anything
            chosen = searched()
        else:
            timing = bench.delay, bench.clock.step, bench.states_only
            tables = plant._identity, plant.controls, plant.inputs, plant.setpoints
            chosen = remembered("designs", (tables, bench.laws, wanted, timing, points), searched)

    controller, gains = dict(bench.resolved["controller"]), dict[str, float]()
    for converter, values in zip(converters(bench.plant), chosen, strict=True):
        controller |= (
            {converter.name: controller[converter.name] | values} if converter.name else values
        )
        gains |= {converter.prefix + name: K for name, K in flatten(values).items()}
    laws = [law.model_copy(update=values) for law, values in zip(bench.laws, chosen, strict=True)]
    return replace(
        bench, laws=laws, resolved=bench.resolved | {"controller": controller}, designed=gains
    )


def _design_points(bench: Bench) -> list[tuple[Values, Values]]:
    """Return the plant's values and the controller's, at each operating point that a design heeds.

    The plant is as the controller takes it to be, except for the inputs that an estimator follows.
    """
    first, *later = dict.fromkeys(point for points in bench.points for point in points)
    structure = bench.structures[0]
    if not (structure.passive and bandwidths.is_needed(structure.passive)):
        later = []
    followed = bench.actual.names if structure.has_estimator else ()
    others = [
        ({**p.nominal, **{name: p.actual[name] for name in followed}}, p.nominal) for p in later
    ]
    return [(first.nominal, first.nominal), *others]
