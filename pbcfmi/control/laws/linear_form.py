"""A law that has been turned into a linear filter in z."""

from collections.abc import Mapping
from typing import Self

from pbcfmi.control.blocks.filter import Filter
from pbcfmi.control.laws.law import ControlLaw, Gain
from pbcfmi.control.nominal.model import Nominal


class LinearForm(ControlLaw):
    """It keeps the sensors, the limits, the ramps and the supervisor of the law that it stands for.

    The filter is for one step and one delay, and has no counterpart in continuous time.
    """

    _filter: Filter
    _full: ControlLaw

    @classmethod
    def of(cls, full: ControlLaw, sensors: list[str], filter: Filter) -> Self:
        shared = {key: getattr(full, key) for key in ControlLaw.model_fields}
        law = cls(**shared).model_copy(update={"sensors": sensors})
        law._filter, law._full = filter, full
        return law

    def with_filter(self, filter: Filter) -> Self:
        law = self.model_copy()
        law._filter = filter
        return law

    @property
    def full(self) -> ControlLaw:
        """The law that it stands for."""
        return self._full

    @property
    def order(self) -> int:
        return len(self._filter.A) + len(self._filter.B_s)

    def sampled(self, nominal: Nominal) -> Filter:
        return self._filter

    def described(self) -> Mapping[str, Gain]:
        return {}
