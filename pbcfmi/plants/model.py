"""A plant's equation at one set of values, and what is derived from it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from pbcfmi.codegen import Function
from pbcfmi.codegen.symbols import gathered
from pbcfmi.codegen.trees import Code, Sparse, Template, leaves
from pbcfmi.core.arrays import Matrix, Vector

_NEWTON_ITERATIONS = 200
_NO_ENERGY = 1e-9  # in √J
_LAST_STEP = 1e-9  # Newton's method leaves the square of that as its error


class Model:
    """M dz/dt = f(z, u), with the state z and the controls u.

    A subclass gives M and f. It is a dataclass, so that its numbers can be swapped for symbols.
    """

    M: Matrix
    """The inductances and capacitances: a matrix, or its diagonal."""

    def f(self, z: Vector, u: Vector) -> Vector:
        """Return the right-hand side, M dz/dt."""
        raise NotImplementedError

    def equilibrium(self, u: Vector) -> Vector:
        """Return the state at which the plant settles under a constant u."""
        raise NotImplementedError

    def control(self, z: Vector) -> Vector:
        """Return the control that holds the plant at z, or that comes nearest to doing so."""
        raise NotImplementedError

    @property
    def mass(self) -> Matrix:
        """M as a matrix."""
        return np.diag(self.M) if self.M.ndim == 1 else self.M

    def jacobians(self, z: Vector, u: Vector) -> tuple[Matrix, Matrix]:
        """Return F = ∂f/∂z and g = ∂f/∂u at (z, u)."""
        point = np.concatenate([np.asarray(z), np.asarray(u)])
        if point.dtype == object or self._template is None:  # some of the numbers are symbols
            ((F, g),) = self._traced.linearised(z, u)[1]
        else:
            F, g = self._shared_jacobians.on_numbers(np.append(self._template.values, point))
        return F, g

    @property
    def _sizes(self) -> tuple[int, int]:
        """The numbers of states and of controls."""
        raise NotImplementedError

    @cached_property
    def _template(self) -> "Template[_Structure] | None":
        has_symbols = any(np.asarray(leaf.value).dtype == object for leaf in leaves(self))
        return None if has_symbols else Template(_Structure(self))

    @cached_property
    def _shared_jacobians(self) -> Function:
        return _jacobians_for(self._template)

    @cached_property
    def _traced(self) -> Function:
        return Function(lambda z, u: [self.f(z, u)], *self._sizes)

    @cached_property
    def _traced_slope(self) -> Function:
        def along(dz: Vector, du: Vector, z: Vector, u: Vector) -> list[Vector]:
            F, g = self.jacobians(z, u)
            return [F @ dz + g @ du]

        return Function(along, *self._sizes, *self._sizes)


@dataclass(frozen=True)
class _Structure:
    model: Sparse[Model]


@lru_cache(maxsize=32)
def _jacobians_for(template: Template[_Structure]) -> Function:
    """Differentiate f once for all models that differ only in their numbers."""

    def jacobians(values: Vector, z: Vector, u: Vector) -> tuple[Matrix, Matrix]:
        return template.with_values(values).model.jacobians(z, u)

    return Function(jacobians, len(template.values), *template.tree.model._sizes)


@dataclass(frozen=True, eq=False)
class SmoothModel(Model):
    """Any smooth f, as a `Plant` subclass has written it."""

    M: Matrix
    p: dict[str, float]
    """The plant's parameters and inputs."""
    plant: Code

    def f(self, z: Vector, u: Vector) -> Vector:
        return gathered(self.plant.value.right_hand_side(self.p, z, u))

    def equilibrium(self, u: Vector) -> Vector:
        return equilibrium_near(self, np.ones(len(self.M)), u)

    def control(self, z: Vector) -> Vector:
        u = np.mean(list(self.plant.value.controls.values()), axis=1)
        for _ in range(_NEWTON_ITERATIONS):
            g = self.jacobians(z, u)[1]
            step = np.linalg.solve(g.T @ g, -g.T @ self.f(z, u))
            u = u + step
            if np.abs(step).max() <= _LAST_STEP:
                return u
        raise np.linalg.LinAlgError("no control holds that state")

    @property
    def _sizes(self) -> tuple[int, int]:
        return len(self.M), len(self.plant.value.controls)


