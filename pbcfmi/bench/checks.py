"""The refusal of set-points, a controller or a spec that do not fit their plant."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from pbcfmi.bench import systems
from pbcfmi.bench.bench import Bench
from pbcfmi.bench.foreign import ForeignController
from pbcfmi.bench.models import Opaque
from pbcfmi.bench.modulating import drawn_control, timed
from pbcfmi.bench.region import Frozen
from pbcfmi.control.modulators.modulator import FREQUENCY, MID_ON
from pbcfmi.control.supervision import lockouts
from pbcfmi.core.arrays import Values
from pbcfmi.core.errors import InputError, UnknownKeyError, about, suggest
from pbcfmi.core.timing import Timeline
from pbcfmi.core.units import show
from pbcfmi.loop import orbits
from pbcfmi.plants.plant import Plant, defaults, model_of, operating_state
from pbcfmi.plants.validation import validate
from pbcfmi.scenario.user_code import blaming


class UnreachableError(InputError):
    """The averaged model has no equilibrium at the set-points."""


def checked(bench: Bench, is_switched: bool) -> Bench:
    """Return the bench, with its timing and the defaults of its laws, which follow from the plant.

    Unless it `is_switched`, its modulator serves only to find the delay.
    """
    plant, modulator = bench.plant, bench.modulator
    assert modulator
    bench = bench if is_switched else replace(bench, modulator=None)
    if bench.has_model:
        with blaming(f"the model {type(plant).__name__}"):
            validate(plant, bench.actual.at(bench.clock.start))
            _check_each_setpoint(bench)
    elif is_switched and isinstance(plant, Opaque):
        _find_the_first_control(bench, plant)
    elif bench.laws and isinstance(plant, Opaque):
        _find_the_holding_control(bench, plant)
    if bench.is_approximate and len(bench.converters) > 1:
        raise InputError(
            "plant.match: an FMU is linearised for one controller only. Remove the key, or add "
            "to the Python model what it lacks."
        )
    moves = modulator.sample_at == MID_ON or modulator.type == FREQUENCY
    modulator = timed(modulator, bench.start_control[0] if moves else 0.0, bench.clock.step)
    delay = modulator.delay + modulator.extra_delay
    delays = bench.delays if bench.is_a_system else [delay] * len(bench.delays)
    bench = _checked_controller(
        replace(bench, delays=delays, modulator=modulator if is_switched else None)
    )
    _check_its_start(bench)
    signals = {*plant.states, *plant.outputs, *plant.controls, *plant.inputs}
    if taken := [name for name in plant.setpoints if f"{name}_ref" in signals]:
        raise InputError(
            f"the plant has a signal {taken[0]}_ref, which is also the name of the set-point of "
            f"{taken[0]} in logs and exports. Rename it in the model."
        )
    _check_spec(bench)
    return bench


def _find_the_first_control(bench: Bench, plant: Opaque) -> None:
    """Without a model, a law starts from the control of the plant's periodic steady state."""
    modulator, drawn, start = bench.modulator, bench.origin.drawn, bench.clock.start
    assert modulator
    low, high = np.reshape(list(plant.controls.values()), (-1, 2)).T
    if modulator.current and modulator.current not in plant.outputs:
        currents = [name for name, unit in plant.outputs.items() if unit == "A"]
        raise InputError(
            f"modulator.current: the plant has no current {modulator.current}. "
            f"{suggest(modulator.current, currents)}"
        )
    if modulator.type == FREQUENCY and low[0] <= 0:
        raise InputError("plant.controls.u: a frequency is above 0. Give its limits in Hz.")
    if drawn and (u := drawn_control(modulator, drawn)) and (low < u).all() and (u < high).all():
        plant.first_control = np.array(u)
    if not bench.laws:
        return
    if not plant.setpoints:
        raise InputError(f"setpoint: is missing. Give one. {suggest('', plant.outputs)}")
    if bench.why_not_periodic:
        raise InputError(
            f"plant.fmu: {bench.why_not_periodic}, and {modulator.type} needs that. Export it so."
        )
    flow = replace(bench, laws=[]).flow_at(bench.actual.at(start))
    wanted, x = bench.nominal.at(start), flow.rig.first_state
    if orbit := orbits.regulated(flow, wanted, plant.first_control, x):
        plant.first_control = orbit.u
        return
    name, (_, unit) = next(iter(plant.setpoints.items()))
    reached = [orbit.w[flow.place_of(name)] for orbit in orbits.sweep(flow, x)]
    what_is_reachable = "None was found for any control"
    if reached:
        what_is_reachable = (
            f"Those that were found give {show(min(reached), unit)} to {show(max(reached), unit)}"
        )
    raise InputError(
        f"setpoint.{name}: no periodic steady state was found at {show(wanted[name], unit)}, "
        f"with u within [{low[0]:.6g}, {high[0]:.6g}]. "
        f"{what_is_reachable}. Change it, or plant.controls."
    )


