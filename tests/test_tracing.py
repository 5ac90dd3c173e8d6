"""Traced code computes what it computes on floats: replayed, differentiated, and as C."""

import ctypes
import math

import numpy as np
import pytest
from pytest import approx

from pbcfmi.codegen import Function, fold, iterate, native, symbols
from pbcfmi.codegen.graph import TracingError, ancestry
from pbcfmi.codegen.printing import assignments, helpers, statements

A = np.array([[0.0, 2, 0, -1], [1, 0, 0, 0], [0, 0.5, 1, 0], [3, 0, 0, -1]])


def square_roots(x):
    def newton(y):
        following = (y + x / y) / 2
        return (following,), np.max(np.abs(following - y)) < 1e-9

    return iterate(newton, (np.ones(4),), 50)[0][0]


def in_place(x):
    y = np.zeros_like(x)
    y[1:] = -x[:3]
    y += x**2
    return y


CASES = {
    "matrices": lambda x: (A @ np.outer(x, x) - np.diag(x)).T @ x - x.sum() * A[0],
    "functions": lambda x: np.stack(
        [
            np.exp(x[0]) * np.log(x[1]),
            np.tanh(-x[2]) ** 3,
            np.hypot(*x[:2]),
            np.sin(x[3]) / x[0] ** x[1],
        ]
    ),
    "more functions": lambda x: np.arctan2(x, 0.3 - x[::-1]) + np.arcsin(x / 3) * np.expm1(-x),
    "branches": lambda x: np.where(
        (x > 1) | ~(x >= 0.7), np.sqrt(np.abs(x - 1)), np.clip(-x, -0.9, 0)
    ),
    "a branch that is not a number": lambda x: (
        np.where(x > 1, np.sqrt(x - 1), x) * np.sign(x - 1.2)
    ),
    "small systems": lambda x: np.tile(np.linalg.solve(x.reshape(2, 2) + 3 * np.eye(2), x[:2]), 2),
    "pivoting": lambda x: np.linalg.inv(A * x) @ np.linalg.solve(A + np.diag(9 * x), x),
    "newton": square_roots,
    "a count": lambda x: fold(lambda k, y: y * x + k, x, 3),
    "in place": in_place,
}


def in_c(function, x):
    body = statements(assignments("result", function(symbols("x", len(x)))))
    source = f"{helpers(body)}\nEXPORTED void run(const real *x, real *result) {{\n{body}\n}}"
    result = np.empty(len(x))
    native.library(source).run(*(ctypes.c_void_p(array.ctypes.data) for array in (x, result)))
    return result


@pytest.mark.parametrize("function", CASES.values(), ids=CASES)
@np.errstate(invalid="ignore")
def test_all_ways_of_running_agree(function):
    traced = Function(lambda x: [function(x)], 4)
    for x in np.random.default_rng(0).uniform(0.5, 1.5, (5, 4)):
        (value,), ((jacobian,),) = traced.linearised(x)
        differences = [(function(x + dx) - function(x - dx)) / 2e-6 for dx in 1e-6 * np.eye(4)]
        assert value == approx(function(x), rel=1e-12) and in_c(function, x) == approx(
            value, rel=1e-12
        )
        assert jacobian == approx(np.transpose(differences), rel=1e-6, abs=1e-7)


def test_a_jacobian_can_be_traced_in_its_turn():
    cubic = Function(lambda x: [np.stack([x[0] ** 3 * x[1], x[1]])], 2)
    gradient = Function(lambda x: [cubic.linearised(x)[1][0][0][0]], 2)
    assert gradient.linearised(np.array([2.0, 5.0]))[1][0][0].tolist() == [[60, 12], [12, 0]]


def test_zeros_are_folded_and_equal_terms_shared():
    x = symbols("x", 4)
    operations = [node for node in ancestry([*(A @ x), *(x @ A.T)]) if node.operands]
    assert len(operations) == 6


@pytest.mark.parametrize(
    ("function", "remedy"),
    [
        (lambda x: max(x, 0), r"np\.where"),
        (math.exp, "in place of math's"),
        (np.ceil, r"np\.ceil"),
    ],
)
def test_what_cannot_be_traced_is_refused_with_its_remedy(function, remedy):
    with pytest.raises(TracingError, match=remedy):
        function(symbols("x"))
