"""A sampled controller near a steady state, by differentiating its own blocks."""

from collections.abc import Sequence

import numpy as np

from pbcfmi.control.controller import ControllerState, traced_step
from pbcfmi.control.diagram import Diagram
from pbcfmi.control.nominal import Nominal
from pbcfmi.control.signals import SteadyState
from pbcfmi.core.timing import Array, Matrix, Vector
from pbcfmi.core.tracing.function import Gradient
from pbcfmi.core.tracing.trees import GUESS, Template, flat, leaves


class LinearisedController:
    """`moves` has the derivative of `flat(controller)` by each set-point r."""

    def __init__(
        self, diagram: Diagram, nominal: Nominal, steady: SteadyState, moves: Sequence[Vector] = ()
    ) -> None:
        self._controller = diagram.controller(nominal, small_signal=True)
        self._template, self._steady = Template(self._controller), steady
        self._moves = [move[self._template.places] for move in moves]
        self._step = traced_step(self._template)

    def matrix(self, h: float) -> Matrix:
        """Return the map from (δz, δ(dz/dt), δx, δr) to (δu, δx⁺), where x is its own state.

        dz/dt is the mean over the last step. In place of the last z, it leaves no 1/h to cancel.
        """
        state, n, m = (
            self._controller.settled(self._steady, h),
            len(self._steady.z),
            len(self._steady.u),
        )
        dynamic, previous = _places(state)
        first_move = 2 * n + len(dynamic)

        value_seeds: list[Gradient] = [{} for _ in self._template.values]
        for direction, move in enumerate(self._moves, first_move):
            for k in np.flatnonzero(move).tolist():
                value_seeds[k][direction] = move[k]
        state_seeds: list[Gradient] = [{} for _ in flat(state)]
        for k, place in enumerate(previous):
            state_seeds[place] = {k: 1.0, n + k: -h}
        for direction, place in enumerate(dynamic, 2 * n):
            state_seeds[place] = {direction: 1.0}
        seeds = [*value_seeds, {}, *state_seeds, *({k: 1.0} for k in range(n))]

        values = [*self._template.values, h, *flat(state), *self._steady.z]
        results, slopes = self._step.along(values, seeds, first_move + len(self._moves))
        by_state = slopes[-1 - len(state_seeds) : -1]
        matrix = np.vstack([slopes[:m], by_state[dynamic]])
        has_failed = results[-1]
        return np.full_like(matrix, np.nan) if has_failed else _without_idle_states(matrix, m, n)


def _places(state: ControllerState) -> tuple[Array, Array]:
    """Return the places in `flat(state)` of the dynamic states, and those of the last z."""
    own = leaves(state)
    sizes = [np.size(leaf.value) for leaf in own]
    is_dynamic = [leaf.path[0] in ("past", "blocks") and leaf.role != GUESS for leaf in own]
    is_previous = [leaf.path == ("z_previous",) for leaf in own]
    return np.flatnonzero(np.repeat(is_dynamic, sizes)), np.flatnonzero(
        np.repeat(is_previous, sizes)
    )


def _without_idle_states(matrix: Matrix, m: int, n: int) -> Matrix:
    """Drop the states that nothing reads, such as the oldest controls."""
    while True:
        (idle,) = np.nonzero(~matrix[:, 2 * n : 2 * n + len(matrix) - m].any(axis=0))
        if not len(idle):
            return matrix
        matrix = np.delete(np.delete(matrix, m + idle, axis=0), 2 * n + idle, axis=1)
