"""A sampled controller near a steady state, by differentiating its own blocks."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pbcfmi.control.controller import Controller, ControllerState, traced_step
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
        self._diagram, self._nominal, self._steady, self._moves = diagram, nominal, steady, moves
        self._template = Template(diagram.controller(nominal, small_signal=True))

    def matrix(self, h: float) -> Matrix:
        """Return the map from (δreadings, δ(dz/dt), δx, δr) to (δu, δx⁺). x is its own state.

        dz/dt is the mean over the last step. Where the readings are the states, it stands for the
        last z, and so leaves no 1/h to cancel.
        """
        template, steady = self._template_for(h), self._steady
        state, (p, n, m) = (
            template.tree.settled(steady, h),
            map(len, (steady.readings, steady.z, steady.u)),
        )
        dynamic, previous = _places(state)
        if not self._diagram.sensors.are_the_states:
            dynamic, previous = np.append(previous, dynamic), previous[:0]
        first_move = p + n + len(dynamic)

        value_seeds: list[Gradient] = [{} for _ in template.values]
        for direction, move in enumerate((own[template.places] for own in self._moves), first_move):
            for k in np.flatnonzero(move).tolist():
                value_seeds[k][direction] = move[k]
        state_seeds: list[Gradient] = [{} for _ in flat(state)]
        for k, place in enumerate(previous):
            state_seeds[place] = {k: 1.0, p + k: -h}
        for direction, place in enumerate(dynamic, p + n):
            state_seeds[place] = {direction: 1.0}
        seeds = [*value_seeds, {}, *state_seeds, *({k: 1.0} for k in range(p))]

        values = [*template.values, h, *flat(state), *steady.readings]
        results, slopes = traced_step(template).along(values, seeds, first_move + len(self._moves))
        by_state = slopes[-1 - len(state_seeds) : -1]
        matrix = np.vstack([slopes[:m], by_state[dynamic]])
        has_failed = results[-1]
        return (
            np.full_like(matrix, np.nan) if has_failed else _without_idle_states(matrix, m, p + n)
        )

    def _template_for(self, h: float) -> Template[Controller]:
        """An observer is designed anew for another step."""
        if self._diagram.sensors.gives_each_state or h == self._diagram.step:
            return self._template
        return Template(replace(self._diagram, step=h).controller(self._nominal, small_signal=True))


def _places(state: ControllerState) -> tuple[Array, Array]:
    """Return the places in `flat(state)` of the dynamic states, and those of the last z."""
    own = leaves(state)
    sizes = [np.size(leaf.value) for leaf in own]
    is_dynamic = [leaf.path[0] in ("past", "blocks") and leaf.role != GUESS for leaf in own]
    is_previous = [leaf.path == ("z_previous",) for leaf in own]
    dynamic, previous = (np.flatnonzero(np.repeat(x, sizes)) for x in (is_dynamic, is_previous))
    return dynamic, previous


def _without_idle_states(matrix: Matrix, m: int, first: int) -> Matrix:
    """Drop the states that nothing reads, such as the oldest controls. x starts at `first`."""
    while True:
        (idle,) = np.nonzero(~matrix[:, first : first + len(matrix) - m].any(axis=0))
        if not len(idle):
            return matrix
        matrix = np.delete(np.delete(matrix, m + idle, axis=0), first + idle, axis=1)
