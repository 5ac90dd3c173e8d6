"""Refusing set-points that no equilibrium reaches, with the range that one does."""

import numpy as np

from pbcfmi.core.errors import InputError
from pbcfmi.core.timing import Values
from pbcfmi.core.timing.timeline import Timeline
from pbcfmi.core.units import show
from pbcfmi.plants.plant import Plant, defaults, model_of, operating_state


def check_reachable(plant: Plant, nominal: Timeline) -> None:
    before = defaults(plant.setpoints)
    for t in nominal.probes():
        values = nominal.at(t)
        if cause := _obstacle(plant, values):
            when = f" at t = {t:g} s" if t > nominal.curve.times[0] else ""
            raise InputError(_explain(plant, values, before, cause, when))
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
        if found := _range(plant, values, name, before[name]):
            low, high, asked = (show(x, plant.setpoints[name][1]) for x in (*found, values[name]))
            if found[1] - found[0] < 1e-6 * abs(values[name]):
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
