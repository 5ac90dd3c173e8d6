"""The page that says how to use an exported controller."""

from collections.abc import Iterable

from pbcfmi.core.units import show
from pbcfmi.export.c.controller import CController, template
from pbcfmi.export.c.files import for_each

_NOTES = {
    "Fixed settings": "They are read at `init` only. For another delay, export again.",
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
    "ESR": """It allows for the step across the ESR. That holds for samples that are taken while the
  switch is off, midway between two pulses.""",
    "Carriers": """It takes the ripple out of its measurements. That holds for centred pulses spread
  evenly over the period, sampled midway between two of the first.""",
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
    sentences = (_as_text(warning[:1].upper() + warning[1:]) for warning in warnings)
    bullets = "".join(f"- {sentence}\n" for sentence in sentences)
    return template("usage.md").substitute(
        c.words | {"title": _as_text(c.title)},
        warnings=f"## Warnings of the export\n\n{bullets}\n" if bullets else "",
        step=show(c.step, "s"),
        read=sensors,
        write=for_each(c, first.controls, f"    set_compare({{k}}, counts_for({duty}));"),
        gates_on=c.flags["gates_on"],
        delay=c.structure.delay,
        wait=c.structure.delay + 1,
        hold_over=int(c.settings["hold_over"][0]),
        states=listed(c.sensors),
        setpoints=listed(c.setpoints),
        controls=listed(first.controls),
        notes="".join(f"- **{title}.** {text}\n" for title, text in _notes(c, is_signed)),
        cost=cost,
        proof=proof.replace("<", "\\<"),
    )


def _as_text(text: str) -> str:
    return "".join(f"\\{c}" if c in "<>[]*_`&#!|\\" else c for c in " ".join(text.split()))


def _notes(c: CController, is_signed: bool) -> Iterable[tuple[str, str]]:
    structure = c.structure
    applies = {
        "Fixed settings": c.is_fixed,
        "Settings": not c.is_fixed,
        "Soft start": not structure.law.ramp,
        "Modulation": is_signed,
        "Dispatch": not all(structure.setpoints.closed),
        "Observer": not structure.sensors.gives_each_state,
        "ESR": structure.modulator and structure.sensors.behind_an_esr,
        "Carriers": structure.removes_ripple,
    }
    return ((title, text) for title, text in _NOTES.items() if applies[title])
