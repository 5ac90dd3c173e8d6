"""A run's two questions and their answers, in words."""

from collections.abc import Mapping
from typing import Any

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
    if (end := summary.get("ended_at")) is not None:
        lines.append(f"The FMU ended the run early, at t = {end:.9g} s.")
    return "\n".join(lines)


def plant_answer(check: Mapping[str, Any]) -> str:
    word = {True: "Yes", False: "No", None: "Not known"}[check["passed"]]
    return f"Is the FMU the plant that the Python model describes? {word}: {check['text']}"
