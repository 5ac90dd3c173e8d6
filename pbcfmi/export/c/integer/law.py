"""The statements of C that work out the sums of a controller in fixed point."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from functools import cached_property

from pbcfmi.codegen import c_text
from pbcfmi.control.structure import LIMITING
from pbcfmi.export.c.integer.controller import IntegerController
from pbcfmi.export.c.integer.scaling import ONE, Sum, names

_OF_U = ("u[", "excess[")


class LawInC:
    """It gives the bodies of the functions that take a set-point, start, and regulate."""

    def __init__(self, controller: IntegerController) -> None:
        self.controller, self.c, self._a = controller, controller.c, controller.arithmetic
        self._sensors = self.c.members(self.c.sensors)
        self._setpoints = list(self.c.members(self.c.setpoints).values())
        self._controls = list(self.c.members(self.c.structure.first.controls).values())

    def set_point(self) -> Iterator[str]:
        word = self.controller.word
        for j, (member, step) in enumerate(
            zip(self._setpoints, self.controller.adc_steps, strict=True)
        ):
            value = f"setpoint->{member}"
            if step > 1:
                rounded = f"(((wide){value} + {step // 2}) >> {step.bit_length() - 1}) * {step}"
                value = f"clamped({rounded}, INT{self._a.bits}_MIN, {word - step})"
            yield f"const wide {self._local(f'r[{j}]')} = {value};"
            yield f"c->state.r[{j}] = (int32_t){self._local(f'r[{j}]')};"
        yield from (f"c->bias.{name} = {self._text(bias)};" for name, bias in self.biases.items())

    def restart(self) -> Iterator[str]:
        a, controller = self._a, self.controller
        ramped = [
            k for k, stride in zip(self._regulated, controller.strides, strict=True) if stride
        ]
        sums = [*a.holding, *a.first_integrators, *a.first_states.values()]
        read = {name for row in sums for name in row.terms} | {f"y[{k}]" for k in ramped}
        yield from self._loads(read, "y[") or ["(void)measured;"]
        yield from ("", "/* This control holds the plant where it is. */")
        for u, row, (low, high) in zip(self._each("u"), a.holding, a.limits, strict=True):
            yield f"const wide {u} = clamped({self._text(row)}, {low}, {high});"
        yield ""
        most = a.largest_integrator >> a.integrator_shift
        for k, row in enumerate(a.first_integrators):
            factor = f" * {2**a.integrator_shift}" * bool(a.integrator_shift)
            yield f"c->state.s[{k}] = clamped({self._text(row)}, {-most}, {most}){factor};"
        yield from (
            f"c->state.{name} = saturated({self._text(row)});"
            for name, row in a.first_states.items()
        )
        for j, k in enumerate(self._regulated):
            if k in ramped:
                yield f"c->state.ramp[{j}] = {self._local(f'y[{k}]')} * {2**controller.ramp_shift};"
        for age in range(controller.history):
            yield from (
                f"c->state.past[{age}][{j}] = (word){u};" for j, u in enumerate(self._each("u"))
            )

    def regulate(self) -> Iterator[str]:
        """Each state is updated as early as it can be, so a small core has fewer values to hold."""
        a, read = self._a, {name for row in self._tabled.values() for name in row.terms}
        late = {n for n, row in a.updates.items() if any(s.startswith(_OF_U) for s in row.terms)}
        yield f"const struct {self.c.name}_gains *k = c->gains;"
        yield from self._loads(read | {f"y[{k}]" for k in self._regulated}, "y[")
        yield from self._errors()

        yield from (
            "",
            f"/* LAW. The control has {a.wide_shift} more bits here than in the output. */",
        )
        yield from self._loads(read, "x[")
        limits = [f"{low << a.wide_shift}, {high << a.wide_shift}" for low, high in a.limits]
        v, u_law = self._each("v"), self._each("u_law")
        for j, (row, signs) in enumerate(zip(a.wanted, a.directions, strict=True)):
            shift = f" >> {a.integrator_shift}" * bool(a.integrator_shift)
            integrators = (
                f" {'+-'[sign < 0]} (c->state.s[{k}]{shift})"
                for k, sign in enumerate(signs)
                if sign
            )
            yield f"const wide {v[j]} = {self._text(row)}{''.join(integrators)};"
        yield from self._updates(n for n in a.updates if n.startswith("x[") and n not in late)
        yield from (f"const wide {u_law[j]} = clamped({v[j]}, {limits[j]});" for j in range(len(v)))

        limited = self._each("u_limited") if a.bands else u_law
        if a.bands:
            yield from self._limiter(read, late)

        yield from ("", "/* ANTI-WINDUP. The excess u - v is fed back to the states. */")
        for j, (u, excess) in enumerate(zip(self._each("u"), self._each("excess"), strict=True)):
            yield f"const wide {u} = {limited[j]} >> {a.wide_shift};"
            if f"excess[{j}]" in read:
                yield f"const wide {excess} = ({limited[j]} - {v[j]}) >> {a.excess_shift};"
        for k, row in enumerate(a.increments):
            most = a.largest_integrator
            s = f"c->state.s[{k}]"
            yield f"{s} = clamped({s} + ({self._text(row)}), {-most}, {most});"
        yield from self._updates(name for name in a.updates if name in late)
        yield from (
            f"output->{out} = (word){u};"
            for out, u in zip(self._controls, self._each("u"), strict=True)
        )

    def _limiter(self, read: Collection[str], late: Collection[str]) -> Iterator[str]:
        a, centres = self._a, self._each("centre", len(self._a.bands))
        pairs = list(zip(self._each("u_limited"), self._each("u_law"), strict=True))
        yield from ("", "/* LIMITER. Within this band of u, a current stays below its limit. */")
        yield from self._loads(read, "drift[", "past[")
        for centre, band in zip(centres, a.bands, strict=True):
            yield f"const wide {centre} = {self._text(band.centre)};"
        yield from self._updates(n for n in a.updates if n.startswith("drift[") and n not in late)
        yield from (f"wide {limited} = {u_law};" for limited, u_law in pairs)
        for centre, band in zip(centres, a.bands, strict=True):
            (u, _), half = pairs[band.control], band.half_width
            low, high = (end << a.wide_shift for end in a.limits[band.control])
            yield f"if ({u} > {centre} + {half}) {{"
            yield f"    {u} = greater({centre} + {half}, {low});"
            yield f"}} else if ({u} < {centre} - {half}) {{"
            yield f"    {u} = lesser({centre} - {half}, {high});"
            yield from ("} else {", "    /* The current is far enough from its limit. */", "}")
        differences = " || ".join(f"({limited} != {u_law})" for limited, u_law in pairs)
        yield f"output->{self.c.flags[LIMITING]} = {differences};"

    def _updates(self, states: Iterable[str]) -> Iterator[str]:
        return (
            f"c->state.{name} = saturated({self._text(self._a.updates[name])});" for name in states
        )

    def _errors(self) -> Iterator[str]:
        shift = self.controller.ramp_shift
        yield from ("", "/* ERRORS. Each is halved, so that it fits a word. */")
        for j, (k, stride) in enumerate(zip(self._regulated, self.controller.strides, strict=True)):
            r, ramp = self._local(f"r[{j}]"), f"c->state.ramp[{j}]"
            yield f"const wide {r} = {f'{ramp} >> {shift}' if stride else f'c->state.r[{j}]'};"
            if stride:
                gap = f"(wide)c->state.r[{j}] * {2**shift} - {ramp}"
                yield f"{ramp} += clamped({gap}, {-stride}, {stride});"
            error, y = self._local(f"error[{j}]"), self._local(f"y[{k}]")
            yield f"const wide {error} = ({r} - {y}) >> 1;"

    @property
    def _regulated(self) -> Sequence[int]:
        return self.c.structure.sensors.regulated

    def _loads(self, read: Collection[str], *stems: str) -> list[str]:
        """Return a line for each measurement or state that is read, of those with these stems."""
        members = zip(names("y", len(self._sensors)), self._sensors.values(), strict=True)
        sources = {y: f"measured->{member}" for y, member in members}
        wanted = sorted(name for name in read if name.startswith(stems))
        return [f"const wide {self._local(n)} = {sources.get(n, f'c->state.{n}')};" for n in wanted]

    def _local(self, signal: str) -> str:
        """Return the variable for a signal: y[0] is y_i_L, and x[1] is x_1."""
        stem, index = signal.removesuffix("]").split("[", 1)
        if stem in ("u", "excess"):
            return self._each(stem)[int(index)]
        members = {
            "y": list(self._sensors.values()),
            "r": self._setpoints,
            "error": self._setpoints,
        }
        return (
            f"{stem}_{members[stem][int(index)] if stem in members else index.replace('][', '_')}"
        )

    def _each(self, stem: str, count: int = 0) -> list[str]:
        count = count or len(self._controls)
        return [stem] if count == 1 else [f"{stem}_{j}" for j in range(count)]

    @cached_property
    def _tabled(self) -> dict[str, Sum]:
        """These are the sums of a step, by the names of their rows in the table of gains."""
        a = self._a
        rows = dict(zip(self._each("v"), a.wanted, strict=True))
        rows |= zip(
            self._each("centre", len(a.bands)), (band.centre for band in a.bands), strict=False
        )
        rows |= zip(map(self._local, names("s", len(a.increments))), a.increments, strict=True)
        return rows | {self._local(name): row for name, row in a.updates.items()}

    def _parts(self, row: Sum) -> tuple[Sum, dict[str, int]]:
        """Return the part of a sum that changes only with the set-points, and its other terms."""
        strides = dict(zip(names("r", len(self._setpoints)), self.controller.strides, strict=True))
        varying = {n: k for n, k in row.terms.items() if n != ONE and strides.get(n) != 0}
        return Sum({n: k for n, k in row.terms.items() if n not in varying}), varying

    @cached_property
    def biases(self) -> dict[str, Sum]:
        """These parts of the sums of a step are worked out with each set-point."""
        biases = {name: self._parts(row)[0] for name, row in self._tabled.items()}
        return {name: bias for name, bias in biases.items() if bias.terms}

    def gains(self) -> dict[str, str]:
        rows = {name: terms for name, row in self._tabled.items() if (terms := self._parts(row)[1])}
        declared = (
            (f"int32_t {name}[{len(terms)}];", f"by {', '.join(map(self._local, terms))}")
            for name, terms in rows.items()
        )
        values = ((f"{braced(terms.values())},", name) for name, terms in rows.items())
        return {"gain_rows": c_text.members(declared), "gains": c_text.members(values)}

    def _text(self, row: Sum) -> str:
        """Return a sum. One of a step takes its coefficients from the table of gains."""
        if table := next((name for name, other in self._tabled.items() if other is row), None):
            terms = [f"c->bias.{table}"] if table in self.biases else []
            signals = map(self._local, self._parts(row)[1])
            terms += [f"k->{table}[{k}] * {signal}" for k, signal in enumerate(signals)]
        else:
            terms = [
                f"{k} * {self._local(n)}" if n != ONE else str(k) for n, k in row.terms.items()
            ]
        text = " + ".join(terms).replace("+ -", "- ") or "0"
        return f"({text}) >> {row.shift}" if row.shift else text


def braced(items: Iterable[object]) -> str:
    return "{" + ", ".join(map(str, items)) + "}"


def block(lines: Iterable[str]) -> str:
    """Return the lines of a function's body, indented and broken to fit."""
    return "\n".join(
        part for line in lines for part in (c_text.wrapped(f"    {line}") if line else [""])
    )
