"""What a controller measures, and what each measurement is good for."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from pbcfmi.control.nominal.model import Nominal
from pbcfmi.control.nominal.signal_forms import SignalForm
from pbcfmi.core.arrays import Matrix
from pbcfmi.core.errors import InputError, suggest
from pbcfmi.plants.model import whitening


@dataclass(frozen=True)
class Sensors:
    names: list[str]
    """All measurements, in the order in which the controller takes them."""
    of_the_state: list[str]
    """Those from which it knows the state. If they give each state, they are in that order."""
    gives_each_state: bool = True
    """If not, an observer estimates the state."""
    of_setpoints: list[str] = field(default_factory=list)
    """Outputs that tell nothing new of the state, but on which a set-point is closed."""
    inputs: list[str] = field(default_factory=list)
    """Inputs of the plant, which are fed forward."""
    forms: Mapping[str, SignalForm] = field(default_factory=dict)
    """Those of the measured states and outputs, and of the set-points."""
    left_out: list[int] = field(default_factory=list)
    """The states that a cascade neither measures nor needs. They count as being at z*."""
    regulated: tuple[int, ...] = ()
    """For a law that acts on errors, this is the place of each set-point's measurement."""

    @classmethod
    def of_errors(cls, nominal: Nominal, names: Sequence[str]) -> Self:
        """Return the sensors of a law that takes no measurement for a state."""
        _check_names(nominal, names)
        return cls(list(names), [], regulated=tuple(regulated_sensors(nominal, names)))

    @classmethod
    def of_every_state(cls, nominal: Nominal, measures_setpoints: bool) -> Self:
        """An output with a set-point is measured too, unless the states alone give its value."""
        plant, states = nominal.plant, nominal.states
        if len(states) < len(plant.states):
            return cls(states, states)
        forms = {name: SignalForm.of(nominal, name) for name in (*states, *plant.setpoints)}
        uncertain = [name for name, form in forms.items() if form.depends_on or not form.is_linear]
        more = uncertain if measures_setpoints else []
        return cls([*states, *more], states, of_setpoints=more, forms=forms)

    @classmethod
    def named(cls, nominal: Nominal, names: Sequence[str], needed: Sequence[int] | None) -> Self:
        """Refuse a set of sensors that cannot work. A cascade has `needed` only some states."""
        plant = nominal.plant
        _check_names(nominal, names)
        inputs = [name for name in names if name in plant.inputs]
        signals = [name for name in names if name not in inputs]
        forms = {name: SignalForm.of(nominal, name) for name in (*signals, *plant.setpoints)}

        independent: list[str] = []
        surest_first = sorted(
            signals, key=lambda n: (n not in plant.states, forms[n].state is None)
        )
        for name in surest_first:
            form = forms[name]
            is_new = not _spans(nominal, [forms[other] for other in independent], form.S[None])
            if is_new and form.depends_on.isdisjoint(plant.controls):
                independent.append(name)
            elif name not in plant.setpoints:
                raise InputError(_why_it_is_useless(name, form, independent, nominal))
        if not independent:
            raise InputError("sensors: none of them tells of a state. Add a state or an output.")

        by_state = {forms[name].state: name for name in independent}
        every_state, left_out = range(len(plant.states)), []
        gives_each_state = None not in by_state and by_state.keys() >= set(needed or every_state)
        in_order = [name for name in signals if name in independent]
        if gives_each_state:
            in_order = [by_state[k] for k in every_state if k in by_state]
            left_out = [k for k in every_state if k not in by_state]
        others = [name for name in signals if name not in independent]
        return cls(list(names), in_order, gives_each_state, others, inputs, forms, left_out)

    def with_the_voltage(self, nominal: Nominal, axes: Sequence[str]) -> Self:
        """Return them with two more, on which a phase-locked loop works."""
        known = [name for name, unit in nominal.plant.outputs.items() if unit == "V"]
        for name in axes:
            if name not in known or name in self.names:
                raise InputError(
                    f"pll.voltage: {name} must be an output of the plant in V, and not be among "
                    f"the sensors. {suggest(name, known)}"
                )
        return replace(self, names=[*self.names, *axes])

    @property
    def gives_errors(self) -> bool:
        """Whether the law compares measurements with set-points, and takes none for a state."""
        return bool(self.regulated)

    @property
    def are_the_states(self) -> bool:
        """Whether the measurements are the states and nothing else, in their order."""
        return self.read_each_state_directly and self.names == self.of_the_state

    @property
    def read_each_state_directly(self) -> bool:
        """Whether every state has a sensor of its own, with no ESR between them."""
        return self.gives_each_state and not (self.behind_an_esr or self.left_out)

    @property
    def behind_an_esr(self) -> list[str]:
        """The terminal voltages that stand for a capacitor's own."""
        known = (name for name in self.of_the_state if name in self.forms)
        return [name for name in known if self.forms[name].esr_time is not None]

    def places(self, names: Sequence[str]) -> tuple[int, ...]:
        return tuple(map(self.names.index, names))

    @property
    def places_of_the_state(self) -> tuple[int | None, ...]:
        """Where the measurements of the state are, with None for a state that is left out."""
        places: list[int | None] = list(self.places(self.of_the_state))
        for k in self.left_out:
            places.insert(k, None)
        return tuple(places)

    def determine(self, nominal: Nominal, rows: Matrix) -> bool:
        """Return whether the sensors give each of these combinations of states, with no model."""
        forms = (self.forms[name] for name in self.of_the_state)
        exact = [f for f in forms if f.is_linear and f.depends_on.isdisjoint(nominal.plant.inputs)]
        return _spans(nominal, exact, rows)


