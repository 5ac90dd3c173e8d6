"""The conditions that a config must meet before a controller runs on it."""

import itertools
from collections.abc import Iterator

import numpy as np

from pbcfmi.control.supervision import possible_controls
from pbcfmi.core.limits import HELD_SAMPLES
from pbcfmi.export.c.controller import CController

Entry = tuple[str, float]
"""The C for one number of a config, and its default."""


def entries(c: CController, name: str) -> list[Entry]:
    member, (value, _) = c.members(list(c.settings))[name], c.settings[name]
    places = np.ndenumerate(value)
    return [(member + "".join(f"[{k}]" for k in index), float(x)) for index, x in places]


def conditions(c: CController, u_star: str) -> Iterator[tuple[str, list[str]]]:
    """Yield each group of conditions on `config` in C, after a sentence about it.

    `u_star` is the array that holds the control at the operating point.
    """
    number, delay = c.precision.number, "config->delay"
    timing = ["isfinite(config->step)", f"config->step > {number(0)}"]
    if c.structure.acts_on_errors and (c.structure.is_in_z or c.structure.limiter):
        timing = [
            f"fabs{c.precision.suffix}(config->step - {number(c.step)}) <= {number(1e-6 * c.step)}"
        ]
        yield "The coefficients in z are for one step.", timing
        timing = []
    if c.has_constant_settings or (c.structure.acts_on_errors and c.structure.limiter):
        yield "The code is for one delay.", [*timing, f"{delay} == {c.structure.delay}"]
    else:
        longest = f"{c.name.upper()}_LONGEST_DELAY"
        yield "The history must reach back over the delay.", [
            *timing, f"{delay} >= 0", f"{delay} <= {longest}"
        ]  # fmt: skip

    special = ("low", "high", "hold_over", "safe_output", "range", "lockout")
    gains = [
        condition for name in c.settings if name not in special for condition in _of_a_gain(c, name)
    ]
    yield "Gains are finite and have their signs. A current limit that is off stays off.", gains

    limits = []
    for j, (least, most) in enumerate(zip(*possible_controls(c.structure.first), strict=True)):
        low, high, safe = (f"config->{name}[{j}]" for name in ("low", "high", "safe_output"))
        limits += [f"{low} >= {number(least)}", f"{low} < {u_star}[{j}]"]
        limits += [f"{high} > {u_star}[{j}]", f"{high} <= {number(most)}"]
        limits += [f"{safe} >= {number(least)}", f"{safe} <= {number(most)}"]
    yield "A modulator can give each control, and the limits enclose the operating point.", limits

    protection = ["config->hold_over >= 0", f"config->hold_over <= {HELD_SAMPLES}"]
    for name, order in {"range": "<", "lockout": "<="}.items():
        pairs = (
            [f"config->{member}" for member, _ in entries(c, name)] if name in c.settings else []
        )
        for lower, upper in zip(pairs[::2], pairs[1::2], strict=True):
            protection += [f"isfinite({upper} - {lower})", f"{lower} {order} {upper}"]
    yield "The protection is in order.", protection


def _of_a_gain(c: CController, name: str) -> Iterator[str]:
    (value, gain), zero = c.settings[name], c.precision.number(0)
    members = np.reshape([f"config->{text}" for text, _ in entries(c, name)], value.shape)
    for index, text in np.ndenumerate(members):
        if name == "limit" and not value[index]:
            yield f"{text} == {zero}"
            continue
        yield f"isfinite({text})"
        if gain.least is not None and not (gain.is_symmetric and index[0] != index[1]):
            must_be_positive = gain.least > 0 and name not in ("limit", "ramp")
            yield f"{text} {'>' if must_be_positive else '>='} {zero}"
    if name == "den":
        yield f"{members[0]} != {zero}"
    if gain.is_symmetric:
        yield from _semidefinite_pairs(members, c.precision.number(4.0001))


def _semidefinite_pairs(K: np.ndarray, four: str) -> Iterator[str]:
    """Test each part of 2 by 2, which is necessary for any size and sufficient up to that."""
    for i, j in itertools.combinations(range(len(K)), 2):
        coupling = f"({K[i, j]} + {K[j, i]})"
        yield f"{coupling} * {coupling} <= {four} * {K[i, i]} * {K[j, j]}"