def _find_the_holding_control(bench: Bench, plant: Opaque) -> None:
    """On a bare FMU, a law with no offset starts from the control that holds the set-points."""
    if not plant.setpoints:
        raise InputError(f"setpoint: is missing. Give one. {suggest('', plant.outputs)}")
    if offset := getattr(bench.laws[0], "offset", None):
        plant.first_control = np.resize(offset, len(plant.controls))
        return
    start = bench.clock.start
    point = Frozen(bench.actual.at(start), bench.nominal.at(start), {})
    flow = replace(bench, laws=[]).held_flow(point)
    orbit = orbits.regulated(flow, point.nominal, plant.first_control, flow.rig.first_state)
    if not (orbit and flow.holds_at(orbit.u)):
        raise InputError(
            f"setpoint.{next(iter(plant.setpoints))}: no steady state of the FMU was found there. "
            "Change it, or plant.controls."
        )
    plant.first_control = orbit.u


def _check_its_start(bench: Bench) -> None:
    if bench.starts_periodic and not (bench.laws or bench.runs_on_its_pulses):
        raise InputError(
            "initial: a steady state is known only under a control law, or for a netlist on its "
            "own pulses. Remove the key."
        )
    if bench.ranges and not (bench.laws or bench.slave_class):
        raise InputError("range: only a closed loop has margins to map. Remove the table.")


def _checked_controller(bench: Bench) -> Bench:
    limits = list(bench.plant.controls.values())
    are_duties = limits and all(low >= 0 and high <= 1 for low, high in limits)
    if bench.modulator and bench.modulator.sets_a_duty and not are_duties:
        raise InputError(
            "controller.modulation: PWM needs controls that are duty cycles. Remove it."
        )
    measured: list[str] = []
    if bench.laws:
        bench = _with_needed_estimators(_fitted_to_the_plant(bench))
        for k, structure in enumerate(bench.structures):
            with about(bench.key_of(k), "."), blaming(f"type: {type(structure.law).__name__}"):
                replace(structure, modulator=bench.modulator).check()
            measured += structure.measurements
    elif bench.slave_class:
        measured += _checked_inputs_of_a_slave(bench)
    _check_sensor_errors(bench, measured or bench.plant.states)
    _check_what_the_adcs_read(bench)
    return bench


def _check_spec(bench: Bench) -> None:
    for requirement in bench.spec:
        if not (requirement.signal or bench.laws or bench.slave_class):
            raise InputError(f"spec.{requirement.name}: margins need a controller. Remove it.")
        if requirement.limit.is_relative or (requirement.band and requirement.band.is_relative):
            times = np.union1d(bench.starts, bench.nominal.curve.times)
            if not bench.nominal.sample(times)[requirement.signal].all():
                raise InputError(
                    f"spec.{requirement.name}: its set-point is 0 at some time, of which no "
                    "percentage can be taken. Give it in the signal's unit."
                )


def _fitted_to_the_plant(bench: Bench) -> Bench:
    laws = []
    for k, (law, nominal) in enumerate(zip(bench.laws, bench.first, strict=True)):
        with about(bench.key_of(k), "."):
            laws.append(law.for_plant(nominal, bench.clock.lasting(nominal.converter.every)))
    return replace(bench, laws=laws)


def _with_needed_estimators(bench: Bench) -> Bench:
    with blaming(f"controller: the model {type(bench.plant).__name__}"):
        structures = bench.structures
    laws = [
        s.passive.with_an_estimator() if s.passive and s.needs_an_estimator else s.law
        for s in structures
    ]
    return bench if laws == list(bench.laws) else replace(bench, laws=laws)


def _checked_inputs_of_a_slave(bench: Bench) -> list[str]:
    assert bench.slave_class
    slave, plant = bench.slave_class.slave(), bench.plant
    offered = [*plant.states, *plant.outputs, *(f"{name}_ref" for name in plant.setpoints)]
    offered += plant.inputs
    is_an_fmu = isinstance(bench.slave_class, ForeignController)
    key = "controller.signals" if is_an_fmu else "controller.type"
    for name in slave.inputs:
        if name not in offered:
            remedy = suggest(name, offered)
            if is_an_fmu:
                remedy = (
                    f'Name its source, as in {{ {offered[0]} = "{name}" }}, or hold it at a value '
                    f"by controller.{name}. {suggest('', offered)}"
                )
            raise InputError(f"{key}: nothing feeds its input '{name}'. {remedy}")
    if missing := [name for name in plant.controls if name not in slave.outputs]:
        remedy = "Add that to `outputs`."
        if is_an_fmu:
            remedy = f"Give the FMU's name for it there. {suggest('', slave.outputs)}"
        raise InputError(f"{key}: it has no output '{missing[0]}'. {remedy}")
    if not plant.controls:
        raise InputError(
            f"{key}: none of its outputs is an input of the plant. {suggest('', plant.inputs)}"
        )
    return list(slave.inputs)


