"""Which blocks a converter's controller has, for a law and its options."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pbcfmi.codegen.trees import leaves
from pbcfmi.control.blocks.block import Block
from pbcfmi.control.blocks.filter import LinearLimiter
from pbcfmi.control.blocks.light_load import DiscontinuousDuty, MeanCurrent
from pbcfmi.control.blocks.limiter import CurrentLimiter
from pbcfmi.control.blocks.passive import SampledPassiveLaw
from pbcfmi.control.blocks.pll import PhaseLockedLoop
from pbcfmi.control.blocks.reference import Droop, Ramp, ReferenceGenerator, VoltageLoop
from pbcfmi.control.blocks.sensors import StateSensors
from pbcfmi.control.blocks.takeover import HoldingControl, Takeover
from pbcfmi.control.controller import LOGS, Controller
from pbcfmi.control.laws.law import ControlLaw, current_limits, ramp_slopes
from pbcfmi.control.laws.linear import Linear
from pbcfmi.control.laws.linear_form import LinearForm
from pbcfmi.control.laws.pbc import Pbc
from pbcfmi.control.modulators.modulator import Modulator
from pbcfmi.control.nominal.boundary import Boundary, drives_one_inductor, switched_current
from pbcfmi.control.nominal.droop import feeding_currents
from pbcfmi.control.nominal.frames import phase_locked_loop
from pbcfmi.control.nominal.linearised import Linearised
from pbcfmi.control.nominal.model import Nominal
from pbcfmi.control.nominal.observer_gains import equations_with_inputs
from pbcfmi.control.nominal.operating_point import OperatingPoints
from pbcfmi.control.nominal.sensors import Sensors
from pbcfmi.control.nominal.setpoints import Conditions, Setpoints
from pbcfmi.control.sensing import Sensing
from pbcfmi.control.supervision import Supervision, lockouts, stuck_sensors, supervisor
from pbcfmi.core.arrays import Vector
from pbcfmi.core.errors import InputError, about
from pbcfmi.core.units import without_prefix
from pbcfmi.plants.plant import named_after

LIMITING, UNREACHABLE = "limiting", "unreachable"


@dataclass(frozen=True)
class Structure:
    """A controller's law, sensors and timing, which stay the same whatever its set-points are."""

    law: ControlLaw
    first: Nominal
    """The nominal model at the start of the run."""
    sensing: Sensing
    delay: int
    """The time from a sample until its control acts, to the nearest whole step."""
    step: float
    """The sample time, in s."""
    modulator: Modulator | None = None
    """Without one, the plant takes the control as the mean over a step."""
    supervision: Supervision | None = None
    """Without it, the controller runs from the first sample to the last."""

    @classmethod
    def of(
        cls, law: ControlLaw, first: Nominal, delay: int, step: float, states_only: bool = False
    ) -> "Structure":
        """Choose a law's sensors and blocks.

        If the law names no sensors, `states_only` keeps it from measuring outputs as well.
        """
        cascade = law.states_of_a_cascade(first)
        if isinstance(law, Linear):
            sensors = law.its_sensors(first)
        elif isinstance(law, LinearForm):
            sensors = Sensors.of_errors(first, law.sensors or [])
        elif law.sensors is None:
            has_estimator = isinstance(law, Pbc) and law.has_estimator
            sensors = Sensors.of_every_state(first, has_estimator and not states_only)
        else:
            sensors = Sensors.named(first, law.sensors, cascade)
        if isinstance(law, Pbc) and law.pll:
            sensors = sensors.with_the_voltage(first, law.pll.voltage)
        return cls(law, first, Sensing(sensors, first, filters_the_esr=not cascade), delay, step)

    def controller(self, nominal: Nominal, small_signal: bool = False) -> Controller:
        """Return the controller for a nominal model.

        Small signals reach no limit and no ramp, and give a supervisor nothing to do.
        """
        r, is_supervised = np.empty(0), bool(self.supervision and not small_signal)
        has_a_ramp, law = self.law.ramp and not small_signal, self.law.sampled(nominal)
        blocks = self.sensing.blocks(nominal, self.bandwidths, self.step, self.modulator)
        mean_current, discontinuous_duty = self._for_light_load
        if mean_current:
            blocks.insert(1, mean_current)
            blocks.insert(
                3,
                StateSensors(self.sensors.places_of_the_state)
                if self.sensors.are_the_states
                else None,
            )
        blocks.insert(0, self.pll)
        blocks.append(self.takeover(nominal) if is_supervised else None)
        blocks.append(
            self.sensing.estimator(nominal, self.bandwidths, is_supervised or bool(mean_current))
        )
        if self.acts_on_errors:
            r = self.setpoints.values(nominal)
            regulated = self.sensors.regulated
            if is_supervised and not self.is_in_z and (points := self.operating_points(nominal)):
                blocks.append(HoldingControl(points, regulated))
            blocks.append(Ramp(self.slopes, None, None, regulated) if has_a_ramp else None)
        elif self.moves_reference:
            conditions, r = self.conditions(nominal), self.setpoints.values(nominal)
            blocks.append(Ramp(self.slopes, conditions.S, conditions.r_0) if has_a_ramp else None)
            blocks.append(self.sensing.output_offset(conditions, self.bandwidths))
            blocks.append(ReferenceGenerator(self.voltage_loop, conditions, self.droop))
        if isinstance(law, SampledPassiveLaw):
            law = replace(law, bounds_integrator=is_supervised and self.is_guarded)
        blocks += [law, discontinuous_duty, None if small_signal else self.limiter]
        blocks += self._supervising if is_supervised else []
        return Controller(
            blocks={block.name: block for block in blocks if block},
            design=nominal.design,
            r=r,
            sensors=len(self.sensors.names),
            delay=self.delay,
            predicts_delay=bool(self.passive and self.passive.compensate_delay),
            is_centred=bool(self.passive and self.passive.sampling == "centred"),
            monitors=len(self._monitored) if is_supervised else 0,
        )

    @property
    def passive(self) -> Pbc | None:
        """This is its law, if that is the passivity-based one."""
        return self.law if isinstance(self.law, Pbc) else None

    @property
    def has_estimator(self) -> bool:
        return bool(self.passive and self.passive.has_estimator)

    @property
    def needs_an_estimator(self) -> bool:
        has_a_droop = self.passive and self.passive.droop
        return not self.sensors.gives_each_state or bool(self.sensors.of_setpoints or has_a_droop)

    @property
    def acts_on_errors(self) -> bool:
        """Whether it measures the errors of its set-points, and knows of no state."""
        return self.sensors.gives_errors

    @property
    def is_in_z(self) -> bool:
        """Whether its law is a filter for this one step, with no counterpart in continuous time."""
        return isinstance(self.law, LinearForm)

    @property
    def measurements(self) -> list[str]:
        """The law's sensors, followed by those that only a lockout needs."""
        return [*self.sensors.names, *self._monitored]

    def output_names(self) -> list[str]:
        """Name the controls and the logged signals."""
        first = self.first
        own = first.converter.prefix if first.converter.plant else ""  # two may share a state
        names = {
            "y": [named_after(control, "y") for control in first.controls],
            "s": [named_after(control, "s") for control in first.controls],
            "of_the_law": list(self.logs_of_the_law),
            "E": [own + estimate_name(name) for name in first.states],
            "z_hat": [own + observed_name(first.states[k]) for k in self.sensing.unmeasured],
        }
        names |= {flag: [self.flag_name(flag)] for flag in LOGS if flag not in names}
        logged = {key for block in self.controller(first).blocks.values() for key in block.logs}
        return [*first.controls, *(name for key in LOGS if key in logged for name in names[key])]

    @property
    def logs_of_the_law(self) -> dict[str, str]:
        """The unit of each value that a user's law logs, by its name."""
        return {self.first.converter.prefix + n: unit for n, unit in self.law.log_units().items()}

    def number_names(self) -> list[str]:
        """Name each number of `flat(controller)`. A set-point is `NAME_ref`, as in the log."""
        first, names = self.first, list[str]()
        for leaf in leaves(self.controller(first)):
            each = [
                f"{'.'.join(leaf.path)}{list(index)}" for index in np.ndindex(np.shape(leaf.value))
            ]
            if leaf.path == ("r",) and each:
                each[: len(self.setpoints.names)] = (f"{name}_ref" for name in self.setpoints.names)
            elif leaf.path == ("design", "z_star"):
                each = [f"{name}*" for name in first.states]
            elif leaf.path == ("design", "u_star"):
                each = [f"{name}*" for name in first.controls]
            names += each
        return names

    def flag_name(self, flag: str) -> str:
        """Return the name of a logged flag or status, which gives way to a control of that name."""
        name = self.first.converter.prefix + flag
        return f"controller.{name}" if name in self.first.controls else name

    def check(self) -> None:
        """Refuse a plant, an operating point or sensors with which the law cannot work."""
        law, first = self.law, self.first
        law.check(first)
        limits = current_limits(law, first)
        self.sensing.check(law, self.step, self.modulator)
        if self.pll and not self.sensors.read_each_state_directly:
            raise InputError(
                "pll: it needs a sensor for each state. Name those, or remove sensors."
            )
        if self.droop and not self.has_estimator:
            unknown = equations_with_inputs(first, self.sensors.inputs)
            if not set(self.droop.capacitors).isdisjoint(unknown):
                raise InputError(
                    'droop: it needs to know the load. Set estimator = "auto", or name in '
                    "sensors each input that loads the capacitor."
                )
        if self.adapts or law.ramp:
            reasons = {"estimator": self.has_estimator, "ramp": law.ramp, "sensors": law.sensors}
            with about(next((key for key, has in reasons.items() if has), "voltage_loop")):
                setpoints = self.setpoints
            ramp_slopes(law, first, setpoints)
        if self.acts_on_errors:
            _ = self.limiter  # which refuses a current that it cannot limit
        elif law.sensors is not None:
            self.sensing.check_what_is_regulated(limits)
        if self.passive and self.passive.light_load and (obstacle := self.light_load_obstacle):
            raise InputError(f"light_load: it needs {obstacle}. See to that, or remove the key.")
        if self.supervision:
            supervisor(law, first, self.measurements, self.supervision)
        if self.voltage_loop and not self.regulated_capacitors:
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
        return bool(self.has_estimator or self.voltage_loop or self.droop or self.sensors.inputs)

    @property
    def moves_reference(self) -> bool:
        """Whether its operating point is found anew in each sample."""
        return self.adapts or (bool(self.law.ramp) and not self.acts_on_errors)

    @property
    def is_guarded(self) -> bool:
        """Whether its first start can be bumpless, and its integrator is bounded."""
        return bool(self.supervision and not self.supervision.only_trips)

    @property
    def is_plain(self) -> bool:
        """Whether small signals pass through nothing but the law."""
        return self.sensors.are_the_states and not self.adapts

    @property
    def removes_ripple(self) -> bool:
        """Whether its samples are off their means by a ripple, which it takes out."""
        is_off_the_mean = self.modulator and not self.modulator.samples_the_mean
        return bool(is_off_the_mean) and not self.acts_on_errors

    @cached_property
    def bandwidths(self) -> float | Vector | None:
        """The estimator's Γ/2π in Hz: one for all sources, or one for each."""
        given = self.passive.estimator_bandwidths if self.passive else None
        return (
            self.sensing.for_each_disturbance(given) if isinstance(given, dict) else given or None
        )

    @cached_property
    def slopes(self) -> Vector:
        return ramp_slopes(self.law, self.first, self.setpoints)

    def conditions(self, nominal: Nominal) -> Conditions:
        follows = self.has_estimator and self.sensing.sources_move_the_setpoints
        return self.setpoints.conditions(nominal, follows)

    def takeover(self, nominal: Nominal) -> Takeover | None:
        """Only an estimator with a sensor for every state can take over a running converter."""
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
        if not self.acts_on_errors:
            return self.setpoints
        if not self.first.states:
            return None
        try:
            return Setpoints.of(self.first, Sensors.of_every_state(self.first, True))
        except (InputError, np.linalg.LinAlgError):
            return None

    @property
    def light_load_obstacle(self) -> str | None:
        """This names what it lacks, if its law cannot allow for discontinuous conduction."""
        first, current = self.first, self.first.states[switched_current(self.first)]
        needs = {
            "a converter with one duty cycle": len(first.u_star) == 1,
            "a switch that drives one inductor": drives_one_inductor(first),
            "an estimator": self.has_estimator,
            f"a sensor for {current}": current in self.sensors.names,
            'controller.modulation = "pwm"': self.modulator,
            'modulator.sample_at = "mid_on"': self.modulator and self.modulator.samples_mid_on,
        }
        return next((need for need, is_met in needs.items() if not is_met), None)

    @cached_property
    def _for_light_load(self) -> tuple[MeanCurrent | None, DiscontinuousDuty | None]:
        current = self.passive.light_load if self.passive else None
        if not (self.modulator and current and isinstance(current, float)):
            return None, None
        boundary = Boundary.of(self.first, current)
        place = self.sensors.names.index(self.first.states[boundary.current])
        return MeanCurrent(boundary, place, self.modulator.extra_delay), DiscontinuousDuty(boundary)

    @cached_property
    def _monitored(self) -> list[str]:
        locking = lockouts(self.law, self.first) if self.supervision else {}
        return [name for name in locking if name not in self.sensors.names]

    @cached_property
    def _supervising(self) -> list[Block[Any] | None]:
        assert self.supervision
        stuck = None
        if self.bandwidths is not None:
            stuck = stuck_sensors(self.sensing, self.first, self.removes_ripple)
        return [stuck, supervisor(self.law, self.first, self.measurements, self.supervision)]

    @cached_property
    def regulated_capacitors(self) -> dict[int, int]:
        """The state of each set-point that is a capacitor's voltage, by that set-point's place."""
        plant, forms = self.first.plant, self.sensors.forms
        states = {k: forms[name].state for k, name in enumerate(plant.setpoints) if name in forms}
        units = [without_prefix(unit)[1] for unit in plant.states.values()]
        return {k: j for k, j in states.items() if j is not None and units[j] in ("V", "")}

    @cached_property
    def voltage_loop(self) -> VoltageLoop | None:
        if not (self.passive and (bandwidth := self.passive.voltage_loop_bandwidth)):
            return None
        regulated = self.regulated_capacitors
        return VoltageLoop(bandwidth, tuple(regulated.values()), tuple(regulated))

    @cached_property
    def droop(self) -> Droop | None:
        if not (self.passive and self.passive.droop):
            return None
        if not (regulated := self.regulated_capacitors):
            raise InputError("droop: no set-point is the voltage of a capacitor. Remove the key.")
        feeding = feeding_currents(self.first, regulated.values())
        return Droop(self.passive.droop, tuple(regulated.values()), tuple(regulated), feeding)

    @cached_property
    def pll(self) -> PhaseLockedLoop | None:
        if not (self.passive and (keys := self.passive.pll)):
            return None
        return phase_locked_loop(self.first, self.sensors.names, keys.K_P, keys.K_I)

    @cached_property
    def limits(self) -> Vector:
        """The current limit of each of its states. It is infinite where there is none."""
        limits = current_limits(self.law, self.first)
        return np.where(limits > 0, limits, np.inf)

    @cached_property
    def limiter(self) -> CurrentLimiter | LinearLimiter | None:
        if not self.law.limit:
            return None
        first, limits = self.first, current_limits(self.law, self.first)
        if self.acts_on_errors:
            return Linearised.of(first, self.sensors.names).limiter(limits, self.step, self.delay)
        is_limited = limits > 0
        gain = first.design.M_inverse @ first.model.jacobians(first.z_star, first.u_star)[1]
        directions = np.where(is_limited[:, None], gain, 0.0)
        if is_limited.any() and np.linalg.matrix_rank(gain[is_limited]) == is_limited.sum():
            directions[is_limited] = np.linalg.pinv(gain[is_limited]).T
        directions[is_limited] /= np.abs(directions[is_limited]).max(axis=1, keepdims=True)
        limited = tuple(np.flatnonzero(is_limited).tolist())
        saturates = not self.passive or self.passive.saturate
        return CurrentLimiter(limits, limited, directions, saturates)


def estimate_name(state: str) -> str:
    """Name the estimated disturbance in a state's equation."""
    return f"E_{state}"


def observed_name(state: str) -> str:
    """Name the observer's estimate of a state: `i_L[1]` has `i_L_hat[1]`."""
    stem, bracket, index = state.partition("[")
    return f"{stem}_hat{bracket}{index}"
