"""Which blocks a station's controller has, for a law and its options."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pbcfmi.control.blocks.block import Block
from pbcfmi.control.blocks.limiter import CurrentLimiter
from pbcfmi.control.blocks.reference import Ramp, ReferenceGenerator
from pbcfmi.control.blocks.takeover import HoldingControl, Takeover
from pbcfmi.control.blocks.voltage_loop import VoltageLoop
from pbcfmi.control.controller import LOGS, Controller
from pbcfmi.control.law import ControlLaw, current_limits, ramp_slopes
from pbcfmi.control.nominal import Nominal
from pbcfmi.control.operating_point import OperatingPoints
from pbcfmi.control.sensing import Sensing
from pbcfmi.control.sensors import Sensors
from pbcfmi.control.setpoints import Conditions, Setpoints
from pbcfmi.control.supervision import Supervision, lockouts, stuck_sensors, supervisor
from pbcfmi.core.errors import InputError, about
from pbcfmi.core.timing import Vector
from pbcfmi.core.units import without_prefix
from pbcfmi.plants.names import named_after

LIMITING, UNREACHABLE = "limiting", "unreachable"


@dataclass(frozen=True)
class Diagram:
    law: ControlLaw
    first: Nominal
    """The nominal model at the start of the run."""
    sensing: Sensing
    delay: int
    step: float
    """The sample time, for which an observer is designed."""
    is_switched: bool = False
    supervision: Supervision | None = None
    """Without it, the controller runs from the first sample to the last."""

    @classmethod
    def of(
        cls, law: ControlLaw, first: Nominal, delay: int, step: float, states_only: bool = False
    ) -> "Diagram":
        """Choose a law's sensors and blocks.

        If the law names no sensors, `states_only` keeps it from measuring outputs as well.
        """
        cascade = law.states_of_a_cascade(first)
        if law.acts_on_errors:
            sensors = Sensors.of_errors(first, law.sensors)
        elif law.sensors is None:
            sensors = Sensors.of_every_state(first, law.has_estimator and not states_only)
        else:
            sensors = Sensors.named(first, law.sensors, cascade)
        return cls(law, first, Sensing(sensors, first, filters_the_esr=not cascade), delay, step)

    def controller(self, nominal: Nominal, small_signal: bool = False) -> Controller:
        """Return the controller for a nominal model.

        Small signals reach no limit and no ramp, and give a supervisor nothing to do.
        """
        law, r, is_supervised = self.law, np.empty(0), bool(self.supervision and not small_signal)
        blocks = self.sensing.blocks(nominal, self.bandwidths, self.step, self.is_switched)
        blocks.append(self.takeover(nominal) if is_supervised else None)
        blocks.append(self.sensing.estimator(nominal, self.bandwidths, is_supervised))
        if law.acts_on_errors:
            r = self.setpoints.values(nominal)
            if is_supervised and (points := self.operating_points(nominal)):
                blocks.append(HoldingControl(points))
            if law.ramp and not small_signal:
                blocks.append(Ramp(self.slopes, S=None, r_0=None))
        elif self.moves_reference:
            conditions, r = self.conditions(nominal), self.setpoints.values(nominal)
            blocks.append(self.sensing.output_offset(conditions, self.bandwidths))
            if law.ramp and not small_signal:
                blocks.append(Ramp(self.slopes, conditions.S, conditions.r_0))
            blocks += [self.voltage_loop, ReferenceGenerator(conditions)]
        blocks += [law.sampled(nominal), None if small_signal else self.limiter]
        blocks += self._supervising if is_supervised else []
        by_name: dict[str, Block[Any]] = {block.name: block for block in blocks if block}
        timing = self.delay, law.predicts_delay, law.sampled_form == "centred"
        plain = Controller(by_name, nominal.design, r, len(self.sensors.names), *timing)
        if not is_supervised:
            return plain
        return replace(plain, monitors=len(self._monitored), bounds_integrator=self.is_guarded)

    @property
    def readings(self) -> list[str]:
        """The law's sensors, followed by those that only a lockout needs."""
        return [*self.sensors.names, *self._monitored]

    def output_names(self) -> list[str]:
        """Name the controls and the logged signals."""
        first = self.first
        names = {
            "y": [named_after(control, "y") for control in first.controls],
            "s": [named_after(control, "s") for control in first.controls],
            "E": list(map(estimate_name, first.states)),
            "z_hat": [observed_name(first.states[k]) for k in self.sensing.unmeasured],
        }
        names |= {flag: [self.flag_name(flag)] for flag in LOGS if flag not in names}
        logged = {key for block in self.controller(first).blocks.values() for key in block.logs}
        return [*first.controls, *(name for key in LOGS if key in logged for name in names[key])]

    def flag_name(self, flag: str) -> str:
        """Return the name of a logged flag or status, which gives way to a control of that name."""
        name = self.first.station.prefix + flag
        return f"controller.{name}" if name in self.first.controls else name

    def check(self) -> None:
        """Refuse a plant, an operating point or sensors with which the law cannot work."""
        law, first = self.law, self.first
        law.check(first)
        limits = current_limits(law, first)
        self.sensing.check(law, self.step, self.is_switched)
        if self.adapts or law.ramp:
            reasons = {"estimator": law.has_estimator, "ramp": law.ramp, "sensors": law.sensors}
            with about(next((key for key, has in reasons.items() if has), "voltage_loop")):
                setpoints = self.setpoints
            ramp_slopes(law, first, setpoints)
        if law.sensors is not None and not law.acts_on_errors:
            self.sensing.check_what_is_regulated(limits)
        if self.supervision:
            supervisor(law, first, self.readings, self.supervision)
        if law.voltage_loop_bandwidth and not self.regulated_capacitors:
            raise InputError(
                "voltage_loop: no set-point is the voltage of a capacitor. Remove the key."
            )

    @property
    def sensors(self) -> Sensors:
        return self.sensing.sensors

    @property
    def setpoints(self) -> Setpoints:
        return self.sensing.setpoints

    @property
    def adapts(self) -> bool:
        """Whether its operating point follows what it measures."""
        return bool(self.law.has_estimator or self.voltage_loop or self.sensors.inputs)

    @property
    def moves_reference(self) -> bool:
        """Whether its operating point is found anew in each sample."""
        return self.adapts or (bool(self.law.ramp) and not self.law.acts_on_errors)

    @property
    def is_guarded(self) -> bool:
        """Whether its first start can be bumpless, and its integrator is bounded."""
        return bool(self.supervision and not self.supervision.only_trips)

    @property
    def is_plain(self) -> bool:
        """Whether small signals pass through nothing but the law."""
        return self.sensors.are_the_states and not self.adapts

    @property
    def has_shifted_carriers(self) -> bool:
        return self.is_switched and len(self.first.u_star) > 1 and not self.law.acts_on_errors

    @cached_property
    def bandwidths(self) -> float | Vector | None:
        """The estimator's Γ/2π in Hz: one for all sources, or one for each."""
        given = self.law.estimator_bandwidths
        return self.sensing.for_each_source(given) if isinstance(given, dict) else given or None

    @cached_property
    def slopes(self) -> Vector:
        return ramp_slopes(self.law, self.first, self.setpoints)

    def conditions(self, nominal: Nominal) -> Conditions:
        follows = self.law.has_estimator and self.sensing.sources_move_the_setpoints
        return self.setpoints.conditions(nominal, follows)

    def takeover(self, nominal: Nominal) -> Takeover | None:
        """Only an estimator that has a reading of every state can take over a running converter."""
        has_estimator = self.bandwidths is not None and self.sensors.gives_each_state
        if not (has_estimator and self.is_guarded):
            return None
        return Takeover(self.conditions(nominal), self.sensing.equations_to_blame)

    def operating_points(self, nominal: Nominal) -> OperatingPoints | None:
        """Return those of the nominal model, or None if the set-points give no conditions."""
        if not (setpoints := self._setpoints_of_the_model):
            return None
        return OperatingPoints(setpoints.conditions(nominal), setpoints.spare_values)

    @cached_property
    def _setpoints_of_the_model(self) -> Setpoints | None:
        """A law that acts on errors needs no model, and so it may have set-points of any kind."""
        if not self.law.acts_on_errors:
            return self.setpoints
        try:
            return Setpoints.of(self.first, Sensors.of_every_state(self.first, True))
        except (InputError, np.linalg.LinAlgError):
            return None

    @cached_property
    def _monitored(self) -> list[str]:
        locking = lockouts(self.law, self.first) if self.supervision else {}
        return [name for name in locking if name not in self.sensors.names]

    @cached_property
    def _supervising(self) -> list[Block[Any] | None]:
        assert self.supervision
        stuck = None
        if self.bandwidths is not None:
            stuck = stuck_sensors(self.sensing, self.first, self.has_shifted_carriers)
        return [stuck, supervisor(self.law, self.first, self.readings, self.supervision)]

    @cached_property
    def regulated_capacitors(self) -> dict[int, int]:
        """The state of each set-point that is a capacitor's voltage, by that set-point's place."""
        plant, forms = self.first.plant, self.sensors.forms
        states = {k: forms[name].state for k, name in enumerate(plant.setpoints) if name in forms}
        units = [without_prefix(unit)[1] for unit in plant.states.values()]
        return {k: j for k, j in states.items() if j is not None and units[j] in ("V", "")}

    @cached_property
    def voltage_loop(self) -> VoltageLoop | None:
        if not (bandwidth := self.law.voltage_loop_bandwidth):
            return None
        regulated = self.regulated_capacitors
        return VoltageLoop(bandwidth, tuple(regulated.values()), tuple(regulated))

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
        limited = tuple(np.flatnonzero(is_limited).tolist())
        return CurrentLimiter(limits, limited, directions, self.law.saturates)


def estimate_name(state: str) -> str:
    """Name the estimated source in a state's equation."""
    return f"E_{state}"


def observed_name(state: str) -> str:
    """Name the observer's estimate of a state: `i_L[1]` has `i_L_hat[1]`."""
    stem, bracket, index = state.partition("[")
    return f"{stem}_hat{bracket}{index}"
