"""Where a loop settles if its equilibrium is beyond a current limit."""

import numpy as np

from pbcfmi.analysis.closed_loop import ClosedLoop
from pbcfmi.analysis.equilibrium import Equilibrium
from pbcfmi.analysis.settling import settle
from pbcfmi.core.timing import Vector

Held = dict[int, float]
"""The limit of each state that is on it or beyond it, with the state's sign."""


def limits_passed(loop: ClosedLoop, z: Vector) -> Held:
    limits = loop.setup.current_limits
    passed = np.flatnonzero(np.abs(z) > (1 + 1e-9) * limits).tolist()
    return {k: float(np.sign(z[k]) * limits[k]) for k in passed}


def on_the_limits(loop: ClosedLoop, step: float, passed: Held) -> tuple[Held, Equilibrium | None]:
    """Return the limits that hold their currents in a steady state, and that equilibrium.

    Holding one current may bring another back within its limit, so the fewest that do are taken.
    There is no equilibrium to name where it depends on the way there. That is so if the limiter
    stops more integrators than it holds currents.
    """
    if len(loop.nominal_models) > 1:
        return passed, None
    limiter, pending = loop.setup.diagrams[0].limiter, [{k: limit} for k, limit in passed.items()]
    assert limiter
    for held in pending:
        is_moved = (np.abs(limiter.directions[list(held)]) > 1e-9).any(axis=0)
        overruled = tuple(np.flatnonzero(is_moved).tolist())
        if len(overruled) == len(held):
            if not (found := settle(loop, step, held, overruled)):
                continue
            if not (more := limits_passed(loop, found.at.z)):
                return held, Equilibrium(found.at.z, found.at.u)
        else:
            more = passed
        larger = (held | {k: limit} for k, limit in more.items() if k not in held)
        pending += [own for own in larger if own not in pending]
    return passed, None
