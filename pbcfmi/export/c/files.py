"""A controller's header and source file."""

from collections.abc import Iterable, Mapping

from pbcfmi.control.diagram import LIMITING, UNREACHABLE
from pbcfmi.core import c_text
from pbcfmi.core.timing import Array
from pbcfmi.core.tracing.printing import helpers
from pbcfmi.export.c.controller import CController, template

_FLAGS = {
    LIMITING: "1 while the current limit overrules the law",
    UNREACHABLE: "1 while the reference is only the nearest to the set-points",
}
_STATES = {
    "r": "the set-points",
    "z_star": "the state at the operating point",
    "u_star": "the control at the operating point",
    "has_started": "0 before the first sample",
    "h_previous": "the time since the last sample; 0 if that was lost",
    "z_previous": "the state at the last sample",
    "v_inner": "each capacitor's voltage behind its ESR",
    "disturbance": "the unknown sources, as the observer has them",
    "offset": "how far each regulated output is from the model's",
    "e": "the estimated error of the model's sources",
    "r_ramped": "how far the ramps have come",
    "x": "the states of the law",
    "s": "the integrator",
    "d": "the filtered rate of the passive output",
    "v": "the last control before saturation",
    "z_rate": "the state's mean rate over the last step",
    "quick": "the model's residual, through the limiter's quick filter",
    "slow": "the same through its slow filter",
    "past": "earlier controls, with the newest first",
}


def files(c: CController) -> dict[str, str]:
    words = c.words | _header(c) | _tables(c) | _functions(c)
    return {f"{c.name}.{end}": template(f"controller.{end}").substitute(words) for end in "hc"}


def array_interface(c: CController) -> str:
    """Return the C by which generic code calls it."""
    first, real = c.diagram.first, c.precision.type
    return template("arrays.c").substitute(
        c.words,
        count=len(c.setpoints),
        setpoints=", ".join(f"({real})r[{k}]" for k in range(len(c.setpoints))),
        states=", ".join(f"({real})z[{k}]" for k in range(len(c.sensors))),
        controls=for_each(c, first.controls, "    u[{k}] = output.{member};"),
    )


def for_each(c: CController, signals: Iterable[str], line: str) -> str:
    """Return a line for each signal, with its place k and its struct's member."""
    members = enumerate(c.members(list(signals)).values())
    return "\n".join(line.format(k=k, member=member) for k, member in members)


def _declared(kind: str, name: str, value: Array) -> str:
    return f"{kind} {name}{''.join(f'[{length}]' for length in value.shape)};"


def _header(c: CController) -> dict[str, str]:
    first, real, members = c.diagram.first, c.precision.type, c.members(list(c.settings))

    def signals(notes: dict[str, str]) -> list[tuple[str, str]]:
        return [(f"{real} {member};", notes[name]) for name, member in c.members(notes).items()]

    limits = {u: "from {:g} to {:g}".format(*first.plant.controls[u]) for u in first.controls}
    state = {name: _declared(real, name, value) for name, value in c.state.items()}
    state["past"] = f"{real} past[{c.name.upper()}_HISTORY][{len(limits)}];"
    structs = {
        "measurement": signals(c.sensors),
        "setpoint": signals(c.setpoints),
        "output": signals(limits) + [(f"int {flag};", _FLAGS[flag]) for flag in c.flags],
        "config": [
            (_declared(real, members[name], value), c.described(name))
            for name, (value, _) in c.settings.items()
        ],
        "state": [(declaration, _STATES.get(name, "")) for name, declaration in state.items()],
    }
    sizes = {"n": len(first.states), "m": len(limits), "p": len(c.state["r"])}
    sizes["sensors"] = len(c.sensors)
    words = {name: str(size) for name, size in (sizes | {"longest_delay": c.longest_delay}).items()}
    return words | {name: c_text.members(rows) for name, rows in structs.items()}


def _tables(c: CController) -> dict[str, str]:
    """Return the model's constants, the default settings and the first state."""

    def designated(values: Mapping[str, Array]) -> list[str]:
        return [f".{name} = {c.precision.initialiser(value)}," for name, value in values.items()]

    def plain(lines: Iterable[str]) -> str:
        return c_text.members((line, "") for line in lines)

    model = ""
    if c.constants:
        declared = plain(_declared("real", name, value) for name, value in c.constants.items())
        model = template("model.c").substitute(
            declared=declared, values=plain(designated(c.constants))
        )
    members = c.members(list(c.settings))
    defaults = designated({members[name]: value for name, (value, _) in c.settings.items()})
    start = {
        name: x for name, x in c.state.items() if name == "u_star" or (x.any() and name != "past")
    }
    return {
        "model": model,
        "step": c.precision.initialiser(c.step),
        "delay": str(c.diagram.delay),
        "defaults": c_text.members(zip(defaults, map(c.described, c.settings), strict=True)),
        "start": plain(designated(start)),
    }


def _functions(c: CController) -> dict[str, str]:
    first, count, zero = c.diagram.first, len(c.setpoints), c.precision.number(0)
    write = [for_each(c, first.controls, "    output->{member} = c->state.past[0][{k}];")]
    for k, flag in enumerate(c.flags, len(first.controls)):
        write.append(f"    output->{flag} = ok && result[{k}] != {zero};")
    terms = [
        f"sum(s->{name}, {value.size})" if value.ndim else f"s->{name}"
        for name, value in c.state.items()
        if name != "past"
    ]
    finding, taking = "", "tracking.c"
    if c.setpoint_code:
        finding, taking = (
            template("finding.c").substitute(c.words, code=c.setpoint_code),
            "solving.c",
        )
    return {
        "helpers": helpers(c.sample_code + c.setpoint_code),
        "sample": c.sample_code,
        "results": str(len(first.controls) + len(c.flags) + 1),
        "find_operating_point": finding,
        "state_sum": "\n        + ".join(terms),
        "read": ", ".join(f"measured->{member}" for member in c.members(c.sensors).values()),
        "write": "\n".join(write),
        "wanted": ", ".join(f"setpoint->{member}" for member in c.members(c.setpoints).values()),
        "count": str(count),
        "take": template(taking).substitute(c.words, count=count).rstrip(),
    }
