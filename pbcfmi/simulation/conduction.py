"""Whether an averaged run of a converter with a diode stayed where its model holds."""

import logging

import numpy as np

from pbcfmi.plants.form import least_current
from pbcfmi.results.log import Log
from pbcfmi.scenario.scenario import Scenario

_log = logging.getLogger("pbcfmi")


def warn_if_discontinuous(scenario: Scenario, log: Log) -> None:
    times, plant = log["time"], scenario.plant
    z, u = np.column_stack([log[name] for name in plant.states]), log["u"][:, None]
    for start, rows in zip(
        scenario.starts,
        np.split(np.arange(len(times)), np.searchsorted(times, scenario.starts[1:])),
        strict=True,
    ):
        model = plant.matrices(scenario.actual.at(start))
        if len(
            below := rows[z[rows, 0] < least_current(model, z[rows], u[rows], scenario.clock.step)]
        ):
            _log.warning(
                "at t = %.6g s the diode would block, and from there the averaged model does not "
                'hold. Set controller.modulation = "pwm" to simulate that.',
                times[below[0]],
            )
            return
