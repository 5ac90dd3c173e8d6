"""The [modulator] table, and what it means for the step."""

from pbcfmi.core.errors import InputError, Mistakes
from pbcfmi.core.units import show
from pbcfmi.scenario.schema import ModulatorTable, Top

_MOST_PERIODS = 1000
_TYPES_OF_A_KEY = {
    "current": ["peak_current"],
    "ramp": ["peak_current"],
    "shifted": ["phase_shift"],
    "min_pulse": ["duty", "peak_current"],
    "counts": ["duty", "phase_shift", "frequency"],
}
_NEEDED = {
    "peak_current": ("current", 'Name the current that is compared, as in current = "i_l1".'),
    "phase_shift": ("shifted", 'Name the switches that move, as in shifted = ["S3", "S4"].'),
}


def read_modulator(top: Top) -> ModulatorTable:
    """Return the table. A scenario without one gets the defaults."""
    table, mistakes = ModulatorTable.read(top.modulator or {}, "modulator."), Mistakes()

    def refuse(key: str, reason: str) -> None:
        mistakes.errors.append(InputError(f"{key}: {reason}"))

    for key, types in _TYPES_OF_A_KEY.items():
        if getattr(table, key) is not None and table.type not in types:
            refuse(f"modulator.{key}", f"the type {table.type} has no use for it. Remove it.")
    if (needed := _NEEDED.get(table.type)) and not getattr(table, needed[0]):
        refuse(f"modulator.{needed[0]}", f"is missing. {needed[1]}")
    if top.modulator is not None and top.controller is None:
        refuse("modulator", "no controller drives it. Add a [controller] table, or remove it.")
    elif table.type != "duty":
        if table.sample_at == "mid_on":
            refuse("modulator.sample_at", '"mid_on" needs a duty cycle. Give a fraction or "mean".')
        if table.edge not in (None, "trailing"):
            refuse("modulator.edge", f"under {table.type}, a pulse begins a period. Remove it.")
        if not top.is_switched:
            refuse("controller.modulation", f"{table.type} has no averaged model. Remove the key.")
        if not isinstance(limits := top.plant.get("controls"), dict) or list(limits) != ["u"]:
            refuse(
                "plant.controls",
                f"under {table.type} the one control is u. Give its limits, as in "
                "plant.controls.u = [LOWEST, HIGHEST].",
            )
    mistakes.report()
    return table


def periods_in_a_step(table: ModulatorTable, step: float) -> int:
    if not table.frequency:
        return 1
    periods, most = step * table.frequency, 1 if table.type == "frequency" else _MOST_PERIODS
    if abs(periods - round(periods)) > 1e-4 * periods or not 1 <= round(periods) <= most:
        raise InputError(
            f"step: {show(step, 's')} is {periods:.5g} periods of modulator.frequency. Make it "
            f"{'one period' if most == 1 else f'a whole number of them, from 1 to {most}'}."
        )
    return round(periods)
