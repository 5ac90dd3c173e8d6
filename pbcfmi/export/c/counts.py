"""The entry point that takes the ADC's counts and gives the timer's."""

from collections.abc import Callable

from pbcfmi.codegen import c_text
from pbcfmi.core.units import show
from pbcfmi.export.c.controller import CController, template
from pbcfmi.scenario.schema import Adc


def counts_code(
    c: CController, measurement: Callable[[str, Adc], str], compare: Callable[[str], str]
) -> dict[str, str]:
    """Return its part of the header and of the source. Both are empty if it has no such entry.

    `measurement` gives the C that scales a count, and `compare` that which scales a control.
    """
    if not c.timer_counts:
        return {"counts_header": "", "counts_source": ""}
    adcs, controls = c.members(c.sensors), c.members(c.structure.first.controls)
    counts, read = [], []
    for name, member in adcs.items():
        adc, unit = c.adcs[name], c.sensors[name]
        meaning = (
            f"{adc.bits} bits; {show(adc.range[0], unit)} + {show(adc.resolution, unit)} a count"
        )
        counts.append((f"{_type_of_a_count(adc)} {member};", meaning))
        count = f"at_most(adc->{member}, {2**adc.bits - 1}u)"
        read += c_text.wrapped(f"    measured.{member} = {measurement(count, adc)};")
    write = [f"    timer->{u} = (int32_t){compare(f'output.{u}')};" for u in controls.values()]
    words = c.words | {
        "counts": c_text.members(counts),
        "compares": c_text.members(
            (f"int32_t {u};", "its compare value") for u in controls.values()
        ),
        "period": str(c.timer_counts),
        "read": "\n".join(read),
        "write": "\n".join(line for long in write for line in c_text.wrapped(long)),
        "gates_on": c.flags["gates_on"],
    }
    return {
        "counts_header": template("counts.h").substitute(words),
        "counts_source": template("counts.c").substitute(words),
    }


def counts_example(c: CController, init: str) -> str:
    """Return the usage page's example. `init` is the call that gets the controller ready."""
    adcs, controls = c.members(c.sensors), c.members(c.structure.first.controls)
    read = (
        f"    adc.{member} = ({_type_of_a_count(c.adcs[name])})adc_counts({k});"
        for k, (name, member) in enumerate(adcs.items())
    )
    write = (f"    set_compare({k}, timer.{u});" for k, u in enumerate(controls.values()))
    return (
        template("counts.md")
        .substitute(
            c.words,
            channels=", ".join(f"{k} for {member}" for k, member in enumerate(adcs.values())),
            wait=c.structure.delay + 1,
            init=init,
            step=show(c.step, "s"),
            read="\n".join(read),
            write="\n".join(write),
        )
        .strip()
    )


def _type_of_a_count(adc: Adc) -> str:
    return "uint16_t" if adc.bits <= 16 else "uint32_t"
