"""A controller's header and source file."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from pbcfmi.control.sampled import record
from pbcfmi.core.timing import Array
from pbcfmi.export.c import text
from pbcfmi.export.c.controller import ARGUMENTS, Controller, length, template
from pbcfmi.export.c.expressions import ATOM
from pbcfmi.export.c.printer import Printed


def files(c: Controller) -> dict[str, str]:
    words = c.words | _header(c) | _tables(c) | _functions(c) | _interface(c)
    return {f"{c.name}.{end}": template(f"controller.{end}").substitute(words) for end in "hc"}


def array_interface(c: Controller) -> str:
    """The C by which generic code calls it."""
    first, real = c.diagram.first, c.precision.type
    return template("arrays.c").substitute(
        c.words,
        count=len(c.setpoints),
        setpoints=", ".join(f"({real})r[{k}]" for k in range(len(c.setpoints))),
        states=", ".join(f"({real})z[{k}]" for k in range(len(first.z))),
        controls=for_each(c, first.controls, "    u[{k}] = output.{member};"),
    )


def for_each(c: Controller, signals: Iterable[str], line: str) -> str:
    """A line for each signal, with its place k and its struct's member."""
    members = enumerate(c.members(list(signals)).values())
    return "\n".join(line.format(k=k, member=member) for k, member in members)


def _header(c: Controller) -> dict[str, str]:
    first, real, prefix = c.diagram.first, c.precision.type, c.name.upper()

    def signals(notes: dict[str, str]) -> list[tuple[str, str]]:
        return [(f"{real} {member};", notes[name]) for name, member in c.members(notes).items()]

    limits = {u: "from {:g} to {:g}".format(*first.plant.controls[u]) for u in first.controls}
    structs = {
        "measurement": signals({name: first.plant.states[name] for name in first.states}),
        "setpoint": signals(c.setpoints),
        "output": signals(limits) + [(f"int {flag};", record.WORK[flag][1]) for flag in c.flags],
        "config": _declared(c, record.SETTINGS, real, prefix),
        "state": _declared(c, record.STATE, real, prefix),
        "work": _declared(c, record.WORK, real, prefix),
    }
    sizes = {size: str(c.values[size]) for size in "nmp"}
    sizes |= {"q": str(record.INTEGRATORS), "longest_delay": str(c.longest_delay)}
    return sizes | {name: text.members(rows) for name, rows in structs.items()}


def _declared(
    c: Controller, group: dict[str, Any], kind: str, prefix: str
) -> list[tuple[str, str]]:
    rows = []
    for name in c.used(group):
        axes = "".join(f"[{length(axis, prefix)}]" for axis in group[name][0])
        meaning = c.described(name) if group is record.SETTINGS else group[name][1]
        rows.append((f"{kind} {name}{axes};", meaning))
    return rows


def _tables(c: Controller) -> dict[str, str]:
    """The constants, the model, the default settings and the first state."""

    def designated(values: Mapping[str, Array], comments: bool = False) -> str:
        return text.members(
            (f".{name} = {c.precision.initialiser(value)},", c.described(name) if comments else "")
            for name, value in values.items()
        )

    constants = {name: value for part in c.parts for name, value in part.constants.items()}
    return {
        "constants": "\n".join(f"#define {n} {value.at(ATOM)}" for n, value in constants.items()),
        "model": text.members(_declared(c, record.MODEL, "real", "N")),
        "model_values": designated(c.used(record.MODEL)),
        "step": c.precision.initialiser(c.step),
        "delay": str(c.diagram.delay),
        "defaults": designated(c.used(record.SETTINGS), comments=True),
        "start": designated({name: x for name, x in _state(c)[0].items() if x.any()}),
        "work_start": "".join(_first_work(c)),
    }


def _first_work(c: Controller) -> Iterator[str]:
    for name, value in c.used(record.WORK).items():
        for index in np.argwhere(value):
            place, number = "".join(f"[{k}]" for k in index), value[tuple(index)]
            yield f"    c->work.{name}{place} = {c.precision.number(number)};\n"


def _functions(c: Controller) -> dict[str, str]:
    """The parts, and what keeps the state sound."""
    texts = {name: f.text for p in c.parts for name, f in (p.helpers | {p.name: p}).items()}
    state, histories = _state(c)
    terms = (f"sum(s->{name}, {x.size})" if x.ndim else f"s->{name}" for name, x in state.items())
    zero = c.precision.number(0)
    forget = f"    for (int k = 0; k < N_STATES; k++) c->state.z_rate_before[k] = {zero};\n"
    return {
        "functions": "\n\n".join(texts.values()),
        "sample": _calls(c.parts[: len(c.diagram.parts())]),
        "state_sum": "\n        + ".join(terms),
        "history": template("history.c").template * bool(histories),
        "push": "".join(f"    push(c->state.{name}, c->state.u);\n" for name in histories),
        "forget": forget * ("z_rate_before" in state),
    }


def _interface(c: Controller) -> dict[str, str]:
    """The bodies of the public functions."""
    first, count, zero = c.diagram.first, len(c.setpoints), c.precision.number(0)
    flags = "".join(f"\n    output->{flag} = ok && c->work.{flag} != {zero};" for flag in c.flags)
    solve = template("tracking.c" if c.diagram.law.tracks else "solving.c")
    parts = _calls(c.parts[len(c.diagram.parts()) :])
    return {
        "read": for_each(c, first.states, "    c->work.z[{k}] = measured->{member};"),
        "write": for_each(c, first.controls, "    output->{member} = c->state.u[{k}];") + flags,
        "wanted": ", ".join(f"setpoint->{member}" for member in c.members(c.setpoints).values()),
        "count": str(count),
        "solve": solve.substitute(c.words, parts=parts, count=count).rstrip(),
    }


def _state(c: Controller) -> tuple[dict[str, Array], list[str]]:
    """Its first values, and apart from those the names of its histories of u."""
    state = c.used(record.STATE)
    histories = [name for name in state if "d" in record.STATE[name][0]]
    return {name: x for name, x in state.items() if name not in histories}, histories


def _calls(parts: Sequence[Printed]) -> str:
    calls = [(part.call(ARGUMENTS).text, part.returns) for part in parts]
    return "\n".join(f"    if ({f} != 0) return 0;" if fails else f"    {f};" for f, fails in calls)