def regulated_sensors(nominal: Nominal, names: Sequence[str]) -> list[int]:
    """Return the place among the measurements of each signal that has a set-point.

    A capacitor's terminal voltage may stand for its own, since the two settle alike.
    """
    plant, places = nominal.plant, {name: k for k, name in enumerate(names)}
    if not places.keys() >= plant.setpoints.keys():
        for k, name in enumerate(names):
            state = SignalForm.of(nominal, name).state if name in plant.outputs else None
            if state is not None:
                places.setdefault(nominal.states[state], k)
    if missing := [name for name in plant.setpoints if name not in places]:
        raise InputError(
            f"sensors: a linear controller acts on the error of {missing[0]}, so it must measure "
            f"that. Add {missing[0]} to sensors."
        )
    return [places[name] for name in plant.setpoints]


def _check_names(nominal: Nominal, names: Sequence[str]) -> None:
    plant = nominal.plant
    if len(nominal.states) < len(plant.states):
        raise InputError("sensors: a terminal of a grid measures its own states. Remove the key.")
    known = [*plant.states, *plant.outputs, *plant.inputs]
    for name in names:
        if name not in known:
            raise InputError(
                f"sensors: '{name}' is no state, output or input of the plant. "
                f"{suggest(name, known)}"
            )
        if names.count(name) > 1:
            raise InputError(f"sensors: {name} is named twice. Remove one.")


def _spans(nominal: Nominal, forms: Sequence[SignalForm], rows: Matrix) -> bool:
    """Return whether each row is a combination of the forms' rows."""
    W = whitening(nominal.model)
    wanted = rows @ W.T
    given = np.reshape([form.S for form in forms], (-1, len(W))) @ W.T
    basis = np.linalg.qr(given.T)[0]
    left = wanted - wanted @ basis @ basis.T
    return bool((np.linalg.norm(left, axis=1) <= 1e-7 * np.linalg.norm(wanted, axis=1)).all())


def _why_it_is_useless(name: str, form: SignalForm, others: list[str], nominal: Nominal) -> str:
    if controls := sorted(form.depends_on.intersection(nominal.controls)):
        return (
            f"sensors: {name} changes at once with the control {controls[0]}, so it shows no "
            "state by itself. Measure a current or a voltage that does not."
        )
    if not form.S.any():
        return f"sensors: {name} depends on no state. Name the input itself, or remove it."
    return (
        f"sensors: {name} is not independent of {' and '.join(others)}: in a steady state it "
        "follows from them. Remove one."
    )
