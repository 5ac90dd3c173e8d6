"""Whether a run of a converter with diodes stayed where its averaged model holds."""

import logging

import numpy as np

from pbcfmi.analysis.conduction import half_ripple
from pbcfmi.plants.plant import model_of
from pbcfmi.results.layout import SAMPLE, duty_name
from pbcfmi.results.log import Log
from pbcfmi.scenario.scenario import Scenario

_log = logging.getLogger("pbcfmi")


def warn_if_discontinuous(scenario: Scenario, log: Log) -> None:
    if found := blocking_diode(scenario, log):
        _log.warning(
            "at t = %.6g s %s would block, and from there the averaged model does not "
            'hold. Set controller.modulation = "pwm" to simulate that.',
            *found,
        )


def blocking_diode(scenario: Scenario, log: Log) -> tuple[float, str] | None:
    """Return the first time at which a diode's current reaches 0, and that diode's name."""
    times, plant = log["time"], scenario.plant
    if not (scenario.diode or plant._validity):
        return None
    z = np.column_stack([log[name] for name in plant.states])
    samples = np.flatnonzero(log[SAMPLE]) if scenario.pwm else np.arange(len(times))
    intervals = np.split(samples, np.searchsorted(times[samples], scenario.starts[1:]))
    for start, rows in zip(scenario.starts, intervals, strict=True):
        p = scenario.actual.at(start)
        if not len(rows):
            continue
        if plant._validity:
            duties = (duty_name(u, plant.controls) if scenario.pwm else u for u in plant.controls)
            settled = np.array([np.median(log[name][rows]) for name in duties])
            least = plant._validity.least_margins(p, settled, z[rows])
        else:
            u = log["u"][rows, None]
            ripple = half_ripple(model_of(plant, p), z[rows], u, scenario.clock.step)
            least = {"the diode": z[rows, 0] - ripple}
        if found := [(times[rows[i < 0]][0], name) for name, i in least.items() if (i < 0).any()]:
            return min(found)
    return None
