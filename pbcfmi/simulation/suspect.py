"""Which one parameter of the Python model would make it behave as the FMU does."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pbcfmi.core.timing import Array
from pbcfmi.core.units import show
from pbcfmi.plants.plant import Plant
from pbcfmi.simulation.moving_plant import MovingPlant
from pbcfmi.simulation.probe import Record
from pbcfmi.simulation.replay import Replay

_ROWS = 8000
_LEFT_OVER = 0.03  # of the error, at most, for one parameter to have explained it


def find_suspect(plant: Plant, record: Record, spans: Array) -> tuple[str, str] | None:
    """Return the parameter that best explains a failed plant check, and a sentence about it.

    Single steps are fitted, since their error is smooth in a parameter.
    """
    fixed, rows = record.actual.fixed, slice(_ROWS)

    def residual(changes: dict[str, float]) -> Array:
        changed = MovingPlant(plant, replace(record.actual, fixed={**fixed, **changes}))
        replay = Replay(changed, record.u[0], 1)
        return (replay(record.times[rows], record.z[rows], record.u[rows]) / spans).ravel()

    unchanged, fits = residual({}), list[tuple[float, str, float]]()
    with np.errstate(all="ignore"):
        for turns in (1, 30):  # one turn shows the likely ones
            names = [name for _, name, _ in sorted(fits)[:3]] or list(plant.parameters)
            fits = [_fit(residual, unchanged, name, fixed[name], turns) for name in names]
    if not fits or not min(fits)[0] <= _LEFT_OVER * np.linalg.norm(unchanged):
        return None
    (_, name, value), unit = min(fits), plant.parameters[min(fits)[1]][1]
    change = value / fixed[name] - 1 if fixed[name] else np.inf
    how = f"{show(value, unit, 3)}, and not {show(fixed[name], unit, 3)}"
    if abs(change) < 0.995:
        digits = 1 if abs(change) >= 9.5e-4 else 3
        how = f"{abs(100 * change):.{digits}f} % {'larger' if change > 0 else 'smaller'}"
    return name, f"The FMU behaves as if {name} were {how}."


def _fit(
    residual: Callable[[dict[str, float]], Array], error: Array, name: str, value: float, turns: int
) -> tuple[float, str, float]:
    """Fit one parameter by the Gauss-Newton method. Returns the error left, its name and value."""
    left = float(np.linalg.norm(error))
    for _ in range(turns):
        increment = 1e-5 * abs(value) or 1e-9
        slope = (residual({name: value + increment}) - error) / increment
        if not slope @ slope > 0:
            break
        change = -(slope @ error) / (slope @ slope)
        left = float(np.linalg.norm(error + change * slope))
        # An inductance may not pass through 0.
        value = max(value + change, 0.2 * value) if value > 0 else value + change
        if turns == 1 or abs(change) < 1e-7 * abs(value):
            break
        left = float(np.linalg.norm(error := residual({name: value})))
    return left if np.isfinite(left) else np.inf, name, value
