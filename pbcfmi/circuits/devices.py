"""What a switch's or a diode's `.model` means for a converter: resistances and forward voltages."""

import math
from dataclasses import replace
from typing import NamedTuple

from pbcfmi.circuits.spice.parts import ROOM_TEMPERATURE, Model, Part
from pbcfmi.core.errors import InputError

THERMAL_VOLTAGE = 0.025865
"""kT/q at SPICE's 27 °C, in V."""
LEAK = 1e-8
"""The least conductance of what is open, in S. It keeps each configuration solvable."""
BASE_VOLTAGE = 0.7
"""That at which a bipolar transistor turns on, in V."""
_NEARLY_0 = 0.01
_KELVIN = 273.15
_IDEAL, _MOSFETS, _BIPOLAR = ("sw", "vswitch"), ("nmos", "pmos", "vdmos"), ("npn", "pnp")
_FORCED_GAIN = 10.0
"""The ratio of collector to base current at which data sheets give the saturation voltage."""


class Diode(NamedTuple):
    """Either v = Vfwd + Ron i, or v = N V_T ln((1 + i/Is) (1 + i/Ikf)) + Rs i."""

    values: dict[str, float]
    R_off: float = 1 / LEAK


class Drive(NamedTuple):
    """What holds a switch on, as a source behind a resistance."""

    voltage: float
    resistance: float = 0.0


class Switch(NamedTuple):
    R_on: float
    R_off: float = 1 / LEAK
    most_current: float = math.inf
    """Past this, its drive no longer keeps it fully on."""
    offset: Diode | None = None
    """In series with it, for the saturation voltage of a bipolar transistor."""


def thresholds(switch: Part) -> tuple[float, float, float]:
    """Return the sign of its gate's voltage, and how far that must rise and fall to switch it."""
    model = _switch_model(switch)
    settings, sign = model.settings, -1.0 if is_p_channel(switch) else 1.0
    if model.kind in _MOSFETS + _BIPOLAR:
        level = BASE_VOLTAGE if model.kind in _BIPOLAR else sign * settings.get("vto vt0", 0.0)
        return sign, level, level
    if "von" in settings.texts or "voff" in settings.texts:
        on, off = settings.get("von", 1.0), settings.get("voff", 0.0)
        sign = 1.0 if on > off else -1.0
        return sign, sign * (on + off) / 2, sign * (on + off) / 2
    # A transistor that is given as an ideal switch still needs some volts at its gate.
    middle = settings.get("vt", {"M": 2.0, "Q": BASE_VOLTAGE}.get(switch.kind, 0.0))
    middle, hysteresis = abs(middle) if sign < 0 else middle, max(settings.get("vh", 0.0), 0.0)
    return sign, middle + hysteresis, middle - hysteresis


def is_p_channel(switch: Part) -> bool:
    model = switch.model
    return bool(model and (model.kind in ("pmos", "pnp") or "pchan" in model.flags))


def switch_of(part: Part, drive: Drive) -> Switch:
    model = _switch_model(part)
    if model.kind in _IDEAL:
        one = _ideal_switch(model)
    else:
        one = (_mosfet if model.kind in _MOSFETS else _bipolar)(part, model, drive)
    count = part.in_parallel
    return Switch(one.R_on / count, one.R_off / count, one.most_current * count, one.offset)


def _ideal_switch(model: Model) -> Switch:
    settings = model.settings
    for key in ("vser", "ilimit", "oneway"):
        if key in model.flags or settings.get(key, 0.0):
            raise InputError(f"its model has {key.title()}, which is not read. Add a diode.")
    return Switch(settings.get("ron", 1.0), min(settings.get("roff", 1 / LEAK), 1 / LEAK))


def _mosfet(part: Part, model: Model, drive: Drive) -> Switch:
    """Near 0 V it conducts i = K V_ov v, and it saturates at i = K V_ov²/2."""
    settings, level = model.settings, model.settings.get("level", 1.0)
    if level > 3:
        raise InputError(
            f"its model is of a high level. Give a simple one: plant.models.{part.name} = "
            '"SW(Ron=10m)".'
        )
    overdrive = drive.voltage - thresholds(part)[1]
    if overdrive <= 0:
        return Switch(1 / LEAK)
    if model.kind == "vdmos":
        gain = settings.get("kp", 1.0) / (1 + settings.get("theta", 0.0) * drive.voltage)
        in_the_triode = settings.get("mtriode", 1.0)
    else:
        width, length = (part.settings.get(key, settings.get(key, 1e-4)) for key in "wl")
        of_the_oxide = 3.453e-15 * settings.get("uo u0", 600.0) / settings.get("tox", math.inf)
        gain = settings.get("kp", of_the_oxide or 2e-5) * width
        gain /= length - 2 * settings.get("ld", 0.0)
        gain /= 1 + settings.get("theta", 0.0) * overdrive * (level == 3)
        in_the_triode = 1.0
    gain *= _heating(part) ** -1.5
    R_on = (
        settings.get("rd", 0.0) + settings.get("rs", 0.0) + 1 / (in_the_triode * gain * overdrive)
    )
    R_off = min(settings.get("rds", 0.0) or math.inf, 1 / LEAK)
    return Switch(R_on, R_off, most_current=gain * overdrive**2 / 2)


