"""The vectors of a plant in a rotating frame, which are known by their names: i_d and i_q."""

import re
from collections.abc import Sequence

import numpy as np

from pbcfmi.control.blocks.pll import Pairs, PhaseLockedLoop
from pbcfmi.control.nominal.model import Nominal
from pbcfmi.core.errors import InputError
from pbcfmi.plants.plant import signal_values


def q_twin(name: str) -> str:
    """Return the name with its last d as a q: i_q for i_d, and grid.vq for grid.vd."""
    return re.sub(r"d(?=(_\w*)?(\[\d+\])?$)", "q", name, count=1)


def dq_pairs(names: Sequence[str]) -> Pairs:
    """Return the places of d and q in each vector."""
    twins = ((k, q_twin(name)) for k, name in enumerate(names) if q_twin(name) != name)
    return tuple((k, names.index(twin)) for k, twin in twins if twin in names)


def phase_locked_loop(
    nominal: Nominal, sensors: Sequence[str], K_P: float, K_I: float
) -> PhaseLockedLoop:
    """Return it for sensors of which the last two are the voltage's."""
    states, controls, measured = map(dq_pairs, (nominal.states, nominal.controls, sensors[:-2]))
    point = nominal.z_star, nominal.u_star
    rotation = [nominal.model.jacobians(*point)[0][d, q] for d, q in states]
    if not (rotation and rotation[0] and 2 * len(controls) == len(nominal.controls)):
        raise InputError(
            "pll: it needs a model in a rotating frame, whose states and controls come in pairs "
            "such as i_d and i_q. Name them so, or remove the key."
        )
    paired = {nominal.states[k] for pair in states for k in pair}
    if single := paired.intersection(sensors) - {sensors[k] for pair in measured for k in pair}:
        raise InputError(f"sensors: a PLL turns whole vectors. Measure both axes of {min(single)}.")
    v_d, v_q = signal_values(nominal.plant, sensors[-2:], nominal.values, *point)
    if not abs(v_q) < 1e-6 * v_d:
        raise InputError(
            f"pll: the controller's model must have its d axis on the voltage, but there "
            f"{sensors[-2]} = {v_d:.4g} and {sensors[-1]} = {v_q:.4g}. Give it a stiff grid in "
            "controller.estimate."
        )
    # The model has L di_d/dt = +ωL i_q + … if its q axis leads, and the other sign if it lags.
    sense, voltage = int(np.sign(rotation[0])), (len(sensors) - 2, len(sensors) - 1)

    def forward(pairs: Pairs) -> Pairs:
        return tuple((d, q) if sense > 0 else (q, d) for d, q in pairs)

    turning = forward((*measured, voltage)), forward(controls)
    return PhaseLockedLoop(K_P, K_I, voltage, float(sense / v_d), *turning)
