"""One controller's block diagram: its parts in order, and the values that they start from."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pbcfmi.control.belief import Belief
from pbcfmi.control.law import Law
from pbcfmi.control.sampled import estimator, limiter, reference, ripple
from pbcfmi.control.sampled.model import model_fields
from pbcfmi.control.sampled.record import Part
from pbcfmi.control.targets import Targets
from pbcfmi.core.timing import Array
from pbcfmi.plants.model import named_after

LIMITING, UNREACHABLE = "limiting", "unreachable"


@dataclass(frozen=True)
class Diagram:
    law: Law
    first: Belief
    delay: int
    shifts: Array | None = None
    """Of the carriers, where there are several."""

    @cached_property
    def targets(self) -> Targets:
        return Targets.of(self.first)

    @cached_property
    def rescales(self) -> bool:
        return bool(self.law.estimator_rate and self.targets.rescaling(self.first).any())

    def parts(self, with_limit: bool = True) -> list[Part]:
        """Measure, estimate, reference, law, limit. A reference that stays is aimed at first."""
        law, limits = self.law, with_limit and bool(self.law.limit)
        compares = limits or bool(law.estimator_rate)
        return [
            *[law.aim] * (not law.tracks),
            *[ripple.remove_ripple] * (self.shifts is not None),
            *[estimator.observe] * compares,
            *[estimator.estimate] * bool(law.estimator_rate),
            *([*self.reference_parts(), law.aim] if law.tracks else []),
            *law.parts(),
            *[limiter.limit_current, law.hold] * limits,
            *[estimator.remember] * compares,
        ]

    def reference_parts(self) -> list[Part]:
        """From the set-points to z* and u*."""
        solver = reference.follow if self.targets.closed.all() else reference.dispatch
        return [reference.ramp, solver]

    @cached_property
    def fields(self) -> dict[str, Any]:
        """Its settings and its first state. The rest of the record is 0."""
        law, first = self.law, self.first
        fields = {
            **{"n": len(first.z), "m": len(first.u), "low": first.low, "high": first.high},
            **{"z_star": first.z, "u_star": first.u, "u": first.u, "precision": 1e-6},
            **{"lag": self.delay, "applied": np.tile(first.u, (self.delay + 2, 1))},
            **{"tracks": law.tracks, "estimates": law.estimator_rate > 0, "ramps": bool(law.ramp)},
        }
        if self.shifts is not None:
            fields["shift"] = self.shifts
        if law.limit:
            limit = law.current_limits(first)
            sweeps = 1 if np.count_nonzero(limit) == 1 else 3
            fields |= {"limit": limit, "relief": law.relief(first), "sweeps": sweeps}
        if law.tracks:
            fields |= self.reference_fields()
        return fields | law.fields(first, self.delay) | self.design(first)

    def reference_fields(self) -> dict[str, Any]:
        """What `reference_parts` need."""
        targets = self.targets
        fields = {"p": len(targets.weight), "weight": targets.weight, "closed": targets.closed}
        fields["rescales"] = self.rescales
        if targets.rising is not None:
            fields |= {"may_fold": True, "rising": targets.rising}
        return fields | {"ramp": self.law.slopes(self.first, targets)} | self._aims(self.first)

    def design(self, belief: Belief) -> dict[str, Any]:
        """The fields that change with set-points and estimates."""
        aims = self._aims(belief) if self.law.tracks else {"z_star": belief.z, "u_star": belief.u}
        return aims | model_fields(belief.model) | self.law.design(belief)

    def outputs(self) -> dict[str, tuple[str, int]]:
        """What its slave gives, each with its field and its place in that."""
        law, first = self.law, self.first
        found = {name: ("u", j) for j, name in enumerate(first.controls)}
        for letter, field in law.logs.items():
            found |= {
                named_after(name, letter): (field, j) for j, name in enumerate(first.controls)
            }
        if law.estimator_rate:
            found |= {estimate_name(name): ("E_hat", k) for k, name in enumerate(first.states)}
        flags = [UNREACHABLE] * law.tracks + [LIMITING] * bool(law.limit)
        return found | {first.station.prefix + flag: (flag, 0) for flag in flags}

    def _aims(self, belief: Belief) -> dict[str, Array]:
        S, r_0, r = self.targets.conditions(belief)
        aims = {"S": S, "r_0": r_0, "r_target": r}
        if self.rescales:
            aims["S_e"] = self.targets.rescaling(belief)
        return aims if self.targets.closed.all() else aims | {"S_inv": np.linalg.inv(S)}


def estimate_name(state: str) -> str:
    """Of the estimated source in a state's equation."""
    return f"E_{state}"
