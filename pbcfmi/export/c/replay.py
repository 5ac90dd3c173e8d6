"""Samples of the proof's run, as a program that checks the target's arithmetic."""

import numpy as np

from pbcfmi.control.blocks.supervisor import STATUSES
from pbcfmi.core import c_text
from pbcfmi.core.timing import Array
from pbcfmi.export.c.controller import template
from pbcfmi.export.c.files import for_each, initialiser
from pbcfmi.export.c.routines import Routines

EXACT = 1e-9


def replay_files(code: Routines, bursts: Array) -> dict[str, str]:
    c, members = code.c, list(code.state.values())
    controls, numbers = c.diagram.first.controls, c.precision.initialiser
    ends = np.cumsum([len(controls), len(c.sensors), len(c.setpoints), 1, 1])
    lines = []
    for burst in bursts:
        *samples, before = np.hsplit(burst, ends)
        parts = np.split(before[0, :-1], np.cumsum([own.first.size for own in members])[:-1])
        each = zip(members, parts, strict=True)
        kept = ", ".join(initialiser(c, own, x.reshape(own.first.shape)) for own, x in each)
        lines += [*c_text.wrapped(f"    {{{{{kept}}},"), "     {"]
        for u, z, r, (is_enabled,), (status,) in zip(*samples, strict=True):
            flags = (
                f"{str(bool(is_enabled)).lower()}, {c.name.upper()}_{list(STATUSES)[int(status)]}"
            )
            lines += c_text.wrapped(f"      {{{numbers(z)}, {numbers(r)}, {flags}, {numbers(u)}}},")
        lines.append("     }},")
    compare = "            wrong += differs(output.{member}, v->expected[{k}]);"
    words = c.words | {
        "count": str(len(bursts)),
        "length": str(bursts.shape[1]),
        "tolerance": numbers(1e-4 if c.precision.suffix else EXACT),
        "bursts": "\n".join(lines),
        "compare": for_each(c, controls, compare),
    }
    return {f"{c.name}_{n}": template(n).substitute(words) for n in ("vectors.h", "replay.c")}
