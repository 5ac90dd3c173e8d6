"""Newton's method for a fixed point of the period map."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pbcfmi.control.nominal.operating_point import LONGEST_STEP
from pbcfmi.core.arrays import Matrix, Vector, equilibration

_NEWTON_ITERATIONS, _TRANSIENT_ITERATIONS = 25, 120


class Linearised(NamedTuple):
    """The map near one x, whose first entries are the plant's state z."""

    change: Vector
    """P(x) − x."""
    places: Vector
    """These entries of x are its dynamic states. The others only follow them."""
    jacobian: Matrix
    """∂P/∂x − I, for those entries."""
    control_by_state: Matrix


def fixed_point(
    linearised: Callable[[Vector], Linearised],
    guess: Vector,
    z_scale: Vector,
    u_range: Vector,
    precision: float,
) -> Vector | None:
    """Solve P(x) = x, or return None.

    Where Newton's method fails, it follows the transient by the backward Euler method. That starts
    with steps of one period, and lengthens them until they are Newton's steps again.
    """
    for periods, iterations in ((np.inf, _NEWTON_ITERATIONS), (1.0, _TRANSIENT_ITERATIONS)):
        x, move = guess, np.inf
        for _ in range(iterations):
            with np.errstate(all="ignore"):
                change, places, J, C = linearised(x)
            if not (np.isfinite(J).all() and np.isfinite(change[places]).all()):
                break
            size, residual = np.abs(x[places]), change[places]
            step = least_step(J - np.eye(len(J)) / periods, -residual)
            size[: len(z_scale)] = z_scale
            was_short = move < precision
            move = np.abs([*C @ step / u_range, *step[: len(z_scale)] / z_scale / 5]).max()
            change[places] = step / max(1.0, move / LONGEST_STEP)
            x = x + change
            # An integrator that winds up for ever moves neither z nor u, and is no steady state.
            negligible = 1e-6 * np.abs(J) @ size + 1e-12 * np.abs(J).max(axis=1)
            # Rounding may keep a step from ever being shorter.
            is_the_last = move < (precision if was_short else 1e-4 * precision)
            if periods == np.inf and is_the_last and (np.abs(residual) <= negligible).all():
                return x
            if move < LONGEST_STEP / 4:
                periods = 2 * periods if periods < 1e8 else np.inf
    return None


def least_step(A: Matrix, b: Vector) -> Vector:
    """Solve A x = b, whatever the units of its rows and columns are.

    A lossless plant or an integrator with no gain makes A singular, and x is then the least step.
    """
    rows, columns = equilibration(A)
    return columns * np.linalg.lstsq(A * np.outer(rows, columns), rows * b, rcond=1e-14)[0]
