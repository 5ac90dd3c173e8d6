"""The page that says how to use an exported controller."""

from collections.abc import Iterable, Iterator
from string import Template

from pbcfmi.control.modulators.modulator import (
    CENTRED,
    FREQUENCY,
    PEAK_CURRENT,
    PHASE_SHIFT,
    STRADDLING,
    TRAILING,
    Modulator,
)
from pbcfmi.core.units import show
from pbcfmi.export.c.controller import CController, template
from pbcfmi.export.c.counts import counts_example
from pbcfmi.export.c.files import for_each
from pbcfmi.export.c.integer.files import IntegerCode, meaning

_NOTES = {
    "Constant settings": "They are read at `init` only. For another delay, export again.",
    "Settings": """You may change `c.config` between two steps. The next step checks it, and takes
  longer. While it does not fit, the last one that did stays in force. To turn a current limit on,
  export again.""",
    "Soft start": """It has no ramp, so a start far from the set-point is a step. To soften it, add
  `controller.ramp`.""",
    "Modulation": """The example maps a control from −1 to 1 onto the timer's period. Signals in a
  rotating frame need your Park transform on the way in, and its inverse on the way out.""",
    "Dispatch": """A terminal cannot solve the grid's power flow, so it is given its whole operating
  point. Take that from one power flow, as in `pbcfmi check --json`.""",
    "Observer": """Its gains are for this step and for the first set-point. For another step, export
  again.""",
    "Linear form": """Its coefficients are constants, for this step and this delay. For other gains,
  export again.""",
    "Light load": """Below `light_load`, it takes the current to start from 0 in each period, and
  shortens the pulse to suit. That needs the sample in the middle of the pulse.""",
}
_WITHOUT_COUNTS = """Fill the measurements with these words, and call the step once a sample.
For an entry point that takes the ADC's counts and gives the timer's, add `sensor.counts` and
`modulator.counts` to the scenario."""
_COMPARE = """extern const uint16_t TIMER_PERIOD; /* the compare value for a duty cycle of 1 */
void set_compare(int channel, uint16_t counts);"""
_COUNTS = Template("""static uint16_t counts_for($type duty) {
    const $type possible = duty < 0.0$f ? 0.0$f : duty > 1.0$f ? 1.0$f : duty;
    return (uint16_t)(possible * ($type)TIMER_PERIOD + 0.5$f);
}

""")
_SETTERS = {
    PEAK_CURRENT: ("set_threshold", "amperes"),
    PHASE_SHIFT: ("set_lag", "periods"),
    FREQUENCY: ("set_frequency", "hertz"),
}
_EDGES = {
    CENTRED: "Each pulse is centred in its period.",
    TRAILING: "Each pulse begins its period.",
    STRADDLING: "Each pulse is centred on the start of a period.",
}


def usage(c: CController, proof: str, cost: str, warnings: Iterable[str]) -> str:
    first, number = c.structure.first, c.precision.number

    def listed(names: Iterable[str]) -> str:
        return ", ".join(f"`{member}`" for member in c.members(list(names)).values())

    sensors = "\n".join(
        f"    measured.{member} = measurement({k});"
        for k, member in enumerate(c.members(c.sensors).values())
    )
    is_signed = bool((first.low < 0).any())
    duty = f"{number(0.5)} + {number(0.5)} * output.{{member}}" if is_signed else "output.{member}"
    write, timer = f"    set_compare({{k}}, counts_for({duty}));", _COMPARE
    modulator = c.structure.modulator
    if setter := _SETTERS.get(modulator.type if modulator else ""):
        write = f"    {setter[0]}(output.{{member}});"
        timer, is_signed = f"void {setter[0]}({c.precision.type} {setter[1]});", False
    words = _shared_words(c, proof, warnings)
    example = template("scaling.md").substitute(
        words,
        read=sensors,
        write=for_each(c, first.controls, write),
        timer=timer,
        counts="" if setter else _COUNTS.substitute(c.words),
        wait=c.structure.delay + 1,
    )
    return template("usage.md").substitute(
        words,
        example=counts_example(c, f"(void){c.name}_init(&c, 0)")
        if c.timer_counts
        else example.strip(),
        states=listed(c.sensors),
        setpoints=listed(c.setpoints),
        controls=listed(first.controls),
        notes="".join(f"- **{title}.** {text}\n" for title, text in _notes(c, is_signed)),
        cost=cost,
    )


