"""A plant whose matrices were found in its Modelica source."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from pbcfmi.core.errors import InputError, UnknownKeyError, about, suggest
from pbcfmi.core.timing import Array, Values
from pbcfmi.core.units import to_si
from pbcfmi.plants.plant import Plant
from pbcfmi.plants.port_hamiltonian import PortHamiltonian

_REFERENCES: dict[tuple[Any, ...], Array] = {}
_MOST_REFERENCES = 1000


class Derived(Plant):
    """`form` is what `export.derive` gives. Its formulas are Python, in lists p, z and u."""

    def __init__(
        self,
        form: Mapping[str, Any],
        controls: Mapping[str, tuple[float, float]],
        setpoints: Mapping[str, Any],
    ) -> None:
        self.states, self.outputs = form["states"], form["outputs"]
        self.parameters, self.inputs = (
            {name: tuple(entry) for name, entry in form[key].items()}
            for key in ("parameters", "inputs")
        )
        self.controls = {
            n: controls.get(n) or controls[n.partition("[")[0]] for n in form["controls"]
        }
        self.starts: Mapping[str, str] = form["starts"]
        """From a state's `_start` to the variable by which the FMU takes it."""
        self.text: str = form["text"]
        self._identity = repr(form)
        self._margin_texts = form.get("margin_texts", [])
        self._formulas = {
            key: compile(form.get(key, "[]"), key, "eval")
            for key in ("matrices", "output_values", "margins")
        }
        units, self.setpoints = {**self.states, **self.outputs}, {}
        if not setpoints:
            raise InputError(f"a derived model needs a [setpoint]. {suggest('', units)}")
        for name, value in setpoints.items():
            if name not in units:
                raise UnknownKeyError(f"setpoint.{name}: unknown key. {suggest(name, units)}")
            with about(f"setpoint.{name}"):
                self.setpoints[name] = to_si(value, units[name]), units[name]

    def matrices(self, p: Values) -> PortHamiltonian:
        if self._margin_texts:
            self._check_clamps(p)
        return PortHamiltonian(*self._evaluated("matrices", p))

    def reference(self, p: Values, setpoint: Values) -> Array:
        """Return z*. It is remembered, since a sweep asks for one point again and again."""
        values = [p[name] for name in (*self.parameters, *self.inputs)]
        wanted = {name: setpoint[name] for name in self.setpoints}
        key = (self._identity, *self.controls.values(), *values, *wanted.items())
        if key not in _REFERENCES:
            if len(_REFERENCES) > _MOST_REFERENCES:
                _REFERENCES.clear()
            _REFERENCES[key] = super().reference(p, setpoint)
        return _REFERENCES[key].copy()

    def output_values(self, p: Mapping[str, float | Array], z: Array) -> dict[str, Array]:
        return dict(zip(self.outputs, self._evaluated("output_values", p, z=z), strict=True))

    def _check_clamps(self, p: Values) -> None:
        """Refuse limits that reach a clamp of the model's, since the form leaves those out."""
        corners = np.array(list(itertools.product(*self.controls.values()))).T
        for text, margin in zip(
            self._margin_texts, self._evaluated("margins", p, u=corners), strict=True
        ):
            if np.min(margin) < -1e-12 * np.abs(margin).max():
                u = zip(self.controls, corners[:, np.argmin(margin)], strict=True)
                raise InputError(
                    f"plant.controls: the model switches or clamps where {text} passes 0, and it "
                    f"is {np.min(margin):.3g} at {', '.join(f'{n} = {x:g}' for n, x in u)}. "
                    "Give limits that stay inside the clamp."
                )

    def _evaluated(self, key: str, p: Mapping[str, Any], **vectors: Array) -> Any:
        values = [p[name] for name in (*self.parameters, *self.inputs)]
        try:
            return eval(self._formulas[key], {"numpy": np, "p": values, **vectors})
        except ZeroDivisionError:
            raise InputError("the model divides by a value that is 0. Change that value.") from None
