"""What a block is."""

from typing import ClassVar, Generic, TypeVar

from pbcfmi.control.sample import Sample
from pbcfmi.control.signals import Design, SteadyState

State = TypeVar("State")


class Block(Generic[State]):
    """A subclass is a frozen dataclass of its settings, and so is its state."""

    name: ClassVar[str]
    logs: ClassVar[tuple[str, ...]] = ()
    """The signals that it adds to `Sample.logs`."""

    def start(self, design: Design) -> State:
        """Return its state for a start at the design's operating point."""
        raise NotImplementedError

    def restart(self, state: State, sample: Sample) -> tuple[State, Sample]:
        """Return the state from which it takes its first step, and the sample for the next block.

        This runs before the first sample, and again after each time that the gates were off.
        """
        fresh = self.start(sample)
        return fresh, self.step(fresh, sample)[1]

    def settled(self, design: Design, steady: SteadyState) -> State:
        """Return its state once the loop has settled, about which it is linearised."""
        return self.start(design)

    def step(self, state: State, sample: Sample) -> tuple[State, Sample]:
        """Return its next state, and the sample with its results."""
        raise NotImplementedError

    def anti_windup(self, before: State, after: State, sample: Sample) -> State:
        """Return its next state, given that a current limit may have overruled the law."""
        return after