def integer_usage(code: IntegerCode, proof: str, warnings: Iterable[str]) -> str:
    c, controller = code.c, code.controller
    scales = [(n, controller.sensors[n], unit) for n, unit in c.sensors.items()]
    scales += [(u, controller.control, "") for u in c.structure.first.controls]
    members, rows = c.members(c.sensors) | c.members(c.structure.first.controls), []
    for name, scale, unit in scales:
        ends = (show(scale.zero + side * controller.word * scale.unit, unit, 4) for side in (-1, 1))
        rows.append(f"| `{members[name]}` | `{meaning(scale, unit)}` | {' to '.join(ends)} |")
    modulator = c.structure.modulator
    return template("integer_usage.md").substitute(
        code.words | _shared_words(c, proof, warnings),
        signals="\n".join(rows),
        example=counts_example(c, f"{c.name}_init(&c)") if c.timer_counts else _WITHOUT_COUNTS,
        setpoint_example=f"{code.conversion(controller.regulated[0])}({c.blocks.r[0]:g})",
        notes="- **Timer.** {}\n".format("\n  ".join(_timer(modulator))) if modulator else "",
    )


def _shared_words(c: CController, proof: str, warnings: Iterable[str]) -> dict[str, str]:
    sentences = (_as_text(warning[:1].upper() + warning[1:]) for warning in warnings)
    bullets = "".join(f"- {sentence}\n" for sentence in sentences)
    return c.words | {
        "title": _as_text(c.title),
        "warnings": f"## Warnings of the export\n\n{bullets}\n" if bullets else "",
        "step": show(c.step, "s"),
        "gates_on": c.flags["gates_on"],
        "delay": str(c.structure.delay),
        "hold_over": str(int(c.settings["hold_over"][0])),
        "proof": proof.replace("<", "\\<"),
    }


def _as_text(text: str) -> str:
    return "".join(f"\\{c}" if c in "<>[]*_`&#!|\\" else c for c in " ".join(text.split()))


def _notes(c: CController, is_signed: bool) -> Iterable[tuple[str, str]]:
    structure = c.structure
    applies = {
        "Constant settings": c.has_constant_settings,
        "Settings": not c.has_constant_settings,
        "Soft start": not structure.law.ramp,
        "Modulation": is_signed,
        "Dispatch": not all(structure.setpoints.closed),
        "Observer": not structure.sensors.gives_each_state,
        "Linear form": structure.is_in_z,
        "Light load": "light_load" in c.settings,
    }
    if structure.modulator:
        yield "Timer", "\n  ".join(_timer(structure.modulator))
    yield from ((title, text) for title, text in _NOTES.items() if applies[title])


def _timer(modulator: Modulator) -> Iterator[str]:
    yield "The code and its margins are for this timing."
    if modulator.sets_a_duty:
        yield _EDGES[modulator.edge]
        if lags := ", ".join(f"{gate.phase:g}" for gate in modulator.gates[1:]):
            yield f"The other carriers lag the first by {lags} of a period."
    if modulator.type == PEAK_CURRENT:
        yield f"The threshold falls by {modulator.ramp * 1e-6:g} A/µs within each period."
    if modulator.type == FREQUENCY:
        yield "Call the step once in each period, however long that is, and leave `config.step`."
    if modulator.periods > 1:
        yield f"A step is {modulator.periods} periods."
    yield modulator.timing
