"""A controller's header and source file."""

import re
import zlib
from collections.abc import Iterable, Mapping
from string import Template

import numpy as np

from pbcfmi.codegen import c_text
from pbcfmi.codegen.printing import INT, REAL, helpers, type_of
from pbcfmi.control.blocks.supervisor import STATUSES
from pbcfmi.control.structure import LIMITING, UNREACHABLE
from pbcfmi.core.arrays import Array
from pbcfmi.export.c.controller import CController, template
from pbcfmi.export.c.counts import counts_code
from pbcfmi.export.c.routines import Routines
from pbcfmi.export.c.symbolic import Member
from pbcfmi.export.c.validation import conditions, entries
from pbcfmi.scenario.schema import Adc

_NEEDS_A_FULL_DOUBLE = """#if defined(DBL_MANT_DIG) && (DBL_MANT_DIG < 53)
#error "This compiler's double has only 32 bits, so export with --float32."
#endif"""
_FLAGS = {
    LIMITING: "1 while the current limit overrules the law",
    UNREACHABLE: "1 while the reference is only the nearest to the set-points",
    "gates_on": "0 while all gates must be off; the controls are then the safe output",
    "trip": "the status that has tripped it, or OK",
    "bad_sensor": "the sensor that has tripped it, or 0",
    "stuck_sensor": "a sensor that stands still though the model says it cannot, or 0",
}
_STATES = {
    "r": "the set-points",
    "z_star": "the state at the operating point",
    "u_star": "the control at the operating point",
    "z_nominal": "the state at the nominal model's operating point",
    "u_nominal": "the control at that point",
    "has_started": "whether the law is in control",
    "is_restart": "whether the next start follows a time with the gates off",
    "has_previous": "whether the last sample was used",
    "z_previous": "the state at the last sample",
    "theta": "the angle of the PLL, in rad",
    "omega": "the integral part of its rate, in rad/s",
    "v_inner": "each capacitor's voltage behind its ESR",
    "disturbance": "the unknown disturbances, as the observer has them",
    "offset": "how far each regulated output is from the model's",
    "e": "the estimated error of the model's sources",
    "age": "the samples for which the control has acted since a bumpless start",
    "r_ramped": "how far the ramps have come",
    "x": "the states of the law",
    "s": "the integrators",
    "d": "the filtered rate of the passive output",
    "v_beyond_s": "the last control before saturation, less s",
    "z_rate": "the state's mean rate over the last step",
    "quick": "the model's residual, through the limiter's quick filter",
    "drift": "what the limiter has learnt of the control that holds each current",
    "slow": "the same through its slow filter",
    "last_measurement": "of each sensor that is watched for being stuck",
    "settling": "the samples for which the estimate may still follow its last change",
    "e_settled": "the estimate at the end of those",
    "is_enabled": "as enable() and disable() have left it",
    "is_locked_out": "whether a measurement has fallen below its lockout",
    "misses": "the samples in a row that have given no control",
    "trip": _FLAGS["trip"],
    "bad_sensor": _FLAGS["bad_sensor"],
    "past": "earlier controls, with the newest first",
}
EXACT = 1e-9


def files(code: Routines) -> dict[str, str]:
    c = code.c
    words = c.words | _header(code) | _tables(code) | _functions(code) | _counts(c)
    return source_and_header(c, "controller", words)


def source_and_header(c: CController, stem: str, words: dict[str, str]) -> dict[str, str]:
    """Fill the two templates of this name. A checksum ties the files to each other."""
    words = words | {"clashes": _clashes("".join(words.values()))}
    words["export"] = f"0x{zlib.crc32(repr(words).encode()):08X}u"
    kinds = {"constant": c.has_constant_settings, "tunable": not c.has_constant_settings}
    texts = {}
    for end in "hc":
        text = kept_lines(template(f"{stem}.{end}"), kinds).substitute(words)
        texts[f"{c.name}.{end}"] = re.sub(r"\n{3,}", "\n\n", text).rstrip() + "\n"
    return texts


def _counts(c: CController) -> dict[str, str]:
    number = c.precision.number

    def measurement(count: str, adc: Adc) -> str:
        return f"{number(adc.range[0])} + {number(adc.resolution)} * (real){count}"

    def compare(control: str) -> str:
        half = f"copysign{c.precision.suffix}({number(0.5)}, {control})"
        is_signed = (c.structure.first.low < 0).any()
        return f"({number(c.timer_counts)} * {control} + {half if is_signed else number(0.5)})"

    return counts_code(c, measurement, compare)


