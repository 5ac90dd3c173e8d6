"""From the tables [converter.NAME] to a system, in which each converter has its own model."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

from pbcfmi.bench.bench import Bench
from pbcfmi.control.modulators.modulator import Modulator
from pbcfmi.core.arrays import Values
from pbcfmi.core.errors import InputError, Mistakes, about, suggest
from pbcfmi.core.limits import DELAY_SAMPLES
from pbcfmi.core.settings import flatten, pairs_by_name
from pbcfmi.core.units import show, to_si
from pbcfmi.plants.part import Part
from pbcfmi.plants.plant import Converter, Plant
from pbcfmi.plants.system import System, acting_on, common_operating_point
from pbcfmi.scenario.converter_tables import Declared
from pbcfmi.scenario.document import Table
from pbcfmi.scenario.quantities import Quantities, units_of


def in_the_plants_order(plant: Plant, declared: Sequence[Declared]) -> list[Declared]:
    """Return the converters in the order of their controls. Each control must have just one."""
    owners: dict[str, Declared] = {}
    for converter in declared:
        key = f"converter.{converter.name}.controls"
        for name in _named(converter.table.controls, plant.controls, key):
            if (other := owners.setdefault(name, converter)) is not converter:
                raise InputError(
                    f"{key}: {name} is also a control of {other.name}. Leave it to one of them."
                )
    if unclaimed := [name for name in plant.controls if name not in owners]:
        raise InputError(
            f"converter: none of them sets the control {unclaimed[0]}. Add it to the controls of "
            "one, or remove it from plant.controls."
        )
    names = [owners[name].name for name in plant.controls]
    if names != sorted(names, key=names.index):
        raise InputError(
            "plant.controls: the controls of one converter must stand together. Reorder them."
        )
    return sorted(declared, key=lambda converter: names.index(converter.name))


def system_of(
    plant: Plant, declared: Sequence[Declared], values: Values, estimated: Values, step: float
) -> System:
    """Return the plant with its converters, each of which samples at a multiple of `step`.

    `values` are the first estimates and set-points, and `estimated` is [controller.estimate].
    """
    system, acting, mistakes = System(plant), acting_on(plant, values), Mistakes()
    point, parts = common_operating_point(plant, values), []
    for converter in declared:
        with mistakes, about(f"converter.{converter.name}", "."):
            own, neighbours = _signals(plant, converter, acting)
            _check_shared_setpoints(plant, converter, values)
            estimates = {name: estimated[name] for name in neighbours if name in estimated}
            estimates |= _own_estimates(plant, converter, neighbours)
            if missing := [name for name in neighbours if name not in estimates]:
                if not point:
                    raise InputError(
                        f"controller.estimate.{missing[0]}: is missing. The set-points together "
                        "fix no single operating point, as when two converters hold one bus. "
                        f"Give an estimate of {' and '.join(missing)}."
                    )
                estimates |= {name: float(point[name]) for name in missing}
            first = {name: estimates[name] for name in neighbours}
            part = Part(system, own, first, flatten(converter.table.setpoint))
            if point:  # fed by a constant current, it may have absurd solutions too
                part._near = [point[name] for name in (*part.states, *part.controls)]
            states = [k for k, name in enumerate(plant.states) if name in own]
            controls = [j for j, name in enumerate(plant.controls) if name in own]
            every = round(converter.step / step)
            parts.append(Converter(converter.name, states, controls, every, part, estimates))
    mistakes.report()
    system._converters = parts
    return system


def alone(system: Bench, number: int) -> Bench:
    """Return one converter of a system, with its neighbours held at its estimates of them."""
    converter = system.converters[number]
    assert converter.plant
    of_the_plant = system.actual.at(system.clock.start)
    neighbours = {name: x for name, x in converter.estimates.items() if name not in of_the_plant}
    controller = system.resolved["converter"][converter.name]["controller"]
    return replace(
        system,
        resolved=system.resolved | {"controller": controller},
        clock=replace(system.clock, step=system.clock.lasting(converter.every)),
        plant=converter.plant,
        designed_for=converter.plant,
        actual=system.actual.holding(neighbours),
        nominal=system.nominal.holding(converter.estimates),
        laws=[system.laws[number]],
        delays=[system.delays[number]],
        designed={},
        like=(),
    )


def delay_of(converter: Declared) -> int:
    """Return the time from a sample until its control acts, in the converter's own steps."""
    delay = converter.controller.choice.delay
    if not isinstance(delay, str):
        return delay
    steps = Modulator((), ready_after=to_si(delay, "s")).periods_to_wait(0.0, converter.step)
    if steps > DELAY_SAMPLES:
        raise InputError(
            f"converter.{converter.name}.controller.delay: is more than {DELAY_SAMPLES} steps. "
            "Shorten it."
        )
    return steps


