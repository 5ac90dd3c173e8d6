"""What `pbcfmi check` says of several loops, of modes, and of the limits of stability."""

from collections.abc import Iterator, Sequence

from pbcfmi.analysis.findings import Interval
from pbcfmi.commands.limit import Limit
from pbcfmi.core.units import show
from pbcfmi.loop.harmonics import Mode
from pbcfmi.results import tables


def loop_rows(intervals: Sequence[Interval]) -> tables.Rows:
    rows = [["from", "loop", *tables.MARGINS]]
    for interval in intervals:
        for name, margins in (interval["loops"] or {}).items():
            rows.append([show(interval["time"], "s"), name, *tables.margin_cells(margins)])
    return rows


def share_lines(intervals: Sequence[Interval]) -> Iterator[str]:
    for interval in intervals:
        if not (currents := interval["shares"]):
            continue
        total, parts = sum(currents.values()), []
        # Currents that circulate between the converters are no shares of a load.
        are_shares = len(currents) > 1 and min(currents.values()) > 1e-6
        for name, current in currents.items():
            share = f" ({100 * current / total:.1f} %)" if are_shares else ""
            parts.append(
                f"{name or 'the converter'} feeds {show(round(current, 9), 'A', 4)}{share}"
            )
        yield f"From {show(interval['time'], 's')}, {', and '.join(parts)}."


def mode_lines(intervals: Sequence[Interval]) -> Iterator[str]:
    for interval in intervals:
        if mode := interval["mode"]:
            yield (
                f"From {show(interval['time'], 's')}, the least damped mode has a damping ratio of "
                f"{mode['damping']:.3g}. It is {_where(mode)}."
            )


def limit_lines(key: str, limit: Limit) -> Iterator[str]:
    if not limit["edges"]:
        tried = f"{show(limit['low'], limit['unit'])} to {show(limit['high'], limit['unit'])}"
        how_many = "all" if limit["is_stable_at_low"] else "none of"
        yield f"The loop is stable at {how_many} {limit['points']} values of {key} from {tried}."
    for edge in limit["edges"]:
        side, value = (
            "below" if edge["is_stable_above"] else "above",
            show(edge["value"], limit["unit"], 6),
        )
        why = f"a mode grows {_where(edge['mode'])}" if edge["mode"] else edge["reason"]
        yield f"Stability is lost {side} {key} = {value}: {why}."


def _where(mode: Mode) -> str:
    parts = (f"{name} ({100 * share:.0f} %)" for name, share in mode["participation"].items())
    names = ", ".join(parts) or "many states, with less than 5 % in each"
    return f"at {show(mode['frequency'], 'Hz', 4)}, in {names}"
