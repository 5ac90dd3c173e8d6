"""A plant's FMU as a slave, with the values and the first states that the scenario gives it."""

import re
from collections.abc import Iterable

from pbcfmi.bench.bench import Bench
from pbcfmi.bench.foreign import ForeignController
from pbcfmi.bench.plant_fmu import Origin, in_modelica
from pbcfmi.core.errors import InputError, about, suggest
from pbcfmi.core.settings import pairs_by_name
from pbcfmi.core.units import same_unit
from pbcfmi.fmi.archive import CO_SIMULATION, MODEL_EXCHANGE, Archive, Start
from pbcfmi.fmi.fmu import FmuSlave
from pbcfmi.modelica.source import Source
from pbcfmi.plants.derived import Derived
from pbcfmi.plants.plant import IDLE_TIME, start_name
from pbcfmi.scenario.plant_table import names_of

_FOR_DIFFERENCES = 1e-11
"""The solver's tolerance, where derivatives are taken from the differences of its results."""


def plant_slave(bench: Bench, for_a_search: bool = False) -> FmuSlave:
    """Return the FMU with the values that the scenario states. The rest keep the FMU's own.

    The search for a periodic steady state needs to set its whole state.
    """
    plant, theirs = bench.plant, bench.origin.name_of
    with about("plant.fmu"):
        archive = Archive(bench.fmu.path)
        archive.choose_interface(bench.origin.interface)
    archive = archive.structured({theirs(name): x for name, x in bench.stated.items()})
    variables = archive.variables
    signals = {"output": {**plant.states, **plant.outputs}}
    gates = [gate.name for gate in bench.modulator.gates] if bench.modulator else plant.controls
    signals["input"] = dict.fromkeys(gates, "") | {
        n: plant.inputs[n][1] for n in bench.changing_inputs
    }
    # The states of a derived model, and the signals of a plant with no model, need be no outputs.
    inner = [theirs(name) for name in signals["output"] if theirs(name) in variables]
    watched = inner if isinstance(plant, Derived) else []
    if not bench.has_model:
        watched = [name for name in inner if name in archive.state_names()]
    logged = [*([] if bench.has_model else inner), *more_signals(bench, archive).values()]
    measured = {name: plant.inputs[name][1] for name in measured_inputs(bench)}
    signals["input"] |= measured
    for causality, units in signals.items():
        choices = [v.name for v in variables.values() if v.causality == causality]
        choices += watched + logged
        for name, unit in units.items():
            if theirs(name) not in choices:
                raise InputError(
                    f"plant.signals.{name}: "
                    f"{archive.path.name} has no {causality} '{theirs(name)}'. "
                    f"Give its name for {name} there. {suggest(theirs(name), choices)}"
                )
            other = variables[theirs(name)].unit
            if not same_unit(unit, other, {}, archive.base_units):
                raise InputError(
                    f"plant.signals.{name}: the FMU has it in {other}, not in {unit}. "
                    "Export it in SI."
                )

    values = {}
    for name, (their_name, value) in _fmu_values(bench, archive).items():
        with about(f"plant.{name}"):
            archive.check_value(their_name, value)
        values[their_name] = value
    interface, overridden = bench.origin.interface, overridden_states(bench, archive)
    if overridden and interface == CO_SIMULATION:
        raise decided_by_the_model(overridden, "Remove plant.interface")
    is_set_whole = (for_a_search or bench.starts_periodic) and not bench.origin.drawn
    interface = (
        MODEL_EXCHANGE if overridden or (is_set_whole and not bench.why_not_periodic) else interface
    )
    logged += [*map(theirs, measured), *[IDLE_TIME] * for_a_search]
    tolerance = _FOR_DIFFERENCES if for_a_search else bench.solver_tolerance
    slave = FmuSlave(archive, values, interface, watched, logged, tolerance)
    slave.first_states = overridden
    # A control may then show at once in a measured voltage, and that is still no algebraic loop.
    slave.is_sampled_first = bool(bench.laws or any(bench.delays) or bench.modulator) or isinstance(
        bench.slave_class, ForeignController
    )
    return slave


def measured_inputs(bench: Bench) -> list[str]:
    """Name the plant's inputs that a controller has a sensor for."""
    named = (n for law in bench.laws for n in (*(law.sensors or ()), *pairs_by_name(law.lockout)))
    by_a_slave = bench.slave_class.slave().inputs if bench.slave_class else ()
    return [name for name in dict.fromkeys([*named, *by_a_slave]) if name in bench.plant.inputs]


def decided_by_the_model(states: Iterable[str], remedy: str) -> InputError:
    return InputError(
        f"the model's initial equations decide the start of {', '.join(states)}, which only a run "
        f"by Model Exchange can override. {remedy}, or change those equations."
    )


def more_signals(bench: Bench, archive: Archive) -> dict[str, str]:
    """Return the FMU's variables to log beside those of the Python model, by their columns.

    They are those that plant.signals names, and the outputs that a derived model cannot compute.
    """
    if not bench.has_model:
        return {}
    origin, known = bench.origin, names_of(bench.plant)
    signals = {name: theirs for name, theirs in origin.signals.items() if name not in known}
    for name, theirs in signals.items():
        if theirs not in archive.variables or not archive.variables[theirs].is_number:
            raise InputError(
                f"plant.signals.{name}: {archive.path.name} has no number '{theirs}'. "
                f"{suggest(theirs, archive.variables)}"
            )
    if isinstance(bench.plant, Derived):
        taken = {*map(origin.name_of, known), *signals, *signals.values()}
        outputs = (
            v.name for v in archive.variables.values() if v.causality == "output" and v.is_number
        )
        signals |= {name: name for name in outputs if name not in taken}
    return signals


