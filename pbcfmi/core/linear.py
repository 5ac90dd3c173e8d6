"""Gaussian elimination for compiled code, where LAPACK's call would cost more than the work."""

from typing import Any

from pbcfmi.core.jit import portable


@portable
def solve_in_place(A: Any, b: Any, n: int) -> None:
    """Overwrite b with A⁻¹b, for the leading n×n block. A singular A gives inf or NaN."""
    for k in range(n):
        pivot = k
        for i in range(k + 1, n):
            if abs(A[i, k]) > abs(A[pivot, k]):
                pivot = i
        if pivot != k:
            b[k], b[pivot] = b[pivot], b[k]
            for j in range(k, n):
                A[k, j], A[pivot, j] = A[pivot, j], A[k, j]
        for i in range(k + 1, n):
            if A[i, k] != 0.0:
                factor = A[i, k] / A[k, k]
                b[i] -= factor * b[k]
                for j in range(k + 1, n):
                    A[i, j] -= factor * A[k, j]
    for k in range(n - 1, -1, -1):
        for j in range(k + 1, n):
            b[k] -= A[k, j] * b[j]
        b[k] /= A[k, k]


@portable
def invert(A: Any, inverse: Any, n: int) -> None:
    """Of the leading n×n block, by Gauss and Jordan's method. A is used up."""
    for i in range(n):
        for j in range(n):
            inverse[i, j] = 1.0 if i == j else 0.0
    for k in range(n):
        pivot = k
        for i in range(k + 1, n):
            if abs(A[i, k]) > abs(A[pivot, k]):
                pivot = i
        scale = 1.0 / A[pivot, k]
        for j in range(n):
            left, right = scale * A[pivot, j], scale * inverse[pivot, j]
            A[pivot, j], inverse[pivot, j] = A[k, j], inverse[k, j]
            A[k, j], inverse[k, j] = left, right
        for i in range(n):
            if i != k:
                factor = A[i, k]
                for j in range(n):
                    A[i, j] -= factor * A[k, j]
                    inverse[i, j] -= factor * inverse[k, j]
