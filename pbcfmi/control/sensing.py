"""The blocks that give a controller its state and its disturbances, from its measurements."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from pbcfmi.codegen.trees import Code, flat
from pbcfmi.control.blocks.block import Block
from pbcfmi.control.blocks.estimator import DisturbanceEstimator, Observer
from pbcfmi.control.blocks.sensors import (
    EsrFilter,
    FeedForward,
    OutputOffset,
    RippleRemoval,
    StateSensors,
)
from pbcfmi.control.laws.law import ControlLaw
from pbcfmi.control.laws.pbc import Pbc
from pbcfmi.control.modulators.modulator import Modulator
from pbcfmi.control.nominal.model import Nominal
from pbcfmi.control.nominal.observer_gains import (
    ObserverGains,
    equations_with_inputs,
    source_equations,
)
from pbcfmi.control.nominal.sensors import Sensors
from pbcfmi.control.nominal.setpoints import Conditions, Setpoints
from pbcfmi.core.arrays import Vector
from pbcfmi.core.errors import InputError, UnknownKeyError, logger, suggest
from pbcfmi.plants.plant import model_of
from pbcfmi.plants.port_hamiltonian import form_of

Bandwidths = float | Vector | None


class Sensing:
    """What follows from the sensors and the first nominal model, whatever the gains are."""

    def __init__(self, sensors: Sensors, first: Nominal, filters_the_esr: bool) -> None:
        self.sensors, self._first, self._filters_the_esr = sensors, first, filters_the_esr
        self._gains: dict[float, ObserverGains] = {}

    def blocks(
        self, nominal: Nominal, bandwidths: Bandwidths, step: float, modulator: Modulator | None
    ) -> list[Block[Any] | None]:
        """Return those that give the state, in their order, with None for each not needed."""
        sensors, places = self.sensors, self.sensors.places(self.sensors.of_the_state)
        if sensors.gives_errors:
            return []
        blocks: list[Block[Any] | None] = [self.feed_forward(nominal), self.esr_filter(modulator)]
        if not sensors.gives_each_state:
            assert bandwidths is not None
            gains = self.observer_gains(step)
            return [
                *blocks,
                Observer(places, gains, bandwidths, _sources(nominal), self.unmeasured),
            ]
        return [
            *blocks,
            None if sensors.are_the_states else StateSensors(sensors.places_of_the_state),
            RippleRemoval(Code(modulator, modulator)) if _leaves_ripple(modulator) else None,
        ]

    def estimator(
        self, nominal: Nominal, bandwidths: Bandwidths, starts_quickly: bool
    ) -> DisturbanceEstimator | None:
        """An observer estimates the sources itself, and needs none."""
        if bandwidths is None or not self.sensors.gives_each_state:
            return None
        return DisturbanceEstimator(bandwidths, _sources(nominal), starts_quickly)

    def feed_forward(self, nominal: Nominal) -> FeedForward | None:
        if not (inputs := self.sensors.inputs):
            return None
        by_input = np.array([_model_by_input(nominal, name) for name in inputs])
        values = np.array([nominal.values[name] for name in inputs], dtype=float)
        return FeedForward(self.sensors.places(inputs), values, by_input)

    def esr_filter(self, modulator: Modulator | None = None) -> EsrFilter | None:
        if not (names := self.sensors.behind_an_esr):
            return None
        forms = [self.sensors.forms[name] for name in names]
        capacitors = tuple(int(form.S.argmax()) for form in forms)
        times = np.array([form.esr_time if self._filters_the_esr else 0.0 for form in forms])
        return EsrFilter(
            self.sensors.places(names),
            capacitors,
            times,
            Code(modulator, modulator) if modulator else None,
        )

    def output_offset(self, conditions: Conditions, bandwidths: Bandwidths) -> OutputOffset | None:
        if not (names := self.sensors.of_setpoints) or bandwidths is None:
            return None
        rows = tuple(map(self.setpoints.names.index, names))
        return OutputOffset(self.sensors.places(names), rows, conditions, bandwidths)

    def observer_gains(self, step: float) -> ObserverGains:
        if step not in self._gains:
            self._gains[step] = ObserverGains.of(self._first, self.sensors, self.sources, step)
        return self._gains[step]

    @cached_property
    def setpoints(self) -> Setpoints:
        return Setpoints.of(self._first, self.sensors)

    @cached_property
    def sources(self) -> list[int]:
        """The equations whose sources an estimator estimates."""
        return source_equations(self._first, self.sensors)

    @cached_property
    def equations_with_inputs(self) -> list[int]:
        return equations_with_inputs(self._first)

    @cached_property
    def equations_to_blame(self) -> tuple[int, ...]:
        """Those that have an input which is not measured, and without which u can be told."""
        first = self._first
        has_a_control = first.model.jacobians(first.z_star, first.u_star)[1].any(axis=1)
        unknown = equations_with_inputs(first, self.sensors.inputs)
        return tuple(k for k in unknown if np.delete(has_a_control, k).any())

    @property
    def source_names(self) -> list[str]:
        return [self._first.states[k] for k in self.sources]

    @cached_property
    def unmeasured(self) -> tuple[int, ...]:
        states = enumerate(self._first.states)
        return tuple(k for k, name in states if name not in self.sensors.names)

    @cached_property
    def sources_move_the_setpoints(self) -> bool:
        return bool(self.setpoints.sensitivity_to_sources(self._first).any())

    def for_each_disturbance(self, table: Mapping[str, float]) -> Vector:
        given = self._by_equation(table)
        if missing := [self._first.states[k] for k in self.sources if k not in given]:
            raise InputError(
                f"estimator.{missing[0]}: is missing. With these sensors, it estimates a "
                f"disturbance in the equation of each of {', '.join(self.source_names)}. "
                "Give each a bandwidth."
            )
        return np.array([given[k] for k in self.sources])

    def check(self, law: ControlLaw, step: float, modulator: Modulator | None) -> None:
        sensors, first = self.sensors, self._first
        self.feed_forward(first)
        if sensors.left_out and law.limit:
            raise InputError(
                "limit: it predicts the current from every state. Name them all in sensors, or "
                "remove the limit."
            )
        is_interleaved = len(first.u_star) > 1 and not sensors.gives_errors
        if is_interleaved and _leaves_ripple(modulator) and not sensors.read_each_state_directly:
            raise InputError(
                "sensors: under shifted carriers, the ripple can be taken only out of the states "
                'themselves. Measure every state, or set modulator.sample_at = "mean".'
            )
        estimator = law.estimator if isinstance(law, Pbc) else None
        if not estimator and (sensors.of_setpoints or not sensors.gives_each_state):
            raise InputError(
                "sensors: they are not one for each state, and only the type pbc with an "
                "estimator can work with that. Choose that, or measure every state."
            )
        if not sensors.gives_each_state:
            self.observer_gains(step)
        if isinstance(estimator, dict):
            self.for_each_disturbance(estimator)
            for k in self._by_equation(estimator).keys() - set(self.sources):
                logger.warning(
                    "the estimator's bandwidth for %s is not used. With these sensors, it "
                    "estimates the sources in the equations of %s.",
                    *(first.states[k], " and ".join(self.source_names)),
                )

    def check_what_is_regulated(self, limits: Vector) -> None:
        """A wrong model would move an estimate, so nothing may be held to one."""
        sensors, first = self.sensors, self._first
        for k in np.flatnonzero(limits):
            if not sensors.determine(first, np.eye(len(limits))[[k]]):
                raise InputError(
                    f"limit.{first.states[k]}: this current is not measured, and its estimate is "
                    "wrong under an unknown load. Add it to sensors, or remove the limit."
                )
        for name in first.plant.setpoints:
            if name not in sensors.names and not self._follows_from_the_measurements(name):
                raise InputError(
                    f"sensors: the set-point {name} is not measured, so any error of the model "
                    f"would leave an error in it. Add {name} to sensors."
                )

    def _follows_from_the_measurements(self, name: str) -> bool:
        form, first, inputs = self.sensors.forms[name], self._first, self.sensors.inputs
        unknown = form.depends_on.intersection(first.plant.inputs).difference(inputs)
        if unknown or not form.is_linear or form.esr_time is not None:
            return False
        rows = form.S[None]
        if form.depends_on.intersection(inputs):
            by_input = self.setpoints.sensitivity_to_inputs(first, inputs)
            rows = np.vstack([rows, by_input[:, self.setpoints.names.index(name), :-1]])
        return self.sensors.determine(first, rows)

    def _by_equation(self, table: Mapping[str, float]) -> dict[int, float]:
        """A key is a state, an array of states, or the terminal voltage of a capacitor."""
        states, bandwidths = self._first.states, dict[int, float]()
        terminals = {n: f.state for n, f in self.sensors.forms.items() if f.esr_time is not None}
        for key, bandwidth in sorted(table.items(), key=lambda item: len(item[0])):
            equations = [k for k, n in enumerate(states) if key in (n, n.partition("[")[0])]
            equations += [k for name, k in terminals.items() if name == key and k is not None]
            if not equations:
                raise UnknownKeyError(f"estimator.{key}: unknown key. {suggest(key, states)}")
            bandwidths |= dict.fromkeys(equations, bandwidth)
        return bandwidths


def _leaves_ripple(modulator: Modulator | None) -> bool:
    return modulator is not None and not modulator.samples_the_mean


def _sources(nominal: Nominal) -> Vector:
    """Without matrices the sources are unknown, so the log shows only their error e."""
    return form.E if (form := form_of(nominal.model)) else np.zeros(len(nominal.z_star))


def _model_by_input(nominal: Nominal, name: str) -> Vector:
    """Return the derivative of the model's numbers by an input, in which they must be linear."""
    try:
        at_0, at_1 = (model_of(nominal.plant, {**nominal.values, name: x}) for x in (0.0, 1.0))
        derivative = flat(at_1) - flat(at_0)
        predicted = flat(at_0) + nominal.values[name] * derivative
        if np.allclose(predicted, flat(nominal.model), rtol=1e-9, atol=0):
            return derivative
    except (InputError, ArithmeticError):
        pass
    raise InputError(
        f"sensors: the model is not linear in {name}, so that cannot be fed forward. "
        "Measure a source's voltage or current, or remove it."
    )
