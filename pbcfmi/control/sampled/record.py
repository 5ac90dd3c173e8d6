"""The record that a sampled law's parts share, and how a part is declared.

A part is plain Python in loops over scalars. Numba compiles it for a run; `linearised` runs it on
numbers that carry their derivatives.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numba
import numpy as np
from numba import types

from pbcfmi.base import limits
from pbcfmi.compiled.jit import callback

INTEGRATORS = 2
"""Of a PI baseline."""
WHOLE = {
    "n": "states that it measures",
    "m": "controls that it sets",
    "delay": "samples of delay that it allows for",
    "saturate": "whether w is a tanh",
    "leaks": "whether K_L is not 0",
}
FIELDS = {
    # Name: its axes, each a letter of `_LONGEST`, and what it is.
    "z": ("n", "the measured state"),
    "z_star": ("n", "the reference"),
    "u_star": ("m", "the control that holds the reference"),
    "u": ("m", "the control"),
    "low": ("m", "its lowest"),
    "high": ("m", "its highest"),
    "z_before": ("n", "the state a sample ago"),
    "h_before": ("", "the time since then; 0 at first"),
    "z_change": ("n", "how far it has moved since"),
    "z_rate_before": ("n", "its mean rate over the step before that"),
    "past": ("dm", "earlier controls, the newest first"),
    **dict.fromkeys(("K_P", "K_I", "K_D"), ("mm", "a gain")),
    "K_IL": ("mm", "K_I K_L"),
    "tau": ("", "the time constant of the derivative's filter"),
    "steepness": ("", "λ in w"),
    "u_0": ("m", "the offset in w"),
    "G": ("nm", "y = Gᵀ(z − z*)"),
    "N": ("mmn", "B = N z + N_0"),
    "N_0": ("mm", "likewise"),
    "shift": ("m", "the delay of each control's carrier, in periods"),
    "ripple_J": ("mnn", "M⁻¹ J_i: with M⁻¹ E_i, how each switch moves dz/dt"),
    "ripple_E": ("mn", "likewise"),
    "B": ("mm", "the sensitivity of dy/dt to u"),
    "y": ("m", "the passive output"),
    "rate": ("m", "its mean rate over the last step"),
    "ahead": ("m", "its prediction, were u to be 0"),
    "trend": ("m", "how far its drift will have moved when u acts"),
    "theta": ("m", "where in the step the law meets y, from 0 to 1"),
    "theta_s": ("m", "likewise for s"),
    "theta_d": ("", "likewise for the derivative's filter"),
    "d": ("m", "its filtered rate"),
    "s": ("m", "the integrator"),
    "s_now": ("m", "its value at this sample"),
    "v": ("m", "the argument of w"),
    **dict.fromkeys(("A", "jacobian"), ("ee", "room for the equation x + A w(x) = b")),
    **dict.fromkeys(("x", "b", "w", "slope", "change"), ("e", "likewise, with x = (v, s)")),
    "xi": ("q", "a PI's integrators"),
    "xi_rate": ("q", "their rates"),
    "K": ("mn", "v = u* + K (z − z*) + C ξ"),
    "C": ("mq", "likewise"),
    "A_xi": ("qq", "dξ/dt = A_xi ξ + B_xi (z − z*) + W (u − v)"),
    "B_xi": ("qn", "likewise"),
    "W": ("qm", "likewise"),
}


def sizes(n: int, m: int, delay: int) -> dict[str, int]:
    return {"n": n, "m": m, "e": 2 * m, "q": INTEGRATORS, "d": delay + 2}


_LONGEST = sizes(limits.CONTROLLER_STATES, limits.CONTROLLER_CONTROLS, limits.DELAY_SAMPLES)
MOST_PARTS = 8
_MOST_PORTS = 4096
_SMALL_FIRST = sorted(FIELDS.items(), key=lambda field: len(field[1][0]))
RECORD = np.dtype(
    [
        *[(name, np.int64) for name in (*WHOLE, "n_parts", "n_inputs", "n_outputs")],
        ("parts", np.int64, MOST_PARTS),  # addresses
        *[(name, np.float64, tuple(_LONGEST[a] for a in axes)) for name, (axes, _) in _SMALL_FIRST],
        ("ports", np.int64, _MOST_PORTS),  # where the slave's inputs, then outputs, lie in it
    ]
)


@dataclass(frozen=True)
class Part:
    function: Callable[[Any, float], int]
    """Takes the record and the step, and returns an FMI status."""
    load: Callable[[], Any]


def part(function: Callable[[Any, float], int]) -> Part:
    signature = types.int32(numba.from_dtype(RECORD), types.float64)
    return Part(function, callback(signature)(function))