def _check_sensor_errors(bench: Bench, measured: Collection[str]) -> None:
    tables = {key: getattr(bench.sensor, key) for key in ("noise", "resolution", "range", "counts")}
    for key, table in (tables | {"failure": bench.incidents.failures}).items():
        for name in table:
            if name not in measured:
                raise UnknownKeyError(
                    f"sensor.{key}.{name}: unknown key, since the controller does not measure it. "
                    f"{suggest('', measured)}"
                )


def _check_what_the_adcs_read(bench: Bench) -> None:
    """An ADC clips, so a controller would never see its signal reach a value beyond its range."""
    wanted = bench.nominal.sample(bench.nominal.curve.times)
    needs = [(f"setpoint.{n}", n, x) for n in bench.plant.setpoints for x in np.ravel(wanted[n])]
    for structure in bench.structures:
        limits = zip(structure.first.states, structure.limits, strict=True)
        needs += [(f"controller.limit.{name}", name, x) for name, x in limits if x < np.inf]
        for name, ends in lockouts(structure.law, structure.first).items():
            needs += [(f"controller.lockout.{name}", name, x) for x in ends]
    for key, name, value in needs:
        if (adc := bench.sensor.adcs.get(name)) and not adc.readable[0] < value < adc.readable[1]:
            raise InputError(
                f"{key}: {value:g} is beyond what its ADC reads, {adc.readable[0]:g} to "
                f"{adc.readable[1]:g}. Widen sensor.counts.{name}.range."
            )


def _check_each_setpoint(bench: Bench) -> None:
    if not bench.is_a_system:
        return _check_reachable(bench.designed_for, bench.nominal)
    for k, converter in enumerate(bench.converters):
        alone = systems.alone(bench, k)
        with about(f"converter.{converter.name}"):
            validate(alone.plant, alone.nominal.at(bench.clock.start))
        with about(f"converter.{converter.name}", "."):
            _check_reachable(alone.plant, alone.nominal)


def _check_reachable(plant: Plant, nominal: Timeline) -> None:
    before = defaults(plant.setpoints)
    for t in nominal.probes():
        values = nominal.at(t)
        if cause := _obstacle(plant, values):
            when = f" at t = {t:g} s" if t > nominal.curve.times[0] else ""
            raise UnreachableError(_explain(plant, values, before, cause, when))
        before = {name: values[name] for name in plant.setpoints}


def _obstacle(plant: Plant, values: Values) -> str | None:
    try:
        with np.errstate(all="ignore"):
            u = model_of(plant, values).control(operating_state(plant, values))
    except InputError as error:
        return str(error)
    except (np.linalg.LinAlgError, OverflowError):
        return "no control holds it"
    for (name, (low, high)), value in zip(plant.controls.items(), u, strict=True):
        if not low < value < high:
            return f"it needs {name} = {value:.4g}, outside [{low:.4g}, {high:.4g}]"
    return None


def _explain(plant: Plant, values: Values, before: Values, cause: str, when: str) -> str:
    """Blame one set-point if changing it alone would do: one that moved, the farthest first."""
    names = sorted(plant.setpoints, key=lambda name: -abs(values[name] - before[name]))
    for name in names[:6]:
        if reachable := _range(plant, values, name, before[name]):
            low, high, asked = (
                show(x, plant.setpoints[name][1]) for x in (*reachable, values[name])
            )
            if reachable[1] - reachable[0] < 1e-6 * abs(values[name]):
                return (
                    f"setpoint.{name}: no equilibrium reaches {asked}{when}, since a state would "
                    "drift there, as a battery's charge does. Name that state in plant.slow."
                )
            return (
                f"setpoint.{name}: no equilibrium reaches {asked}{when}: {cause}. "
                f"The reachable range is {low} to {high}; choose a value inside it."
            )
    return (
        f"setpoint: no equilibrium reaches these set-points{when}: {cause}. "
        "Change them, or correct [plant] and [controller.estimate]."
    )


def _range(plant: Plant, values: Values, name: str, hint: float) -> tuple[float, float] | None:
    def reaches(x: float) -> bool:
        return not _obstacle(plant, {**values, name: x})

    size = abs(hint) or abs(values[name]) or 1.0
    guesses = [
        hint,
        0.0,
        *(s * size * 2.0**k for k in sorted(range(-12, 8), key=abs) for s in (1, -1)),
    ]
    if (inside := next(filter(reaches, guesses), None)) is None:
        return None

    def edge(direction: float) -> float:
        good, stride = inside, direction * size
        while reaches(good + stride) and abs(stride) < 1e15 * size:
            good, stride = good + stride, 2 * stride
        for _ in range(60):
            stride /= 2
            good += stride if reaches(good + stride) else 0
            if abs(stride) < 1e-6 * abs(good):
                break
        return good

    return edge(-1.0), edge(1.0)