def _bipolar(part: Part, model: Model, drive: Drive) -> Switch:
    """In saturation v = V_T ln(1 + (1 + i_C/i_B)/β_R) + (R_C + R_E) i_C."""
    settings, area = model.settings, part.settings.get("area", 1.0)
    resistance = (drive.resistance * part.in_parallel + settings.get("rb", 0.0) / area) or LEAK
    base_current = max(drive.voltage - BASE_VOLTAGE, 0.0) / resistance
    saturation = THERMAL_VOLTAGE * math.log1p((1 + _FORCED_GAIN) / settings.get("br", 1.0))
    return Switch(
        R_on=(settings.get("rc", 0.0) + settings.get("re", 0.0)) / area,
        most_current=settings.get("bf", 100.0) * base_current,
        offset=Diode({"Vfwd": saturation, "Ron": 0.0}),
    )


def as_a_diode(part: Part) -> Part:
    """Return the diode that a switch is, if its own voltage turns it on at about 0 V."""
    model = part.model
    if not (part.kind == "S" and model and model.kind == "sw" and "ron" in model.settings.texts):
        return part
    sign, *levels = thresholds(part)
    if {*part.controls} != {*part.nodes} or sign < 0 or max(map(abs, levels)) > _NEARLY_0:
        return part
    return replace(part, kind="D", nodes=part.controls, controls=(), model=model._replace(kind="d"))


def body_diode(switch: Part) -> Diode | None:
    settings, count = _switch_model(switch).settings, switch.in_parallel
    if not (Is := settings.get("is", 1e-14)):
        return None
    return Diode(
        {"Is": Is * count, "N": settings.get("n", 1.0), "Rs": settings.get("rb", 0) / count}
    )


def diode(part: Part) -> Diode:
    """Its area, its count in series and its temperature are worked into its values."""
    settings, in_series = _model(part, ("d",)).settings, part.settings.get("n", 1.0)
    area = part.settings.get("area", 1.0) * part.in_parallel
    if not settings.texts.keys().isdisjoint(("ron", "roff", "vfwd")):
        values = {"Vfwd": settings.get("vfwd", 0.0), "Ron": settings.get("ron", 1.0) / area}
        R_off = min(settings.get("roff", 1 / LEAK), 1 / LEAK)
        return Diode({key: x * in_series for key, x in values.items()}, R_off)

    N, heating = settings.get("n", 1.0), _heating(part)
    N_at_27 = N * ((part.temperature + _KELVIN) / (ROOM_TEMPERATURE + _KELVIN))
    growth = heating ** (settings.get("xti", 3.0) / N) * math.exp(
        settings.get("eg", 1.11) * (heating - 1) / (N_at_27 * THERMAL_VOLTAGE)
    )
    rise = settings.get("trs trs1", 0.0) * (part.temperature - part.nominal_temperature)
    values = {
        "Is": settings.get("is js", 1e-14) * area * growth,
        "N": N_at_27 * in_series,
        "Rs": settings.get("rs", 0.0) * (1 + rise) * in_series / area,
    }
    knee = settings.get("ikf ik", 0.0) * area
    return Diode(values | {"Ikf": knee} if knee else values)


def breakdown(part: Part) -> Diode | None:
    """Return the diode that stands for its reverse breakdown, as in a Zener clamp."""
    settings, in_series = _model(part, ("d",)).settings, part.settings.get("n", 1.0)
    if not (voltage := abs(settings.get("vrev bv vb", 0.0))):
        return None
    resistance = settings.get("rrev ron rs", 0.1) / part.in_parallel
    return Diode({"Vfwd": voltage * in_series, "Ron": resistance * in_series})


def doubts(part: Part) -> list[str]:
    """Return the warnings about a part of the power stage."""
    is_a_transistor = part.model and part.model.kind in _MOSFETS + _BIPOLAR
    if not (is_a_transistor and abs(part.temperature - part.nominal_temperature) > 5):
        return list(part.doubts)
    return [
        *part.doubts,
        f"{part.label} is at {part.temperature:g} °C, where its resistance is only estimated. "
        f"If that matters, give it as plant.{part.name}_Ron.",
    ]


def _heating(part: Part) -> float:
    """Return its absolute temperature over that at which its model was measured."""
    if min(part.temperature, part.nominal_temperature) <= -_KELVIN:
        raise InputError("its temperature is below absolute zero. Give it in °C.")
    return (part.temperature + _KELVIN) / (part.nominal_temperature + _KELVIN)


def _switch_model(part: Part) -> Model:
    return _model(part, _IDEAL + (_BIPOLAR if part.kind == "Q" else _MOSFETS))


def _model(part: Part, kinds: tuple[str, ...]) -> Model:
    if not part.model:
        raise InputError(part.problem)
    if part.model.kind not in kinds:
        raise InputError(
            f"a model of the kind {part.model.kind.upper()} does not fit it. Give "
            f"plant.models.{part.name} as one of {', '.join(kinds).upper()}."
        )
    return part.model