def _fmu_values(bench: Bench, archive: Archive) -> dict[str, tuple[str, float]]:
    """Return what is stated, and the first inputs and states where the FMU takes them.

    Each is under our name, with the FMU's name and the value.
    """
    plant, first = bench.plant, bench.actual.at(bench.clock.start)
    theirs = bench.origin.name_of

    def takes(name: str) -> bool:
        variable = archive.variables.get(theirs(name))
        return bool(variable and variable.settable)

    inputs = [*(plant.inputs if bench.has_model else ()), *bench.actual.names]
    values = {n: x for n, x in bench.stated.items() if n not in bench.fmu.built_in}
    if values.get("P_0") == 0 and not takes("P_0"):  # an FMU may have no such load
        del values["P_0"]
    values |= {name: first[name] for name in inputs if takes(name)}
    has_initial_equations = any(
        s.is_set_by_the_model and not s.is_settable for s in archive.starts.values()
    )
    takes_duties = bench.has_model and not bench.origin.switched
    if takes_duties and (has_initial_equations or bench.outputs_with_feedthrough):
        # An equation such as der(v) = 0, and the first measurements, must meet the first control.
        controls = zip(plant.controls, bench.start_control.tolist(), strict=True)
        values = {n: u for n, u in controls if archive.variables[theirs(n)].is_real} | values
    starts = {start_name(state): pair for state, pair in first_states(bench, archive).items()}
    stated_starts = set(map(start_name, plant.states))
    named = {
        n: (theirs(n), x) for n, x in values.items() if n not in stated_starts or not archive.starts
    }
    return named | starts


def first_values(bench: Bench) -> dict[str, float]:
    """Return all that a run sets and the first controls, by the FMU's names."""
    controls = zip(bench.plant.controls, bench.start_control.tolist(), strict=True)
    slave = plant_slave(bench)
    if slave.first_states:
        raise decided_by_the_model(slave.first_states, "Remove that start from the scenario")
    if bench.drives_a_netlist or (bench.modulator and not bench.has_model):  # its inputs are gates
        return dict(slave.values)
    return slave.values | {bench.origin.name_of(name): u for name, u in controls}


def configured_source(bench: Bench) -> Source:
    if not (source := bench.fmu.source):
        raise InputError(f"its plant is already an FMU. Use {bench.fmu.path} as it is.")
    values, variables = first_values(bench), Archive(bench.fmu.path).variables
    # Modelica modifies an array only as a whole.
    arrays = {_whole(name) for name in values if "[" in name}
    rest = {n: v for n, v in variables.items() if _whole(n) in arrays and n not in values}
    for name, variable in rest.items():
        if variable.start is None:
            raise InputError(
                f"plant.{name}: is calculated, but others of its array are set. Set all."
            )
    given = {name: variable.start_number for name, variable in rest.items()} | values
    typed = {name: in_modelica(variables[name], value) for name, value in given.items()}
    starts = [name for name, variable in variables.items() if variable.causality != "parameter"]
    return source.with_defaults(typed, starts) if typed else source


def _whole(name: str) -> str:
    return re.sub(r"\[[\d,]+\]", "", name)


def first_states(bench: Bench, archive: Archive) -> dict[str, tuple[str, float]]:
    """Return, for each state that a run sets, the FMU's variable for it and the value.

    The scenario decides where a state starts, or else the model does, or else the operating point.
    A model whose states start from parameters `NAME_start` has left that choice to the scenario.
    """
    starts = {}
    for state, value in _wanted(bench).items():
        variable = _taking_the_start(bench.origin, archive, state)
        if variable and not keeps_its_own_start(bench, archive, state):
            starts[state] = variable, value
    return starts


def overridden_states(bench: Bench, archive: Archive) -> dict[str, float]:
    """Return the stated starts of the states that initial equations decide, by the FMU's names.

    No FMU takes a value for those, so the master sets them once the FMU is initialised.
    """
    origin = bench.origin
    return {
        start.state: value
        for state, value in _wanted(bench).items()
        if start_name(state) in bench.stated
        and (start := _start_of(origin, archive, state))
        and not _taking_the_start(origin, archive, state)
    }


def _wanted(bench: Bench) -> dict[str, float]:
    values = (bench.start + bench.start_ripple).tolist()
    return dict(zip(bench.plant.states, values, strict=True))


def keeps_its_own_start(bench: Bench, archive: Archive, state: str) -> bool:
    origin = bench.origin
    start = _start_of(origin, archive, state)
    if not (start and start.is_set_by_the_model) or start_name(state) in bench.stated:
        return False
    if _is_settable(archive, origin.name_of(start_name(state))):
        return False
    return not (bench.starts_settled and start.is_settable)


def _start_of(origin: Origin, archive: Archive, state: str) -> Start | None:
    return archive.starts.get(origin.name_of(state))


def _taking_the_start(origin: Origin, archive: Archive, state: str) -> str | None:
    if _is_settable(archive, parameter := origin.name_of(start_name(state))):
        return parameter
    if start := _start_of(origin, archive, state):
        return start.state if start.is_settable else None
    return origin.name_of(state) if _is_settable(archive, origin.name_of(state)) else None


def _is_settable(archive: Archive, name: str) -> bool:
    return name in archive.variables and archive.variables[name].settable
