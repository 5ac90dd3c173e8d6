"""What can be said of a loop around a plant's FMU, from that FMU's own linear model."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

from pbcfmi.analysis.periodic import SwitchedAssessment
from pbcfmi.loop.held import HeldFlow


@dataclass(frozen=True, eq=False)
class FmuAssessment(SwitchedAssessment):
    """No certificate applies to it, since those are about the Python model."""

    model: ClassVar[str] = "FMU"
    stable_below: ClassVar[float] = 1 + 1e-9
    not_found: ClassVar[str] = "no steady state of the FMU was found within the control's limits"

    @property
    def is_discontinuous(self) -> bool:
        return False

    @property
    def method(self) -> str:
        """This says how the FMU was linearised."""
        assert isinstance(self.loop.flow, HeldFlow)
        return self.loop.flow.rig.method

    @cached_property
    def beyond_the_model(self) -> str | None:
        return f"the set-point is out of reach, since {self.outside[0]}" if self.outside else None
