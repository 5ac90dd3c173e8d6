"""Where a loop settles if its equilibrium is beyond a current limit."""

from dataclasses import replace

import numpy as np

from pbcfmi.analysis.closed_loop import ClosedLoop
from pbcfmi.analysis.equilibrium import Equilibrium
from pbcfmi.control.operating_point import nearest
from pbcfmi.control.setpoints import Conditions
from pbcfmi.core.timing import Vector


def limits_passed(loop: ClosedLoop, z: Vector) -> dict[int, float]:
    """Return the limit of each state that is beyond it, with the state's sign."""
    limits = loop.setup.current_limits
    passed = np.flatnonzero(np.abs(z) > limits).tolist()
    return {k: float(np.sign(z[k]) * limits[k]) for k in passed}


def on_the_limits(loop: ClosedLoop, passed: dict[int, float]) -> Equilibrium | None:
    """Return None unless the limited currents decide every control."""
    nominal, limits = loop.nominal_models[0], np.array(list(passed.values()))
    if len(loop.nominal_models) > 1 or len(passed) != len(nominal.u_star):
        return None
    n = len(nominal.z_star)
    # The limits take the place of the set-points.
    conditions = Conditions(
        S=np.eye(n)[list(passed)],
        r_0=0 * limits,
        weight=1 / np.abs(limits),
        rising=None,
        closed=(True,) * n,
        S_by_e=None,
    )
    found = nearest(replace(nominal.design, model=loop.model), conditions, limits, np.zeros(n))
    return Equilibrium(found[0].z_star, found[0].u_star) if found else None
