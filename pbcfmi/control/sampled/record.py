"""The record that a sampled law's parts share, and how a part is declared.

A part is plain Python in loops over scalars. Numba compiles it for a run, `linearised` runs it on
numbers that carry their derivatives, and `deployment.c` prints it as C.

Each field has its axes, which are letters of `sizes`, and its meaning.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numba
import numpy as np
from numba import types

from pbcfmi.core import limits
from pbcfmi.core.jit import callback

INTEGRATORS = 2
"""Of a PI baseline."""
SHAPE = {
    # Whole numbers that are fixed for a controller.
    "n": "states that it measures",
    "m": "controls that it sets",
    "p": "conditions that fix its reference",
    "saturate": "whether w is a tanh",
    "passive": "whether G is g(z*)",
    "centred": "whether it aims at the middle of the step",
    "filtered": "whether its derivative has a filter",
    "tracks": "whether it moves its reference each sample",
    "estimates": "whether it has a source estimator",
    "rescales": "whether the estimate changes what a set-point means for the states",
    "ramps": "whether a set-point has a slope",
    "may_fold": "whether its one set-point may have a greatest value",
    "sweeps": "how often the limiter goes over the currents",
}
COUNTS = {
    "delay": "samples of delay that the law allows for",
    "lag": "samples of delay that there are",
}
SETTINGS = {
    "K_P": ("mm", "proportional gain"),
    "K_I": ("mm", "integral gain"),
    "K_D": ("mm", "derivative gain"),
    "K_L": ("mm", "leakage of the integrator"),
    "steepness": ("", "lambda in the saturation w"),
    "tau": ("", "time constant of the derivative's filter"),
    "bandwidth": ("", "of the inner PI loop"),
    "droop": ("", "of the voltage with the current"),
    "estimator": ("", "bandwidth of the source estimator"),
    "limit": ("n", "largest size of each current; 0 for none"),
    "ramp": ("p", "greatest slope of each set-point; 0 for none"),
    "low": ("m", "lowest value of each control"),
    "high": ("m", "highest value of each control"),
}
MODEL = {
    "M": ("nn", "inductances and capacitances"),
    "M_inv": ("nn", "the inverse of M"),
    "F_0": ("nn", "J_0 - R"),
    "J": ("mnn", "how each control couples the states"),
    "E_0": ("n", "constant sources"),
    "E": ("mn", "sources that each control switches"),
    "P": ("n", "constant power drawn at each state"),
    "G_given": ("nm", "y = G'(z - z*)"),
    "L_phase": ("", "inductance of one phase"),
    "S": ("pn", "the set-points are r = S z + r_0"),
    "S_e": ("nmn", "the slope of S by the estimate e"),
    "r_0": ("p", "their offsets"),
    "weight": ("p", "what a miss of each counts"),
    "rising": ("m", "the direction of u in which the set-point rises"),
    "S_inv": ("np", "the inverse of S"),
    "closed": ("n", "1 for each equation that needs no unmeasured state"),
    "shift": ("m", "delay of each control's carrier, in periods"),
    "relief": ("nm", "the direction of u that moves one limited current and no other"),
    "precision": ("", "Newton's method stops at a step this small"),
}
STATE = {
    "started": ("", "0 before the first sample"),
    "r_target": ("p", "the set-points"),
    "r_ramped": ("p", "how far their ramps have come"),
    "z_star": ("n", "the reference"),
    "u_star": ("m", "the control that holds the reference"),
    "e": ("n", "estimated error of the model's sources"),
    "u": ("m", "the control"),
    "v": ("m", "its value before saturation"),
    "s": ("m", "the integrator"),
    "d": ("m", "the filtered rate of y"),
    "xi": ("q", "the PI's integrators"),
    "z_before": ("n", "the state a sample ago"),
    "h_before": ("", "the time since then; 0 if there is no such sample"),
    "z_rate_before": ("n", "the state's mean rate over the step before that"),
    "past": ("dm", "earlier controls, the newest first, for the law"),
    "applied": ("dm", "earlier controls, the newest first, for the estimator and the limiter"),
    "quick": ("n", "the model's error, as the limiter's quick filter has it"),
    "slow": ("n", "the model's error, as the limiter's slow filter has it"),
}
WORK = {
    "z": ("n", "the measured state"),
    "z_change": ("n", "how far it has moved in a sample"),
    "z_mid": ("n", "the state in the middle of a step"),
    "f": ("n", "M dz/dt by the model"),
    "g": ("nm", "its slope by u"),
    "gap": ("n", "the measured M dz/dt less the model's"),
    "compared": ("", "1 if there was a sample to compare with"),
    "e_ahead": ("n", "the estimate for when u acts"),
    "E_hat": ("n", "the estimated sources"),
    "r": ("p", "the set-points for when u acts"),
    "F": ("nn", "the slope of f by z"),
    "F_inv": ("nn", "its inverse"),
    "dz": ("n", "Newton's step of z*, were u* to stay"),
    "Z": ("nm", "the slope of the equilibrium by u"),
    "S_now": ("pn", "S as the estimate has it"),
    "S_u": ("pm", "the weighted slope of the set-points by u"),
    "miss": ("p", "their weighted errors"),
    "du": ("m", "Newton's step of u*"),
    "pinned": ("m", "1 for a control that this step holds at a limit"),
    "u_move": ("m", "how far u* has moved in this sample"),
    "unreachable": ("", "1 while the reference is only the nearest to the set-points"),
    "G": ("nm", "y = G'(z - z*)"),
    "N": ("nm", "B = N' g(z)"),
    "u_0": ("m", "the offset in w"),
    "K_IL": ("mm", "K_I K_L"),
    "leaks": ("", "whether that is not 0"),
    "B": ("mm", "the slope of dy/dt by u"),
    "y": ("m", "the passive output"),
    "rate": ("m", "its mean rate over the last step"),
    "ahead": ("m", "its prediction, were u to be 0"),
    "trend": ("m", "how far its drift will have moved when u acts"),
    "theta": ("m", "where in the step the law meets y, from 0 to 1"),
    "theta_s": ("m", "the same for s"),
    "theta_d": ("", "the same for the derivative's filter"),
    "s_now": ("m", "the integrator at this sample"),
    "A": ("ee", "of the implicit law x + A w(x) = b"),
    "b": ("e", "its right side"),
    "x": ("e", "its unknowns: v, then s"),
    "w": ("e", "w(x)"),
    "slope": ("e", "the slope of w"),
    "jacobian": ("ee", "the matrix of a linear system"),
    "change": ("e", "its right side, and then its solution"),
    "K": ("mn", "v = u* + K (z - z*) + C xi"),
    "C": ("mq", "the slope of v by xi"),
    "A_xi": ("qq", "dxi/dt = A_xi xi + B_xi (z - z*) + W (u - v)"),
    "B_xi": ("qn", "the slope of dxi/dt by z"),
    "W": ("qm", "the gains of back-calculation"),
    "xi_rate": ("q", "dxi/dt"),
    "bias": ("n", "the model's error that the limiter allows for"),
    "z_ahead": ("n", "the state when u begins to act"),
    "z_rate": ("n", "its mean rate over the step from there"),
    "u_law": ("m", "the control that the law asks for"),
    "limiting": ("", "1 while the current limit overrules the law"),
}
WHOLE = SHAPE | COUNTS
FIELDS = SETTINGS | MODEL | STATE | WORK


def sizes(n: int, m: int, p: int, delay: int) -> dict[str, int]:
    return {"n": n, "m": m, "p": p, "e": 2 * m, "q": INTEGRATORS, "d": delay + 2}


_STATES = limits.CONTROLLER_STATES
_LONGEST = sizes(_STATES, limits.CONTROLLER_CONTROLS, _STATES, limits.DELAY_SAMPLES)
_MOST_PARTS, _MOST_PORTS = 16, 16384
_SMALL_FIRST = sorted(FIELDS.items(), key=lambda field: len(field[1][0]))
RECORD = np.dtype(
    [
        *[(name, np.int64) for name in (*WHOLE, "n_parts", "n_inputs", "n_outputs", "aimed")],
        ("parts", np.int64, _MOST_PARTS),  # addresses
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
