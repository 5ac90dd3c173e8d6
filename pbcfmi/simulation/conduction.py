"""Whether an averaged run of a converter with a diode stayed where its model holds."""

import logging

import numpy as np

from pbcfmi.analysis.conduction import half_ripple
from pbcfmi.plants.plant import model_of
from pbcfmi.results.log import Log
from pbcfmi.scenario.scenario import Scenario

_log = logging.getLogger("pbcfmi")


def warn_if_discontinuous(scenario: Scenario, log: Log) -> None:
    times, plant = log["time"], scenario.plant
    z, u = np.column_stack([log[name] for name in plant.states]), log["u"][:, None]
    intervals = np.split(np.arange(len(times)), np.searchsorted(times, scenario.starts[1:]))
    for start, rows in zip(scenario.starts, intervals, strict=True):
        model = model_of(plant, scenario.actual.at(start))
        below = rows[z[rows, 0] < half_ripple(model, z[rows], u[rows], scenario.clock.step)]
        if len(below):
            _log.warning(
                "at t = %.6g s the diode would block, and from there the averaged model does not "
                'hold. Set controller.modulation = "pwm" to simulate that.',
                times[below[0]],
            )
            return