def equilibrium_near(model: Model, z: Vector, u: Vector) -> Vector:
    """Solve f(z, u) = 0 for z by Newton's method, from the given z."""
    for _ in range(_NEWTON_ITERATIONS):
        step = np.linalg.solve(model.jacobians(z, u)[0], -model.f(z, u))
        z = z + step
        if not np.isfinite(z).all():
            break
        if energy_norm(model, step) <= _LAST_STEP * typical_norm(model, z):
            return z
    raise np.linalg.LinAlgError("the plant has no equilibrium near there")


def curvature(model: Model, z: Vector, u: Vector, dz: Vector, du: Vector) -> Vector:
    """Return the second derivative of f along the direction (dz, du)."""
    ((by_z, by_u),) = model._traced_slope.linearised(dz, du, z, u, fixed=2)[1]
    return by_z @ dz + by_u @ du


def central_differences(
    function: Callable[[Matrix, Matrix], Matrix], model: Model, z: Vector, u: Vector
) -> tuple[Matrix, Matrix]:
    """Return the Jacobians by z and by u of a function that takes columns of both.

    A user's outputs may be any Python code, so they are differentiated in this way.
    """
    steps = 1e-5 * np.append(state_scales(model, z), np.ones(len(u)))
    points = np.append(z, u)[:, None] + np.hstack([np.diag(steps), -np.diag(steps)])
    above, below = np.hsplit(function(*np.vsplit(points, [len(z)])), 2)
    by_z, by_u = np.hsplit((above - below) / (2 * steps), [len(z)])
    return by_z, by_u


def f_for_rows(model: Model, z: Matrix, u: Matrix) -> Matrix:
    """Return f for each row of z and of u."""
    return np.stack(np.broadcast_arrays(*model._traced.for_columns([*z.T, *u.T])), axis=-1)


def per_mass(model: Model, X: Matrix) -> Matrix:
    """Return M⁻¹X."""
    return X / model.M[:, None] if model.M.ndim == 1 else np.linalg.solve(model.M, X)


def whitening(model: Model) -> Matrix:
    """Return W with W M Wᵀ = I. In those units of √energy, as W F Wᵀ, a plant is well scaled."""
    if model.M.ndim == 1:
        return np.diag(1 / np.sqrt(model.M))
    return np.linalg.inv(np.linalg.cholesky(model.M))


def energy_norm(model: Model, z: Vector) -> float:
    """Return √(zᵀMz), by which currents and voltages can be compared."""
    return float(np.sqrt(z @ model.mass @ z))


def typical_norm(model: Model, z: Vector) -> float:
    """Return the size against which a change of z counts as large, or 0 if there is none.

    An inverter at no load stores no energy. It is then judged by what its sources could drive.
    """
    if (norm := energy_norm(model, z)) > _NO_ENERGY:
        return norm
    W, no_control = whitening(model), np.zeros(model._sizes[1])
    with np.errstate(all="ignore"):
        force, F = model.f(z, no_control), model.jacobians(z, no_control)[0]
        driven = 0.01 * np.linalg.norm(W @ force) / np.abs(W @ F @ W.T).max()
    return max(norm, float(driven)) if np.isfinite(driven) else norm


def state_scales(model: Model, z: Vector) -> Vector:
    """Return the value at which each state alone would store the energy that z stores."""
    return (typical_norm(model, z) or 1e-15) / np.sqrt(model.mass.diagonal())


def open_loop_poles(model: Model, z: Vector, u: Vector) -> Vector:
    """Return the eigenvalues of the plant near z, under a constant u, in 1/s."""
    W = whitening(model)
    return np.linalg.eigvals(W @ model.jacobians(z, u)[0] @ W.T)


def driven_states(model: Model, z: Vector, u: Vector) -> list[int]:
    """Return, for each control, the state whose energy it moves most."""
    effects = np.abs(model.jacobians(z, u)[1]) / np.sqrt(model.mass.diagonal())[:, None]
    return effects.argmax(axis=0).tolist()
