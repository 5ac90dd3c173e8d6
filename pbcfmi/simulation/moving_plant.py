"""A plant's equation over a run, in which events and profiles change some of its numbers."""

from pbcfmi.core.timing import Values
from pbcfmi.core.timing.timeline import Timeline
from pbcfmi.core.tracing.trees import Template, flat
from pbcfmi.plants.dynamics import Dynamics
from pbcfmi.plants.plant import Plant, model_of


class MovingPlant:
    """`template` has the first dynamics, and `curve` the numbers in it that change."""

    def __init__(self, plant: Plant, actual: Timeline) -> None:
        def dynamics(p: Values) -> Dynamics:
            return Dynamics.of(model_of(plant, p))

        _, changing, self.curve = actual.map_varying(lambda p: flat(dynamics(p)))
        self.template = Template(dynamics(actual.at(actual.curve.times[0])), changing)
        self.plant, self.actual = plant, actual
