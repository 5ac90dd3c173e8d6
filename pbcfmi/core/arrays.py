"""The types of arrays, and tests of definiteness for matrices that span many decades."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

Array = NDArray[Any]
Vector = NDArray[Any]
Matrix = NDArray[Any]
Values = Mapping[str, float]


def symmetric_part(A: Matrix) -> Matrix:
    return (A + A.T) / 2


def balanced(A: Matrix) -> tuple[Matrix, Vector]:
    """Return D⁻¹ A D, whose rows and columns are alike in size, and the diagonal of D."""
    with np.errstate(invalid="ignore"):  # SciPy casts even a huge scale to an index, in vain
        A, (scale, _) = scipy.linalg.matrix_balance(A, permute=False, separate=True)
    return A, scale


def equilibration(A: Matrix) -> tuple[Vector, Vector]:
    """Return the factors for the rows and columns that remove their units, by Ruiz's method."""
    rows, columns = np.ones(len(A)), np.ones(len(A.T))
    for _ in range(8):
        sizes = np.abs(A) * np.outer(rows, columns)
        rows /= np.sqrt(np.where(A.any(axis=1), sizes.max(axis=1), 1.0))
        columns /= np.sqrt(np.where(A.any(axis=0), sizes.max(axis=0), 1.0))
    return rows, columns


def is_singular(A: Matrix) -> bool:
    singular_values = np.linalg.svd(A, compute_uv=False)
    return bool(singular_values[-1] <= 1e-10 * singular_values[0])


def is_symmetric(A: Matrix) -> bool:
    return bool((np.abs(A - A.T) <= 1e-9 * (np.abs(A) + np.abs(A.T))).all())


def is_semidefinite(A: Matrix) -> bool:
    return is_symmetric(A) and least_eigenvalue(A) >= -1e-12


def is_definite(A: Matrix) -> bool:
    return least_eigenvalue(A) > 1e-13


def least_eigenvalue(A: Matrix) -> float:
    """Return that of A's symmetric part, scaled to a unit diagonal. The scaling keeps its sign."""
    size = np.sqrt(np.abs(A.diagonal()))
    size[size == 0] = np.sqrt(np.abs(A).max()) or 1.0
    return float(np.linalg.eigvalsh(symmetric_part(A) / np.outer(size, size))[0])
