"""A plant whose matrices were found in its Modelica source."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pbcfmi.base.errors import InputError, UnknownKeyError, about, suggest
from pbcfmi.base.units import to_si
from pbcfmi.plants.model import Plant, PortHamiltonian
from pbcfmi.timing import Array, Values

_REFERENCES: dict[tuple[Any, ...], Array] = {}
_MOST_REFERENCES = 1000


class Derived(Plant):
    """`form` is what `export.derive` gives. Its formulas are Python, in lists p and z."""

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
        self._identity = repr((form, self.controls))
        self._formulas = {
            key: compile(form[key], key, "eval") for key in ("matrices", "output_values")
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
        return PortHamiltonian(*self._evaluated("matrices", p, None))

    def reference(self, p: Values, setpoint: Values) -> Array:
        """The search is slow, and a sweep or a tuning asks for one point again and again."""
        values = [p[name] for name in (*self.parameters, *self.inputs)]
        wanted = {name: setpoint[name] for name in self.setpoints}
        key = (self._identity, *values, *wanted.items())
        if key not in _REFERENCES:
            if len(_REFERENCES) > _MOST_REFERENCES:
                _REFERENCES.clear()
            _REFERENCES[key] = super().reference(p, setpoint)
        return _REFERENCES[key].copy()

    def output_values(self, p: Mapping[str, float | Array], z: Array) -> dict[str, Array]:
        return dict(zip(self.outputs, self._evaluated("output_values", p, z), strict=True))

    def _evaluated(self, key: str, p: Mapping[str, Any], z: Array | None) -> Any:
        values = [p[name] for name in (*self.parameters, *self.inputs)]
        try:
            return eval(self._formulas[key], {"numpy": np, "p": values, "z": z})
        except ZeroDivisionError:
            raise InputError("the model divides by a value that is 0. Change that value.") from None
