"""Has a run stopped because a voltage collapsed?

Each FMU's solver fails in its own words, so the plant's Python model is asked for the cause.
"""

from collections.abc import Mapping

import numpy as np
from scipy.integrate import RK45

from pbcfmi.core.errors import CollapseError
from pbcfmi.core.timing import Vector
from pbcfmi.plants.plant import model_of
from pbcfmi.scenario.scenario import Scenario

_RUNAWAY = 1e3
"""A rate that grows by this factor within a step is on its way to infinity."""
_MOST_EVALUATIONS = 20_000
"""A run that has diverged can leave the plant too stiff to solve, and that is no collapse."""


def find_collapse(scenario: Scenario, last_row: Mapping[str, float]) -> CollapseError | None:
    """Solve the step that follows the run's last row, and return the collapse if it has one."""
    plant = scenario.plant
    if not (scenario.has_model and last_row) or scenario.switches_a_circuit:
        return None
    start = last_row["time"]
    z, u = (
        np.array([last_row[name] for name in names]) for names in (plant.states, plant.controls)
    )
    model = model_of(plant, scenario.actual.at(start))
    storage = np.diag(model.mass)

    def rates(t: float, z: Vector) -> Vector:
        return np.linalg.solve(model.mass, model.f(z, u))

    def speeds(z: Vector) -> Vector:
        """Return each state's rate, weighted so that amperes and volts compare by energy."""
        return np.sqrt(storage) * np.abs(rates(0.0, z))

    with np.errstate(all="ignore"):
        if not np.isfinite(rates(0.0, z)).all():
            return None
        solver = RK45(rates, 0.0, z, scenario.clock.step, rtol=1e-9, atol=1e-30)
        while solver.status == "running" and speeds(solver.y).max() < _RUNAWAY * speeds(z).max():
            if solver.nfev > _MOST_EVALUATIONS:
                return None
            solver.step()
        fastest = int(speeds(solver.y).argmax())
    name, unit = list(plant.states.items())[fastest]
    if solver.status == "finished" or unit != "V" or abs(solver.y[fastest]) >= abs(z[fastest]):
        return None
    return CollapseError(
        f"{name} collapsed at t = {start + solver.t:.6g} s, and the plant has no solution beyond "
        "that time. A constant-power load draws ever more current as its voltage falls. "
        "Lower its power, raise the current limit, or start nearer to the operating point."
    )
