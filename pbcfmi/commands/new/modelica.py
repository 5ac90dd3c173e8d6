"""The controls, the output and the load of a Modelica model."""

import math
import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from pbcfmi.bench.models import derived_form
from pbcfmi.bench.plant_fmu import PlantFmu
from pbcfmi.circuits.circuit import HIGHEST_DUTY
from pbcfmi.commands.new.draft import Draft, quantity, rounded_up
from pbcfmi.core.errors import InputError
from pbcfmi.core.units import show, without_prefix
from pbcfmi.fmi.archive import Archive
from pbcfmi.fmi.variables import Variable
from pbcfmi.modelica.bundled import export_source
from pbcfmi.modelica.source import modelica_source
from pbcfmi.plants.derived import Derived
from pbcfmi.plants.model import open_loop_poles
from pbcfmi.plants.plant import defaults, model_of, named_point

_CONTROL = re.compile(r"(?i)(u|d|m|duty\w*|gate|phi)[_\d]*(\[\d+\])?")
_OUTPUT = re.compile(r"(?i)(v|u)_?(o|out\w*|load|bus|dc)|v")
_FREQUENCY, _PERIOD = re.compile(r"(?i)f_?(s|sw|pwm)"), re.compile(r"(?i)T_?(s|sw|pwm)")


def draft_for_a_model(given: str, draft: Draft) -> None:
    source = modelica_source(Path(), given, ())
    built = export_source(source, "auto")
    variables = Archive(built.path).variables
    controls = _controls([v for v in variables.values() if v.causality == "input"])
    limits = {v.name: _limits(v) for v in controls}
    reason = "These inputs look like controls, and these are their limits."
    draft.guess("plant.controls", {name: list(ends) for name, ends in limits.items()}, reason)

    form = derived_form(PlantFmu(built.path, built.exporter, source), limits)
    plant = Derived(form, limits, {next(iter(form["states"])): 0.0}, form["outputs"])
    p, duties = defaults({**plant.parameters, **plant.inputs}), {v.name: _duty(v) for v in controls}
    unset = [n for n, (x, unit) in plant.inputs.items() if not x and _base(unit) in ("V", "Ohm")]
    for name in unset:
        draft.lack(["plant", name], "The model gives this input no start value.")
    u = np.array([duties[name][0] for name in plant.controls])
    try:
        with np.errstate(all="ignore"):
            z = (model := model_of(plant, p)).equilibrium(u)
    except (np.linalg.LinAlgError, InputError):
        z = np.zeros(0)
    output = _output(plant)
    if unset or not z.any():
        draft.lack(["setpoint", output], "The model has no steady state at its start values.")
        draft.lack("step", "So its speed is not known, from which a sample time would follow.")
        draft.lack("stop_time", "Nor is the time in which it settles.")
        return

    value, unit = named_point(plant, p, z, u)[output], {**plant.states, **plant.outputs}[output]
    if len(controls) > 1:
        reason = f"The model has {len(controls)} controls. Give up to as many set-points."
        draft.lack(["setpoint", output], reason)
    else:
        reason = f"It is the steady state {duties[controls[0].name][1]}."
        draft.guess(["setpoint", output], quantity(value, unit), reason)
    poles = open_loop_poles(model, z, u)
    step, reason = _step(variables, (form["averaging"] or {}).get("periods"), np.abs(poles))
    draft.guess("step", show(step, "s", 6), reason)
    units = {name: unit for name, (x, unit) in plant.inputs.items() if x}
    draft.add_a_run(poles, step)
    if loads := [n for kind in ("Ohm", "S", "W", "A") for n in units if _base(units[n]) == kind]:
        draft.add_a_load_step(loads[0], p[loads[0]], units[loads[0]])


def _controls(inputs: list[Variable]) -> list[Variable]:
    """A gate is a Boolean, and a duty cycle has no unit. Names and bounds tell more."""
    plain = [v for v in inputs if v.unit in ("", "1")]
    likely = [v for v in plain if not v.is_real or v.high <= 1 or _CONTROL.fullmatch(v.name)]
    if not (likely or plain):
        raise InputError(
            "no input of the model can be its control. Declare the duty cycle as `input Real d`, "
            "or the gate as `input Boolean gate`."
        )
    return likely or plain


def _limits(control: Variable) -> tuple[float, float]:
    low = control.low if math.isfinite(control.low) and control.is_real else 0.0
    return low, min(control.high, HIGHEST_DUTY if low >= 0 else 1.0)


def _duty(control: Variable) -> tuple[float, str]:
    """Return a control's value, and where that is from."""
    (low, high), start = _limits(control), control.start_number
    if low < start < high and start:
        return start, f"at the model's own {control.name} = {start:g}"
    assumed = round(0.4 * high + 0.6 * max(low, 0.0), 1)
    return assumed, f"at {control.name} = {assumed:g}, which is only assumed"


def _output(plant: Derived) -> str:
    """Return the voltage that is named as an output, or else the last."""
    units = {**plant.states, **plant.outputs}
    voltages = [name for name, unit in units.items() if _base(unit) == "V"]
    named = [name for name in voltages or units if _OUTPUT.fullmatch(name)]
    return (named or voltages or list(plant.states))[-1]


def _step(
    variables: Mapping[str, Variable], periods: list[float] | None, rates: np.ndarray
) -> tuple[float, str]:
    if periods:
        return max(periods), "It is the period of the model's carrier."
    for v in variables.values():
        if v.causality == "parameter" and v.is_real and v.start_number > 0:
            if _FREQUENCY.fullmatch(v.name):
                return 1 / v.start_number, f"It is the period of the parameter {v.name}."
            if _PERIOD.fullmatch(v.name):
                return v.start_number, f"It is the parameter {v.name}."
    reason = "The model has no switching period, so this is short beside its own time constants."
    return rounded_up(0.05 / np.median(rates)), reason


def _base(unit: str) -> str:
    return without_prefix(unit)[1]
