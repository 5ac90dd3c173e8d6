"""A plant whose equations were found in its Modelica source."""

import itertools
from collections.abc import Collection, Mapping
from functools import cached_property, lru_cache, partial
from types import CodeType
from typing import Any

import numpy as np

from pbcfmi.codegen import root
from pbcfmi.codegen.trees import Code
from pbcfmi.core.arrays import Array, Values, Vector
from pbcfmi.core.errors import InputError, UnknownKeyError, about, suggest
from pbcfmi.core.units import to_si
from pbcfmi.plants.diodes import IdealDiodes
from pbcfmi.plants.model import Model
from pbcfmi.plants.plant import Plant
from pbcfmi.plants.port_hamiltonian import PortHamiltonian


class Derived(Plant):
    """`form` is what `modelica.derive` gives.

    Its formulas are Python, in the lists p, z and u, and x for the unknowns of nonlinear equations.
    Outputs that depend on the controls, or that have a kink, count only if they are `needed` or
    have a set-point.
    """

    def __init__(
        self,
        form: Mapping[str, Any],
        controls: Mapping[str, tuple[float, float]],
        setpoints: Mapping[str, Any],
        needed: Collection[str] = (),
    ) -> None:
        self._form, self.states = form, form["states"]
        self.outputs = {
            name: output["unit"]
            for name, output in form["outputs"].items()
            if output["is_plain"] or name in setpoints or name in needed
        }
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
        self.is_an_average = bool(form.get("averaging"))
        """Whether it was averaged here, from a switched model."""
        units, self.setpoints = {**self.states, **self.outputs}, {}
        if not setpoints:
            raise InputError(f"a derived model needs a [setpoint]. {suggest('', units)}")
        for name, value in setpoints.items():
            if name not in units:
                raise UnknownKeyError(f"setpoint.{name}: unknown key. {suggest(name, units)}")
            with about(f"setpoint.{name}"):
                self.setpoints[name] = to_si(value, units[name]), units[name]

    def take_as_parameters(self, names: Collection[str]) -> None:
        """These inputs of its FMU are no signals that a user sets or a controller measures."""
        moved = {name: entry for name, entry in self.inputs.items() if name in names}
        self.parameters = {**self.parameters, **moved}
        self.inputs = {name: entry for name, entry in self.inputs.items() if name not in moved}

    def watch_its_diodes(self, step: float) -> None:
        """For the average of a switched model, whose period is `step` unless it has a carrier."""
        averaging = self._form["averaging"]

        def margins(p: Values, z: Array) -> Any:
            return self._evaluated(averaging["margins"], p, z=z)

        if averaging["conditions"]:
            period = max(averaging["periods"], default=step)
            names = [f"the diode that {condition} decides" for condition in averaging["conditions"]]
            self._diodes = IdealDiodes(self._model, names, margins, period)

    def matrices(self, p: Values) -> PortHamiltonian:
        values = tuple(p[name] for name in (*self._form["parameters"], *self._form["inputs"]))
        if not self._last_model or self._last_model[0] != values:
            form = PortHamiltonian(*self._evaluated(self._form["matrices"], p))
            self._last_model = values, form
        return self._last_model[1]

    def mass(self, p: Values) -> Array:
        return self._evaluated(self._form["mass"], p)

    def right_hand_side(self, p: Values, z: Vector, u: Vector) -> Vector:
        x = self._unknowns(p, z, u)
        return self._evaluated(self._form["right_hand_side"], p, z=z, u=u, x=x)

    def output_values(self, p: Mapping[str, float | Array], z: Array) -> dict[str, Array]:
        u = [p.get(name, np.nan) for name in self.controls]
        formulas = {name: self._form["outputs"][name]["formula"] for name in self.outputs}
        x = self._unknowns(p, z, u) if any("x[" in formula for formula in formulas.values()) else []
        return {
            name: self._evaluated(formula, p, z=z, u=u, x=x) for name, formula in formulas.items()
        }

    def _first_state(self, name: str, p: Values) -> float | None:
        formula = self._form["first_states"].get(name)
        return formula and float(self._evaluated(formula, p))

    def _model(self, p: Values) -> Model:
        if self._form["margin_texts"]:
            self._check_clamps(p)
        return self.matrices(p) if "matrices" in self._form else self._smooth_model(p)

    @cached_property
    def _code(self) -> Code:
        return Code(self, (repr(self._form), *self.outputs))

    def _unknowns(self, p: Mapping[str, Any], z: Any, u: Any) -> list[Any]:
        """Solve the nonlinear equations, such as that of a solar cell behind its resistance."""
        x: list[Any] = []

        def equations(formula: str, unknowns: Vector) -> Any:
            return self._evaluated(formula, p, z=z, u=u, x=[*x, *unknowns])

        for loop in self._form["loops"]:
            guess = np.multiply.outer(loop["guess"], np.ones(np.shape(z[0])))
            x += list(root(partial(equations, loop["equations"]), guess))
        return x

    def _check_clamps(self, p: Values) -> None:
        """Refuse limits that reach a clamp of the model's, since the form leaves those out."""
        corners = np.array(list(itertools.product(*self.controls.values()))).T
        margins = self._evaluated(self._form["margins"], p, u=corners)
        for text, margin in zip(self._form["margin_texts"], margins, strict=True):
            if np.min(margin) < -1e-12 * np.abs(margin).max():
                u = zip(self.controls, corners[:, np.argmin(margin)], strict=True)
                raise InputError(
                    f"plant.controls: the model switches or clamps where {text} passes 0, and it "
                    f"is {np.min(margin):.3g} at {', '.join(f'{n} = {x:g}' for n, x in u)}. "
                    "Give limits that stay inside the clamp."
                )

    def _evaluated(self, formula: str, p: Mapping[str, Any], **vectors: Any) -> Any:
        values = [p[name] for name in (*self._form["parameters"], *self._form["inputs"])]
        try:
            return eval(_compiled(formula), {"numpy": np, "p": values, **vectors})
        except ZeroDivisionError:
            raise InputError("the model divides by a value that is 0. Change that value.") from None


@lru_cache(maxsize=1000)
def _compiled(formula: str) -> CodeType:
    return compile(formula, "the derived model", "eval")
