"""The header, the source and the replay of a controller in fixed point."""

from collections.abc import Iterable, Sequence

from pbcfmi.codegen import c_text
from pbcfmi.control.blocks.supervisor import STATUSES
from pbcfmi.control.structure import LIMITING
from pbcfmi.core.units import show
from pbcfmi.export.c.controller import template
from pbcfmi.export.c.counts import counts_code
from pbcfmi.export.c.files import for_each, interface, kept_lines, source_and_header
from pbcfmi.export.c.integer.controller import IntegerController, Model
from pbcfmi.export.c.integer.law import LawInC, block, braced
from pbcfmi.export.c.integer.scaling import Scale
from pbcfmi.scenario.schema import Adc

Sample = tuple[Sequence[float], Sequence[float], bool]
"""The measurements and the set-points in SI, and whether it is enabled."""


class IntegerCode:
    def __init__(self, controller: IntegerController) -> None:
        self.controller, self.c, self._a = controller, controller.c, controller.arithmetic
        self._sensors = self.c.members(self.c.sensors)
        self._setpoints = list(self.c.members(self.c.setpoints).values())
        self._controls = list(self.c.members(self.c.structure.first.controls).values())
        self._law, bits = LawInC(controller), controller.bits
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
        words = self.words | self._header() | self._supervisor() | self._law.gains()
        words |= counts_code(self.c, self._word_of_a_count, self._compare_value)
        bodies = {
            "restart": self._law.restart(),
            "regulate": self._law.regulate(),
            "set_point": self._law.set_point(),
        }
        words |= {name: block(lines) for name, lines in bodies.items()}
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
                braced(y),
                braced(wanted),
                str(is_enabled).lower(),
                status,
                braced(output.u),
            ]
            if c.timer_counts:
                cells += [braced(counts), braced(map(controller.compare_value, output.u))]
            rows.append(f"{braced(cells)},")
        line = "        wrong += output.{member} != SAMPLES[k].expected[{k}];"
        if c.timer_counts:
            line += "\n        wrong += timer.{member} != SAMPLES[k].compare[{k}];"
        text = kept_lines(template("integer_replay.c"), {"counts": bool(c.timer_counts)})
        compare = for_each(c, c.structure.first.controls, line)
        return text.substitute(self.words, samples=block(rows), compare=compare)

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
            (
                "int32_t",
                "past",
                [self.controller.history, m],
                "earlier controls, with the newest first",
            ),
        ]
        arrays = [array for array in arrays if all(array[2])]
        conversions = (
            f"#define {self.conversion(name)}(value) \\\n"
            f"    (({word})(({wide})(((value) - ({zero!r})) / {unit!r} + {controller.word}.5)"
            f" - {controller.word}))"
            for name, (zero, unit) in scales.items()
        )
        first = zip(controller.regulated, c.blocks.r, strict=True)
        return interface(c, word, notes, setpoints, controls) | {
            "biases": c_text.members(
                (f"{wide} {name};", "") for name in self._law.biases or ["none"]
            ),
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
            f"output->{u} = (word)(c->state.has_started ? c->state.past[0][{j}] : {safe:.0f});"
            for (j, u), safe in zip(each, supervisor.safe_output, strict=True)
        ]
        off += [f"output->{c.flags[LIMITING]} = 0;"] if self._a.bands else []
        ages = range(self.controller.history - 1, 0, -1)
        shift = [
            f"c->state.past[{k}][{j}] = c->state.past[{k - 1}][{j}];" for k in ages for j, _ in each
        ]
        return {
            "hold_over": f"{supervisor.hold_over:.0f}",
            "first_bad_sensor": block([*bad, "return sensor;"]),
            "is_below_lockout": block([*low, "return is_below;"]),
            "stand_by": block(off),
            "remember": block(
                [*shift, *(f"c->state.past[0][{j}] = output->{u};" for j, u in each)]
            ),
        }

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
