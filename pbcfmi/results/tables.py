"""Results as tables of words, for a terminal and for a page."""

import html
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

from pbcfmi.core.units import show

Rows = list[list[str]]
"""The first row is the header."""
_AT_REST = 1e-3
"""A signal that stays within this fraction of its set-point has nothing to settle from."""
MARGINS = ["gain margin", "phase margin", "delay margin", "at", "kind"]


def comparison_rows(
    comparison: Sequence[Mapping[str, Any]], units: Mapping[str, str], decides: bool = True
) -> Rows:
    """Unless the comparison `decides` the verdict, it has no limit to meet."""
    rows = [["signal", "largest error", "of range", "RMS error", "of range", "limit", "verdict"]]
    for row in comparison:
        unit = units[row["signal"]]
        largest, rms = (show(row[key], unit, 3) for key in ("max_error", "rms_error"))
        fractions = [percent(row["max_share"]), *against_its_limit(row)]
        rows.append(
            [
                row["signal"],
                largest,
                fractions[0],
                rms,
                *fractions[1:],
                "ok" if row["passed"] else "too far",
            ]
        )
    return rows if decides else [row[:5] for row in rows]


def against_its_limit(row: Mapping[str, Any]) -> tuple[str, str]:
    """Return a comparison's RMS error and its limit, with the digits that tell them apart."""
    more = 0 if row["passed"] else digits_apart(percent, row["rms_share"], row["limit"])
    return percent(row["rms_share"], more), percent(row["limit"], more)


def digits_apart(text: Callable[[float, int], str], value: float, limit: float) -> int:
    """Return how many more digits than usual show that a value is not its limit."""
    return next((more for more in range(12) if text(value, more) != text(limit, more)), 0)


def without_empty_columns(rows: Rows, empty: Collection[str] = ("-",), kept: int = 1) -> Rows:
    """The first columns are `kept` in any case."""
    columns = list(zip(*rows, strict=True))
    filled = [column for column in columns[kept:] if {*column[1:]} - {*empty} or not rows[1:]]
    return [list(row) for row in zip(*columns[:kept], *filled, strict=True)]


def merit_rows(merit: Sequence[Mapping[str, Any]], units: Mapping[str, str]) -> Rows:
    rows = [
        [
            *("from", "signal", "final", "error", "worst deviation"),
            *("settling", "overshoot", "saturated", "peak current"),
        ]
    ]
    for row in merit:
        unit, settling = units[row["signal"]], row["settling_time"]
        time = "not settled" if settling is None else show(settling, "s", 3)
        if abs(row.get("worst_deviation") or math.inf) < _AT_REST * abs(row["final"] or 0.0):
            time = "-"
        rows.append(
            [
                show(row["time"], "s"),
                row["signal"],
                maybe(row["final"], unit, 5),
                maybe(row["steady_state_error"], unit, 3),
                maybe(row.get("worst_deviation"), unit, 3),
                time,
                percent(row["overshoot"]),
                maybe(row["time_in_saturation"], "s", 3),
                maybe(row["peak_current"], "A"),
            ]
        )
    return rows


def certificate_rows(intervals: Sequence[Mapping[str, Any]], setpoints: Mapping[str, str]) -> Rows:
    shown = list(setpoints)[:2] if len(setpoints) <= 2 else []
    rows = [["from", *shown, "γ", "K_L_min", "slowest pole", "radius", "verdict"]]
    for row in intervals:
        point = row["equilibrium"] or {}
        rows.append(
            [
                show(row["time"], "s"),
                *(maybe(point.get(name), setpoints[name], 5) for name in shown),
                maybe(row["gamma"], "", 6),
                maybe(row["K_L_min"], "", 5),
                maybe(row["slowest_pole"]),
                maybe(row["spectral_radius"], "", 7),
                f"{row['verdict']}: {row['reason']}",
            ]
        )
    return rows


def margin_rows(intervals: Sequence[Mapping[str, Any]]) -> Rows:
    known = [row for row in intervals if row.get("margins")]
    return [
        ["from", *MARGINS],
        *([show(r["time"], "s"), *margin_cells(r["margins"])] for r in known),
    ]


def margin_cells(margins: Mapping[str, Any]) -> list[str]:
    gains = [f"{20 * math.log10(k):+.1f} dB" for k in (margins["gain"], margins["gain_low"]) if k]
    return [
        ", ".join(gains) or "no limit",
        "no limit" if margins["phase"] is None else f"{margins['phase']:.1f}°",
        "no limit" if margins["delay"] is None else show(margins["delay"], "s", 3),
        maybe(margins["crossover"], "Hz", 3),
        "classical" if margins["disk"] is None else f"disk of {margins['disk']:.3g}",
    ]


def maybe(value: float | None, unit: str = "", digits: int = 4) -> str:
    return "-" if value is None else show(value, unit, digits)


def percent(fraction: float | None, more_digits: int = 0) -> str:
    digits = 3 + more_digits
    return "-" if fraction is None else f"{float(f'{100 * fraction:.{digits}g}'):.{digits + 3}g} %"


def as_text(rows: Rows) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def as_html(rows: Rows) -> str:
    def line(tag: str, row: list[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row) + "</tr>"

    return "\n".join(
        ["<table>", line("th", rows[0]), *(line("td", row) for row in rows[1:]), "</table>"]
    )


MEANING_OF_COEFFICIENTS = (
    "They mean u[k] = b0 w[k] + b1 w[k-1] + ... - a1 u[k-1] - a2 u[k-2] - ..., with a row of b "
    "for each input w.\nThe signals are in SI, and count from the operating point. "
    "A library that adds the a terms needs them with the other sign."
)


def coefficient_rows(by_control: Mapping[str, Mapping[str, Any]]) -> Rows:
    rows = []
    for control, coefficients in by_control.items():
        for w, b in coefficients["num_z"].items():
            rows.append([f"b, from {w} to {control}", *map(str, b)])
        rows.append([f"a, of {control}", *map(str, coefficients["den_z"])])
    width = max(map(len, rows))
    header = ["coefficients in z", *(f"j = {j}" for j in range(width - 1))]
    return [header, *(row + ["0"] * (width - len(row)) for row in rows)]
