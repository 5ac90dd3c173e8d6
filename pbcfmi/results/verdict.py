"""A run's two questions and their answers, in words."""

from collections.abc import Mapping, Sequence
from typing import Any

from pbcfmi.core.units import show
from pbcfmi.results.tables import percent


def verdict(summary: Mapping[str, Any]) -> str:
    """A headline, and a line for each question that was asked."""
    plant, rows, lines = summary.get("plant_check"), summary["comparison"], []
    apart = [row["signal"] for row in rows if not row["passed"]]
    if plant and not plant["passed"]:
        lines.append("FAILED: the FMU and the Python model are different plants.")
    elif apart:
        lines.append(
            "FAILED to follow the ideal continuous law within the tolerance. This compares two "
            "simulations, and is no judgement of the design."
        )
    else:
        lines.append("PASSED." if rows else summary["message"])
    if plant:
        lines.append(plant_answer(plant))
    if rows:
        worst = max(rows, key=lambda row: row["rms_share"] / row["limit"])
        size = f"{percent(worst['rms_share'])} RMS of its range ({percent(worst['limit'])} allowed)"
        cause = (summary.get("cause") or {}).get("text", "")
        lines.append(
            f"Does the sampled loop follow the continuous law? {'No' if apart else 'Yes'}: "
            f"{worst['signal']} is farthest, by {size}. {cause}".strip()
        )
    lines += episode_lines(summary.get("episodes", []))
    if gains := summary.get("designed_gains"):
        lines.append(gains_line(gains))
    if (end := summary.get("ended_at")) is not None:
        lines.append(f"The FMU ended the run early, at t = {end:.9g} s.")
    return "\n".join(lines)


def plant_answer(check: Mapping[str, Any]) -> str:
    word = {True: "Yes", False: "No", None: "Not known"}[check["passed"]]
    return f"Is the FMU the plant that the Python model describes? {word}: {check['text']}"


def gains_line(gains: Mapping[str, float]) -> str:
    listed = ", ".join(f"{name} = {gain_text(name, K)}" for name, K in gains.items())
    return f"The gains were designed from the plant: {listed}."


def gain_text(name: str, value: float) -> str:
    is_a_bandwidth = name.startswith(("estimator", "voltage_loop"))
    return show(value, "Hz") if is_a_bandwidth else f"{value:g}"


def episode_lines(episodes: Sequence[Mapping[str, Any]]) -> list[str]:
    """One for each kind of episode and each signal."""
    lines = []
    for kind, signal in dict.fromkeys((e["kind"], e["signal"]) for e in episodes):
        own = [e for e in episodes if (e["kind"], e["signal"]) == (kind, signal)]
        spans = [f"from {show(e['from'], 's')} to {show(e['to'], 's')}" for e in own[:3]]
        when = ", ".join(spans) + (f" and {len(own) - 3} more times" if own[3:] else "")
        whose = f" of {signal}" if signal else ""
        if kind == "limiting":
            lines.append(f"The current limit{whose} was active {when}.")
        elif kind == "unreachable":
            lines.append(f"The set-point{whose} was out of reach {when}: it aimed at the nearest.")
        else:
            worst = max(own, key=lambda e: e["peak"])
            why = "no control could hold it" if worst["saturated"] else "it rose too fast to catch"
            peak = show(worst["peak"], "A")
            lines.append(f"The limit did not hold {signal} {when}: {why}, and it reached {peak}.")
    return lines
