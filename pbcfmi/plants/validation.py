"""Refusing a plant on which the results would not hold."""

import numpy as np

from pbcfmi.codegen import symbols
from pbcfmi.codegen.trees import mapped
from pbcfmi.core.arrays import (
    Array,
    Matrix,
    Values,
    is_semidefinite,
    is_symmetric,
    least_eigenvalue,
)
from pbcfmi.core.errors import InputError
from pbcfmi.plants.model import Model
from pbcfmi.plants.plant import Plant, model_of
from pbcfmi.plants.port_hamiltonian import PortHamiltonian, form_of


def validate(plant: Plant, p: Values) -> None:
    model, name = model_of(plant, p), type(plant).__name__
    if not 0 < len(plant.setpoints) <= len(plant.controls):
        raise InputError(f"{name} needs at least one set-point, and a control for each.")
    if stray := set(plant.setpoints) - {*plant.states, *plant.outputs}:
        raise InputError(f"{name}'s set-point {min(stray)} must name a state or an output.")
    if form := form_of(model):
        _validate_form(plant, form)
    else:
        _validate_equations(plant, model)


def _validate_equations(plant: Plant, model: Model) -> None:
    n, name = len(plant.states), type(plant).__name__
    _check_shape(plant, "M", model.M, (n,) * min(model.M.ndim or 1, 2), "mass()")
    if not _stores_energy(model):
        raise InputError(f"{name}'s M is not positive definite and symmetric. Correct mass().")
    # Compiled code has symbols for the parameters too, so a fault with those shows here.
    traced = mapped(model, lambda leaf: symbols("p", np.shape(leaf.value)))
    shape = np.shape(traced.f(symbols("z", n), symbols("u", len(plant.controls))))
    if shape != (n,):
        raise InputError(
            f"{name}'s right_hand_side() gives the shape {shape}. Give one value for each of "
            f"its {n} states."
        )
    middle = np.mean(list(plant.controls.values()), axis=1)
    states = np.random.default_rng(0).uniform(1, 2, (3, n))
    _refuse_redundant_controls(plant, np.hstack([model.jacobians(z, middle)[1].T for z in states]))


def _validate_form(plant: Plant, form: PortHamiltonian) -> None:
    n, m = len(plant.states), len(plant.controls)
    shapes = {"M": (n,) * min(form.M.ndim or 1, 2), "J": (m + 1, n, n), "R": (n, n)}
    for symbol, shape in (shapes | {"E": (n,), "E_u": (m, n), "P": (n,)}).items():
        _check_shape(plant, symbol, getattr(form, symbol), shape, "matrices()")
    is_coupled = np.count_nonzero(form.mass, axis=1) > 1
    faults = {
        "M is not positive definite and symmetric": not _stores_energy(form),
        "P is at a state that M couples to another": form.P[is_coupled].any(),
        "J is not skew-symmetric": not np.allclose(form.J, -form.J.transpose(0, 2, 1), atol=0),
        "R is not symmetric positive semidefinite": not is_semidefinite(form.R),
    }
    for fault, is_present in faults.items():
        if is_present:
            name = type(plant).__name__
            raise InputError(f"{name}'s {fault}. Correct its values, or matrices().")
    _refuse_redundant_controls(plant, np.hstack([form.J[1:].reshape(m, -1), form.E_u]))


def _check_shape(
    plant: Plant, symbol: str, matrix: Array, shape: tuple[int, ...], method: str
) -> None:
    if matrix.shape != shape or not np.isfinite(matrix).all():
        raise InputError(
            f"{type(plant).__name__}'s {symbol} must be finite and of shape {shape} for "
            f"{len(plant.states)} states and {len(plant.controls)} controls, but has shape "
            f"{matrix.shape}. Correct {method}."
        )


def _stores_energy(model: Model) -> bool:
    return is_symmetric(model.mass) and least_eigenvalue(model.mass) > 0


def _refuse_redundant_controls(plant: Plant, effects: Matrix) -> None:
    """Refuse controls of which some combination acts on nothing, since no law can settle that.

    The common mode of a three-wire inverter is an example. `effects` has a row for each control.
    """
    effects = effects[:, effects.any(axis=0) & np.isfinite(effects).all(axis=0)]
    effects = effects / np.abs(effects).max(axis=0, initial=0)
    for count, name in enumerate(plant.controls, 1):
        if count > 1 and (not effects.size or np.linalg.matrix_rank(effects[:count]) < count):
            raise InputError(
                f"the control {name} does nothing that the others cannot, as with the third leg of "
                "a three-wire inverter. Leave it out of plant.controls, and give it a fixed value "
                "or tie it to the others in the model."
            )