def _clashes(code: str) -> str:
    """Return the lines by which the source can use members that have the names of macros."""
    lines = []
    for macro, name in dict.fromkeys(re.findall(r"#ifdef (\w+)\n +\w+ (\w+)_\b", code)):
        is_a_macro = macro == name
        lines += [
            f"#undef {name}" if is_a_macro else f"#ifdef {macro}\n#define {name} {name}_\n#endif"
        ]
    return "\n".join(lines)


def kept_lines(whole: Template, kinds: Mapping[str, bool]) -> Template:
    """Keep each line of a template that starts with @KIND only if that kind applies."""
    text = whole.template
    for kind, applies in kinds.items():
        text = re.sub(rf"(?m)^@{kind} ?" if applies else rf"(?m)^@{kind}\b.*\n", "", text)
    return Template(text)


def array_interface(c: CController) -> str:
    """Return the C by which generic code calls it."""
    first, real = c.structure.first, c.precision.type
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


def initialiser(c: CController, member: Member, value: Array | None = None) -> str:
    """Return the C for a member's first value, or for another."""
    value = member.first if value is None else value
    if value.ndim:
        return "{" + ", ".join(initialiser(c, member, np.asarray(x)) for x in value) + "}"
    if member.type == REAL:
        return c.precision.number(float(value))
    return str(int(value)) if member.type == INT else str(bool(value)).lower()


def _config(c: CController) -> list[tuple[str, Member, str]]:
    """Return each member's name, its type and default, and its meaning."""
    delay = "whole samples from a measurement until its control acts"
    members = [("step", Member(REAL, np.array(c.step)), "the sample time, s")]
    members.append(("delay", Member(INT, np.array(c.structure.delay)), delay))
    for name, member in c.members(list(c.settings)).items():
        declared = Member(INT if name == "hold_over" else REAL, c.settings[name][0])
        members.append((member, declared, c.described(name)))
    return members


def _declared(c: CController, name: str, member: Member) -> str:
    kind = c.precision.type if member.type == REAL else member.type
    return f"{kind} {name}{''.join(f'[{length}]' for length in member.first.shape)};"


def _about_the_state(name: str) -> str:
    if name.endswith("_lost"):
        return "what rounding has lost of that sum"
    return _STATES[name]


def interface(c: CController, kind: str, *meanings: Mapping[str, str]) -> dict[str, str]:
    """Return the header's statuses, sensors and signals, which are numbers of this kind.

    `meanings` explain each measurement, each set-point and each control.
    """
    measurement, setpoint, controls = (
        [(f"{kind} {member};", notes[name]) for name, member in c.members(notes).items()]
        for notes in meanings
    )
    structs = {
        "statuses": [(f"{c.name.upper()}_{name},", text) for name, text in STATUSES.items()],
        "measurement": measurement,
        "setpoint": setpoint,
        "output": controls + [(f"int {member};", _FLAGS[key]) for key, member in c.flags.items()],
    }
    numbers = enumerate(map(c.sensor_macro, c.sensors), 1)
    return {name: c_text.members(rows) for name, rows in structs.items()} | {
        "m": str(len(controls)),
        "sensors": str(len(measurement)),
        "sensor_numbers": "\n".join(f"#define {macro} {k}" for k, macro in numbers),
    }


def _header(code: Routines) -> dict[str, str]:
    c, first = code.c, code.c.structure.first
    limits = {u: "from {:g} to {:g}".format(*first.plant.controls[u]) for u in first.controls}
    state = {name: _declared(c, name, member) for name, member in code.state.items()}
    state["past"] = f"{c.precision.type} past[{c.name.upper()}_HISTORY][{len(limits)}];"
    derived = {name: Member(str(type_of(x)), np.array(0.0)) for name, x in code.derived.items()}
    structs = {
        "config": [(_declared(c, name, member), text) for name, member, text in _config(c)],
        "derived": [(_declared(c, name, member), "") for name, member in derived.items()],
        "state": [(declaration, _about_the_state(name)) for name, declaration in state.items()],
    }
    variable_history = f"({c.name.upper()}_LONGEST_DELAY + 2)"
    words = {
        "n": len(first.states),
        "p": len(c.blocks.r),
        "longest_delay": c.structure.delay if c.has_constant_settings else c.longest_delay,
        "history": variable_history if code.has_variable_delay else code.history,
        "header_includes": "#include <stdint.h>" if c.timer_counts else "",
    }
    tables = {name: c_text.members(rows) for name, rows in structs.items()}
    signals = interface(c, c.precision.type, c.sensors, c.setpoints, limits)
    return {name: str(value) for name, value in words.items()} | tables | signals


