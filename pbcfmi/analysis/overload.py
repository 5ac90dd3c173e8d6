"""Where a loop rests if its equilibrium is beyond a current limit."""

from dataclasses import replace

import numpy as np

from pbcfmi.analysis.closed_loop import ClosedLoop
from pbcfmi.analysis.equilibrium import Equilibrium
from pbcfmi.control.targets import Targets
from pbcfmi.core.timing import Array


def limits_passed(loop: ClosedLoop, z: Array) -> dict[int, float]:
    """For each state that is beyond its limit: that limit, with the state's sign."""
    limits = loop.setup.current_limits
    passed = np.flatnonzero(np.abs(z) > limits).tolist()
    return {k: float(np.sign(z[k]) * limits[k]) for k in passed}


def on_the_limits(loop: ClosedLoop, passed: dict[int, float]) -> Equilibrium | None:
    """None unless the limited currents decide every control."""
    start, wanted = replace(loop.beliefs[0], model=loop.model), np.array(list(passed.values()))
    if len(loop.beliefs) > 1 or len(passed) != len(start.u):
        return None
    n = len(start.z)
    targets = Targets([], np.empty((0, n)), np.empty(0), np.ones(n, bool), 1 / abs(wanted), None)
    with np.errstate(all="ignore"):
        found = targets.nearest(start, np.eye(n)[list(passed)], wanted)
    return Equilibrium(found[0].z, found[0].u) if found else None
