"""What a switch's or a diode's `.model` means for a converter: resistances and forward voltages."""

from dataclasses import replace
from typing import NamedTuple

from pbcfmi.circuits.spice.parts import Model, Part
from pbcfmi.core.errors import InputError

THERMAL_VOLTAGE = 0.025865
"""kT/q at SPICE's 27 °C, in V."""
LEAK = 1e-8
"""The least conductance of what is open, in S. It keeps each configuration solvable."""
_NEARLY_0 = 0.01
_IDEAL, _MOSFETS = ("sw", "vswitch"), ("nmos", "pmos", "vdmos")


class Diode(NamedTuple):
    """Either v = Vfwd + Ron i, or v = N V_T ln(1 + i/Is) + Rs i."""

    values: dict[str, float]
    R_off: float = 1 / LEAK


def thresholds(switch: Part) -> tuple[float, float, float]:
    """Return the sign of its gate's voltage, and how far that must rise and fall to switch it."""
    model = _model(switch, _IDEAL + _MOSFETS)
    own, sign = model.settings, -1.0 if is_p_channel(switch) else 1.0
    if model.kind in _MOSFETS:
        return sign, *[sign * own.get("vto", own.get("vt0", 0.0))] * 2  # type: ignore[return-value]
    if "von" in own.texts or "voff" in own.texts:
        on, off = own.get("von", 1.0), own.get("voff", 0.0)
        sign = 1.0 if on > off else -1.0
        return sign, sign * (on + off) / 2, sign * (on + off) / 2
    # A MOSFET that is given as an ideal switch still needs some volts at its gate.
    middle, hysteresis = own.get("vt", 2.0 * (switch.kind == "M")), max(own.get("vh", 0.0), 0.0)
    return sign, middle + hysteresis, middle - hysteresis


def is_p_channel(switch: Part) -> bool:
    return bool(switch.model and (switch.model.kind == "pmos" or "pchan" in switch.model.flags))


def resistances(switch: Part, drive: float) -> tuple[float, float]:
    """Return its resistance while it is on and while it is off. `drive` is its gate's voltage."""
    model = _model(switch, _IDEAL + _MOSFETS)
    own, in_parallel = model.settings, switch.settings.get("m", 1.0)
    if model.kind in _IDEAL:
        for key in ("vser", "ilimit", "oneway"):
            if key in model.flags or own.get(key, 0.0):
                raise InputError(f"its model has {key.title()}, which is not read. Add a diode.")
        return own.get("ron", 1.0), min(own.get("roff", 1 / LEAK), 1 / LEAK)
    if own.get("level", 1.0) > 3:
        raise InputError(
            f"its model is of a high level. Give a simple one: plant.models.{switch.name} = "
            '"SW(Ron=10m)".'
        )
    size = switch.settings.get("w", own.get("w", 1e-4)) / switch.settings.get(
        "l", own.get("l", 1e-4)
    )
    gain = own.get("kp", 1.0) if model.kind == "vdmos" else own.get("kp", 2e-5) * size
    overdrive = drive - thresholds(switch)[1]
    channel = 1 / (gain * overdrive) if overdrive > 0 else 1 / LEAK
    return (own.get("rd", 0.0) + own.get("rs", 0.0) + channel) / in_parallel, 1 / LEAK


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
    own = _model(switch, _IDEAL + _MOSFETS).settings
    if not own.get("is", 1.0):
        return None
    return Diode({"Is": own.get("is", 1e-14), "N": own.get("n", 1.0), "Rs": own.get("rb", 0.0)})


def diode(part: Part) -> Diode:
    own = _model(part, ("d",)).settings
    size = part.settings.get("area", 1.0) * part.settings.get("m", 1.0)
    if not own.texts.keys().isdisjoint(("ron", "roff", "vfwd")):
        values = {"Vfwd": own.get("vfwd", 0.0), "Ron": own.get("ron", 1.0) / size}
        return Diode(values, min(own.get("roff", 1 / LEAK), 1 / LEAK))
    values = {"Is": own.get("is", 1e-14) * size, "N": own.get("n", 1.0)}
    return Diode(values | {"Rs": own.get("rs", 0.0) / size})


def breakdown(part: Part) -> Diode | None:
    """Return the diode that stands for its reverse breakdown, as in a Zener clamp."""
    own = _model(part, ("d",)).settings
    if not (voltage := abs(own.get("vrev", own.get("bv", 0.0)))):
        return None
    return Diode({"Vfwd": voltage, "Ron": own.get("rrev", own.get("ron", own.get("rs", 0.1)))})


def _model(part: Part, kinds: tuple[str, ...]) -> Model:
    if not part.model:
        raise InputError(part.problem)
    if part.model.kind not in kinds:
        raise InputError(
            f"a model of the kind {part.model.kind.upper()} does not fit it. Give "
            f"plant.models.{part.name} as one of {', '.join(kinds).upper()}."
        )
    return part.model
