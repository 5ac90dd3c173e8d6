"""The header, the source and the replay of a controller in fixed point."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from functools import cached_property

from pbcfmi.codegen import c_text
from pbcfmi.control.blocks.supervisor import STATUSES
from pbcfmi.control.structure import LIMITING
from pbcfmi.core.units import show
from pbcfmi.export.c.controller import template
from pbcfmi.export.c.counts import counts_code
from pbcfmi.export.c.files import for_each, interface, kept_lines, source_and_header
from pbcfmi.export.c.integer.controller import IntegerController, Model
from pbcfmi.export.c.integer.scaling import ONE, Scale, Sum, names
from pbcfmi.scenario.schema import Adc

Sample = tuple[Sequence[float], Sequence[float], bool]
"""The measurements and the set-points in SI, and whether it is enabled."""
_OF_U = ("u[", "excess[")


class IntegerCode:
    def __init__(self, controller: IntegerController) -> None:
        self.controller, self.c, self._a = controller, controller.c, controller.arithmetic
        self._sensors = self.c.members(self.c.sensors)
        self._setpoints = list(self.c.members(self.c.setpoints).values())
        self._controls = list(self.c.members(self.c.structure.first.controls).values())
        self._history = max(self.c.structure.delay, 1)
        bits = controller.bits
        sizes = {
            "bits": bits,
            "fraction": bits - 1,
            "word": f"int{bits}_t",
            "wide": f"int{2 * bits}_t",
        }
        self.words = self.c.words | self.c.flags | {key: str(x) for key, x in sizes.items()}
        self.kept: list[str] = []
        """The members of its state that a run records. Its replay needs none."""

    @property
    def files(self) -> dict[str, str]:
        words = self.words | self._header() | self._supervisor() | self._gains()
        words |= counts_code(self.c, self._word_of_a_count, self._compare_value)
        bodies = {
            "restart": self._restart(),
            "regulate": self._regulate(),
            "set_point": self._set_point(),
        }
        words |= {name: _block(lines) for name, lines in bodies.items()}
        return source_and_header(self.c, "integer", words)

    @property
    def arrays(self) -> str:
        """The C by which generic code calls it."""
        scales = self.controller.sensors

        def words_for(array: str, sensors: Iterable[str]) -> str:
            each = enumerate(map(scales.__getitem__, sensors))
            return ", ".join(
                f"word_for({array}[{k}], {zero!r}, {unit!r})" for k, (zero, unit) in each
            )

        line = f"    u[{{k}}] = {self.controller.control.unit!r} * output.{{member}};"
        return template("integer_arrays.c").substitute(
            self.words,
            count=len(self._setpoints),
            setpoints=words_for("r", self.controller.regulated),
            states=words_for("z", scales),
            controls=for_each(self.c, self.c.structure.first.controls, line),
        )

    def replay(self, samples: Iterable[Sample]) -> str:
        """Return the program that compares the C with the Python model, on these samples."""
        c, controller, model, rows = self.c, self.controller, Model(self.controller), []
        for z, r, is_enabled in samples:
            y = [controller.measured(*pair) for pair in zip(c.sensors, z, strict=True)]
            counts = [
                controller.count(n, q) for n, q in zip(c.sensors, y, strict=True) if n in c.adcs
            ]
            if c.timer_counts:
                y = [
                    controller.word_of(n, count) for n, count in zip(c.sensors, counts, strict=True)
                ]
            wanted = [
                controller.measured(*pair) for pair in zip(controller.regulated, r, strict=True)
            ]
            model.command(is_enabled)
            output = model.step(y, wanted)
            status = f"{c.name.upper()}_{list(STATUSES)[output.status]}"
            cells = [
                _braced(y),
                _braced(wanted),
                str(is_enabled).lower(),
                status,
                _braced(output.u),
            ]
            if c.timer_counts:
                cells += [_braced(counts), _braced(map(controller.compare_value, output.u))]
            rows.append(f"{_braced(cells)},")
        line = "        wrong += output.{member} != SAMPLES[k].expected[{k}];"
        if c.timer_counts:
            line += "\n        wrong += timer.{member} != SAMPLES[k].compare[{k}];"
        text = kept_lines(template("integer_replay.c"), {"counts": bool(c.timer_counts)})
        compare = for_each(c, c.structure.first.controls, line)
        return text.substitute(self.words, samples=_block(rows), compare=compare)

    def conversion(self, sensor: str) -> str:
        """Return the name of the macro that gives the word for a value of a sensor."""
        return f"{self.c.name.upper()}_WORD_{self._sensors[sensor]}"

    def _header(self) -> dict[str, str]:
        c, controller, a = self.c, self.controller, self._a
        scales, word, wide = controller.sensors, self.words["word"], self.words["wide"]
        notes = {name: meaning(scales[name], unit) for name, unit in c.sensors.items()}
        setpoints = dict(
            zip(c.setpoints, map(notes.__getitem__, controller.regulated), strict=True)
        )
        controls = dict.fromkeys(c.structure.first.controls, meaning(controller.control, ""))
        count, m = len(self._setpoints), len(self._controls)
        arrays = [
            ("int32_t", "r", [count], "the set-points"),
            (wide, "ramp", [count * any(controller.strides)], "how far the ramps have come"),
            (wide, "s", [len(a.increments)], "the integrators"),
            ("int32_t", "x", [len(a.rounded.A)], "the filter's other states"),
            ("int32_t", "drift", [len(a.bands)], "what the limiter has learnt of each current"),
            ("int32_t", "past", [self._history, m], "earlier controls, with the newest first"),
        ]
        arrays = [array for array in arrays if all(array[2])]
        conversions = (
            f"#define {self.conversion(name)}(value) \\\n"
            f"    (({word})(({wide})(((value) - ({zero!r})) / {unit!r} + {controller.word}.5) - {controller.word}))"
            for name, (zero, unit) in scales.items()
        )
        first = zip(controller.regulated, c.blocks.r, strict=True)
        return interface(c, word, notes, setpoints, controls) | {
            "biases": c_text.members((f"{wide} {name};", "") for name in self._biases or ["none"]),
            "conversions": "\n".join(conversions),
            "state": c_text.members(
                (f"{kind} {name}{''.join(f'[{n}]' for n in shape)};", text)
                for kind, name, shape, text in arrays
            ),
            "zeros": ", ".join(
                "{" * len(shape) + "0" + "}" * len(shape) for _, _, shape, _ in arrays
            ),
            "first_setpoint": ", ".join(str(controller.measured(*pair)) for pair in first),
        }

    def _supervisor(self) -> dict[str, str]:
        c, supervisor, sensors = self.c, self.controller.supervisor, list(self._sensors.items())
        bad, low, word = ["int sensor = 0;"], ["bool is_below = false;"], self.controller.word
        for k, (least, most) in reversed(
            list(zip(supervisor.ranged, supervisor.range, strict=True))
        ):
            name, member = sensors[k]
            tests = [f"(measured->{member} < {least:.0f})"] * bool(least > -word)
            tests += [f"(measured->{member} > {most:.0f})"] * bool(most < word - 1)
            if tests:
                bad += [
                    f"if ({' || '.join(tests)}) {{",
                    f"    sensor = {c.sensor_macro(name)};",
                    "}",
                ]
        for k, (stop, start) in zip(supervisor.locking, supervisor.lockout, strict=True):
            threshold = f"(c->state.is_locked_out ? {start:.0f} : {stop:.0f})"
            low.append(f"is_below = is_below || (measured->{sensors[k][1]} < {threshold});")
        bad += ["(void)measured; /* no sensor has a range of its own */"] * (len(bad) == 1)
        low += ["(void)c; /* nothing has a lockout */", "(void)measured;"] * (len(low) == 1)
        each = list(enumerate(self._controls))
        off = [
            f"output->{u} = (word)(c->state.has_started ? c->state.past[0][{j}] : {supervisor.safe_output[j]:.0f});"
            for j, u in each
        ]
        off += [f"output->{c.flags[LIMITING]} = 0;"] if self._a.bands else []
        ages = range(self._history - 1, 0, -1)
        shift = [
            f"c->state.past[{k}][{j}] = c->state.past[{k - 1}][{j}];" for k in ages for j, _ in each
        ]
        return {
            "hold_over": f"{supervisor.hold_over:.0f}",
            "first_bad_sensor": _block([*bad, "return sensor;"]),
            "is_below_lockout": _block([*low, "return is_below;"]),
            "stand_by": _block(off),
            "remember": _block(
                [*shift, *(f"c->state.past[0][{j}] = output->{u};" for j, u in each)]
            ),
        }

    def _set_point(self) -> Iterator[str]:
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
        yield from (f"c->bias.{name} = {self._text(bias)};" for name, bias in self._biases.items())

    def _restart(self) -> Iterator[str]:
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
        for age in range(self._history):
            yield from (
                f"c->state.past[{age}][{j}] = (word){u};" for j, u in enumerate(self._each("u"))
            )

    def _regulate(self) -> Iterator[str]:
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
            yield from (
                "",
                "/* LIMITER. Within this band of the control, a current stays below its limit. */",
            )
            yield from self._loads(read, "drift[", "past[")
            centres = self._each("centre", len(a.bands))
            yield from (
                f"const wide {c} = {self._text(b.centre)};"
                for c, b in zip(centres, a.bands, strict=True)
            )
            yield from self._updates(
                n for n in a.updates if n.startswith("drift[") and n not in late
            )
            yield from (f"wide {new} = {old};" for new, old in zip(limited, u_law, strict=True))
            for centre, band in zip(centres, a.bands, strict=True):
                u, half = limited[band.control], band.half_width
                low, high = (end << a.wide_shift for end in a.limits[band.control])
                yield f"if ({u} > {centre} + {half}) {{"
                yield f"    {u} = greater({centre} + {half}, {low});"
                yield f"}} else if ({u} < {centre} - {half}) {{"
                yield f"    {u} = lesser({centre} - {half}, {high});"
                yield from ("} else {", "    /* The current is far enough from its limit. */", "}")
            differences = " || ".join(
                f"({new} != {old})" for new, old in zip(limited, u_law, strict=True)
            )
            yield f"output->{self.c.flags[LIMITING]} = {differences};"

        yield from ("", "/* ANTI-WINDUP. The excess u - v is fed back to the states. */")
        for j, (u, excess) in enumerate(zip(self._each("u"), self._each("excess"), strict=True)):
            yield f"const wide {u} = {limited[j]} >> {a.wide_shift};"
            if f"excess[{j}]" in read:
                yield f"const wide {excess} = ({limited[j]} - {v[j]}) >> {a.excess_shift};"
        for k, row in enumerate(a.increments):
            most = a.largest_integrator
            yield f"c->state.s[{k}] = clamped(c->state.s[{k}] + ({self._text(row)}), {-most}, {most});"
        yield from self._updates(name for name in a.updates if name in late)
        yield from (
            f"output->{out} = (word){u};"
            for out, u in zip(self._controls, self._each("u"), strict=True)
        )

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
                yield f"{ramp} += clamped((wide)c->state.r[{j}] * {2**shift} - {ramp}, {-stride}, {stride});"
            yield f"const wide {self._local(f'error[{j}]')} = ({r} - {self._local(f'y[{k}]')}) >> 1;"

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
    def _biases(self) -> dict[str, Sum]:
        """These parts of the sums of a step are worked out with each set-point."""
        biases = {name: self._parts(row)[0] for name, row in self._tabled.items()}
        return {name: bias for name, bias in biases.items() if bias.terms}

    def _gains(self) -> dict[str, str]:
        rows = {name: terms for name, row in self._tabled.items() if (terms := self._parts(row)[1])}
        declared = (
            (f"int32_t {name}[{len(terms)}];", f"by {', '.join(map(self._local, terms))}")
            for name, terms in rows.items()
        )
        values = ((f"{_braced(terms.values())},", name) for name, terms in rows.items())
        return {"gain_rows": c_text.members(declared), "gains": c_text.members(values)}

    def _text(self, row: Sum) -> str:
        """Return a sum. One of a step takes its coefficients from the table of gains."""
        if table := next((name for name, other in self._tabled.items() if other is row), None):
            terms = [f"c->bias.{table}"] if table in self._biases else []
            signals = map(self._local, self._parts(row)[1])
            terms += [f"k->{table}[{k}] * {signal}" for k, signal in enumerate(signals)]
        else:
            terms = [
                f"{k} * {self._local(n)}" if n != ONE else str(k) for n, k in row.terms.items()
            ]
        text = " + ".join(terms).replace("+ -", "- ") or "0"
        return f"({text}) >> {row.shift}" if row.shift else text

    def _word_of_a_count(self, count: str, adc: Adc) -> str:
        spare = self._a.bits - adc.bits
        scaled = f"(wide){count} * {2**spare}" if spare >= 0 else f"((wide){count} >> {-spare})"
        return f"(word)({scaled} - {self.controller.word})"

    def _compare_value(self, control: str) -> str:
        counts, shift = self.c.timer_counts, self._a.bits - 1
        kind = "wide" if counts < 2**16 else "int64_t"
        return (
            f"((({kind}){control} * {self.controller.timer_gain} + {2 ** (shift - 1)}) >> {shift})"
        )


def meaning(scale: Scale, unit: str) -> str:
    """Say what a word q stands for."""
    offset = f"{show(scale.zero, unit, 6)} + " if scale.zero else ""
    return f"{offset}{show(scale.unit, unit, 6)} * q"


def _braced(items: Iterable[object]) -> str:
    return "{" + ", ".join(map(str, items)) + "}"


def _block(lines: Iterable[str]) -> str:
    """Return the lines of a function's body, indented and broken to fit."""
    return "\n".join(
        part for line in lines for part in (c_text.wrapped(f"    {line}") if line else [""])
    )
