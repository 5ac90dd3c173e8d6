"""Which blocks a station's controller has, for a law and its options."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pbcfmi.control.blocks.block import Block
from pbcfmi.control.blocks.estimator import SourceEstimator
from pbcfmi.control.blocks.limiter import CurrentLimiter
from pbcfmi.control.blocks.reference import Ramp, ReferenceGenerator
from pbcfmi.control.blocks.ripple import RippleRemoval
from pbcfmi.control.controller import LOGS, Controller
from pbcfmi.control.law import ControlLaw, current_limits, ramp_slopes
from pbcfmi.control.nominal import Nominal
from pbcfmi.control.setpoints import Conditions, Setpoints
from pbcfmi.core.timing import Vector
from pbcfmi.plants.names import named_after
from pbcfmi.plants.port_hamiltonian import form_of

LIMITING, UNREACHABLE = "limiting", "unreachable"


@dataclass(frozen=True)
class Diagram:
    law: ControlLaw
    first: Nominal
    """The nominal model at the start of the run."""
    delay: int
    has_shifted_carriers: bool = False

    def controller(self, nominal: Nominal, small_signal: bool = False) -> Controller:
        """Return the controller for a nominal model. Small signals reach no limit and no ramp."""
        law, blocks, r = self.law, list[Block[Any]](), np.empty(0)
        if self.has_shifted_carriers:
            blocks.append(RippleRemoval())
        if law.estimator_bandwidth:
            form = form_of(nominal.model)
            # Without matrices the sources are unknown, so the log shows only their error e.
            known = form.E if form else np.zeros(len(nominal.z_star))
            blocks.append(SourceEstimator(law.estimator_bandwidth, known))
        if law.moves_reference:
            conditions, r = self.conditions(nominal), self.setpoints.values(nominal)
            if law.ramp and not small_signal:
                blocks.append(Ramp(self.slopes, conditions.S, conditions.r_0))
            blocks.append(ReferenceGenerator(conditions))
        blocks.append(law.sampled(nominal))
        if self.limiter and not small_signal:
            blocks.append(self.limiter)
        by_name = {block.name: block for block in blocks}
        is_centred = law.sampled_form == "centred"
        return Controller(by_name, nominal.design, r, self.delay, law.predicts_delay, is_centred)

    def output_names(self) -> list[str]:
        """Name the controls and the logged signals."""
        first = self.first
        names = {
            "y": [named_after(control, "y") for control in first.controls],
            "s": [named_after(control, "s") for control in first.controls],
            "E": list(map(estimate_name, first.states)),
            UNREACHABLE: [first.station.prefix + UNREACHABLE],
            LIMITING: [first.station.prefix + LIMITING],
        }
        logged = {key for block in self.controller(first).blocks.values() for key in block.logs}
        return [*first.controls, *(name for key in LOGS if key in logged for name in names[key])]

    @cached_property
    def setpoints(self) -> Setpoints:
        return Setpoints.of(self.first)

    @cached_property
    def slopes(self) -> Vector:
        return ramp_slopes(self.law, self.first, self.setpoints)

    def conditions(self, nominal: Nominal) -> Conditions:
        return self.setpoints.conditions(nominal, self.conditions_follow_the_estimate)

    @cached_property
    def conditions_follow_the_estimate(self) -> bool:
        if not self.law.estimator_bandwidth:
            return False
        return bool(self.setpoints.sensitivity_to_sources(self.first).any())

    @cached_property
    def limiter(self) -> CurrentLimiter | None:
        if not self.law.limit:
            return None
        first, limits = self.first, current_limits(self.law, self.first)
        is_limited = limits > 0
        gain = first.design.M_inverse @ first.model.jacobians(first.z_star, first.u_star)[1]
        directions = np.where(is_limited[:, None], gain, 0.0)
        if is_limited.any() and np.linalg.matrix_rank(gain[is_limited]) == is_limited.sum():
            directions[is_limited] = np.linalg.pinv(gain[is_limited]).T
        directions[is_limited] /= np.abs(directions[is_limited]).max(axis=1, keepdims=True)
        return CurrentLimiter(limits, tuple(np.flatnonzero(is_limited).tolist()), directions)


def estimate_name(state: str) -> str:
    """Name the estimated source in a state's equation."""
    return f"E_{state}"
