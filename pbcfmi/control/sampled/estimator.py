"""The source estimator, and the comparison with the model that the limiter shares."""

import math
from typing import Any

import numpy as np

from pbcfmi.control.sampled.model import balance, lead
from pbcfmi.control.sampled.record import part


@part
def observe(c: Any, h: float) -> int:
    """What the model fails to explain of the last step."""
    c.compared = 1.0 if c.h_before else 0.0
    if not c.compared:
        return 0
    for k in range(c.n):
        c.z_mid[k] = 0.5 * (c.z[k] + c.z_before[k])
    balance(c, c.z_mid, c.applied[c.lag])
    for k in range(c.n):
        stored = 0.0
        for i in range(c.n):
            stored += c.M[k, i] * (c.z[i] - c.z_before[i])
        c.gap[k] = stored / c.h_before - c.f[k]
    return 0


@part
def estimate(c: Any, h: float) -> int:
    """Whatever constant is wrong in the model shows as an error e of its sources."""
    rate = 2.0 * math.pi * c.estimator
    now = 1.0 - np.exp(-rate * c.h_before)
    then = 1.0 - np.exp(-rate * (c.h_before + lead(c) * h)) if c.centred else now
    for k in range(c.n):
        surprise = c.gap[k] - c.e[k] if c.compared else 0.0
        c.e_ahead[k] = c.e[k] + then * surprise
        c.e[k] += now * surprise
        c.E_hat[k] = c.E_0[k] + c.e[k]
    return 0


@part
def remember(c: Any, h: float) -> int:
    """Keep this sample and its control for the next comparison."""
    for j in range(c.m):
        for age in range(c.lag, 0, -1):
            c.applied[age, j] = c.applied[age - 1, j]
        c.applied[0, j] = c.u[j]
    for k in range(c.n):
        c.z_before[k] = c.z[k]
    c.h_before = h
    return 0