def _tables(code: Routines) -> dict[str, str]:
    """Return the model's constants, the default settings and the first state."""
    c = code.c

    def values(members: Iterable[tuple[str, Member]]) -> str:
        return c_text.members((f"{initialiser(c, member)},", name) for name, member in members)

    constants = [(name, Member(REAL, value)) for name, value in code.constants.items()]
    model = template("model.c").substitute(
        declared=c_text.members((_declared(c, *constant), "") for constant in constants),
        values=values(constants),
    )
    start = code.state | {"past": code.state["past"]._replace(first=code.state["past"].first[:1])}
    return {
        "model": model if constants else "",
        "defaults": values((name, member) for name, member, _ in _config(c)),
        "start": values(start.items()),
    }


def _functions(code: Routines) -> dict[str, str]:
    c = code.c
    u_star = "c->state.u_nominal" if "u_nominal" in code.state else "c->state.u_star"
    lines = ["    bool ok = true;"]
    for sentence, group in conditions(c, u_star):
        lines += ["", f"    {c_text.comment(sentence)}"]
        lines += [line for test in group for line in c_text.wrapped(f"    ok = ok && ({test});")]
    numbers = ["step", "delay", *(text for name in c.settings for text, _ in entries(c, name))]
    bits, changes = "uint32_t" if c.precision.suffix else "uint64_t", []
    for number in numbers:
        form = f"({bits}){{}}" if number in ("delay", "hold_over") else "bits_of({})"
        now, before = (form.format(f"c->{struct}.{number}") for struct in ("config", "settings"))
        changes += c_text.wrapped(f"    changes |= {now} ^ {before};")
    setpoints = enumerate(c.members(c.setpoints).values())
    same = (f"(setpoint->{member} == c->state.r[{k}])" for k, member in setpoints)
    helping = helpers("".join(code.code.values()))
    copies_bits = "memcpy" in helping or not c.has_constant_settings
    words = {
        "includes": "#include <stdint.h>\n#include <string.h>" if copies_bits else "",
        "helpers": helping,
        "fits": "\n".join(lines),
        "changes": "\n".join(changes),
        "bits": bits,
        "size_check": "" if c.precision.suffix else _NEEDS_A_FULL_DOUBLE,
        "is_same_setpoint": "\n            && ".join(same),
    }
    return code.code | _history(code) | words


def _history(code: Routines) -> dict[str, str]:
    """Return the lines that shift the history, and those that fill it from its newest row."""
    c, controls = code.c, code.c.structure.first.controls

    def copying(target: str, source: str, indent: str = "    ") -> list[str]:
        past = "c->state.past"
        return [
            f"{indent}{past}[{target}][{j}] = {past}[{source}][{j}];" for j in range(len(controls))
        ]

    if code.has_variable_delay:
        loop = f"    for (int row = {c.name.upper()}_HISTORY - 1; row > 0; row--) {{"
        shift = [loop, *copying("row", "row - 1", " " * 8), "    }"]
        fill = [loop, *copying("row", "0", " " * 8), "    }"]
    else:
        ages = range(code.history - 1, 0, -1)
        shift = [line for age in ages for line in copying(str(age), str(age - 1))]
        fill = [line for age in ages for line in copying(str(age), "0")]
    newest = for_each(c, controls, "    c->state.past[0][{k}] = output->{member};")
    return {"remember": "\n".join([*shift, newest]), "fill": "".join(f"\n{line}" for line in fill)}


def replay_files(code: Routines, bursts: Array) -> dict[str, str]:
    c, members = code.c, list(code.state.values())
    controls, numbers = c.structure.first.controls, c.precision.initialiser
    ends = np.cumsum([len(controls), len(c.sensors), len(c.setpoints), 1, 1])
    lines = []
    for burst in bursts:
        *samples, before = np.hsplit(burst, ends)
        parts = np.split(before[0, :-1], np.cumsum([member.first.size for member in members])[:-1])
        each = zip(members, parts, strict=True)
        kept = ", ".join(
            initialiser(c, member, x.reshape(member.first.shape)) for member, x in each
        )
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