def spelled_out(converter: Declared, setpoints: Values) -> Table:
    """Return its table with every default filled in."""
    table, controller = converter.table, converter.controller
    return table.model_dump() | {
        "step": converter.step,
        "setpoint": {name: setpoints[name] for name in flatten(table.setpoint)},
        "controller": controller.choice.model_dump() | controller.settings,
    }


def _named(names: Sequence[str], known: Collection[str], key: str) -> list[str]:
    """An array's name stands for all of its elements."""
    expanded = []
    for name in names:
        if not (elements := [n for n in known if name in (n, n.partition("[")[0])]):
            raise InputError(
                f"{key}: the plant has no '{name}' among those. {suggest(name, known)}"
            )
        expanded += elements
    if not expanded:
        raise InputError(f"{key}: is empty. {suggest('', known)}")
    return expanded


def _signals(
    plant: Plant, converter: Declared, acting: Mapping[str, list[str]]
) -> tuple[list[str], list[str]]:
    """Name its own states, controls and outputs, and the others that act on those."""
    table, law = converter.table, converter.law
    states = _named(table.states, plant.states, "states")
    controls = _named(table.controls, plant.controls, "controls")
    read = [*flatten(table.setpoint), *law.named_signals, *pairs_by_name(law.lockout)]
    outputs = [name for name in plant.outputs if name in read]
    own = [*states, *controls, *outputs]
    for name in flatten(table.setpoint):
        if name not in own:
            raise InputError(f"setpoint.{name}: is not among its states. Add it to those.")
    for name in controls:
        if not any(name in acting[state] for state in states):
            driven = [state for state in plant.states if name in acting[state]]
            raise InputError(
                f"states: the control {name} acts on none of them. Add {' or '.join(driven)}."
            )
    if measured := [name for name in read if name in plant.controls]:
        raise InputError(
            f"controller.sensors: {measured[0]} is a control, which no sensor measures. Remove it."
        )
    others = [name for signal in (*states, *outputs) for name in acting[signal]]
    others += [name for name in read if name in plant.states]
    return own, [name for name in dict.fromkeys(others) if name not in own]


def _check_shared_setpoints(plant: Plant, converter: Declared, values: Values) -> None:
    given = Quantities(units_of(plant.setpoints)).read(converter.table.setpoint, "setpoint.")
    for name, value in given.items():
        if abs(value - values[name]) > 1e-12 * abs(value):
            raise InputError(
                f"setpoint.{name}: another converter holds it at "
                f"{show(values[name], plant.setpoints[name][1])}, and a signal has one set-point. "
                "Give both the same, and share the load by controller.droop."
            )


def _own_estimates(plant: Plant, converter: Declared, neighbours: Sequence[str]) -> Values:
    units = {name: plant.states.get(name, "") for name in neighbours}
    quantities = Quantities(units | units_of(plant.parameters, plant.inputs), signed=True)
    return quantities.read(converter.controller.choice.estimate, "controller.estimate.")
