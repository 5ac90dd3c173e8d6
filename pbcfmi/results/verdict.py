"""A run's verdict, in words."""

from collections.abc import Mapping, Sequence
from typing import Any

from pbcfmi.core.units import show
from pbcfmi.results.tables import against_its_limit, percent

_NOT_EVALUATED = "The design itself was not evaluated. A [spec] in the scenario would evaluate it."
_WHILE_OFF = {
    "diodes": "While the gates were off, the diodes of the switches were taken to conduct.",
    "safe output": "While the gates were off, the plant got the safe output. A model without "
    "diodes then goes on conducting, where a real converter may not.",
}
SLIP = "lost synchronism"
_EPISODES = {
    "limiting": "The current limit{whose} was active {when}.",
    "unreachable": "The set-point{whose} was out of reach {when}: it aimed at the nearest.",
    "disabled": "The controller{whose} was disabled {when}.",
    "locked out": "The controller{whose} was locked out {when}.",
    "bad reading": "A measurement{whose} was not finite or out of range {when}, and was not used.",
    "no control": "The law{whose} found no finite control {when}.",
    "tripped": "The controller{whose} was tripped {when}, since its law found no finite control.",
    "tripped by a sensor": "The controller was tripped {when}, by the measurement{whose}.",
    SLIP: "The PLL{whose} slipped against the grid {when}.",
    "stuck": "The measurement{whose} was reported as stuck {when}.",
}
TRIPS = ("tripped", "tripped by a sensor")
STOPS = ("disabled", "locked out", *TRIPS)
"""The kinds of episode in which the gates are off."""


def verdict(summary: Mapping[str, Any], only_news: bool = False) -> str:
    """Return a headline, and a line for each question that was asked.

    With `only_news`, the checks that have passed and the standing caveats are left out.
    """
    plant, rows, spec = summary.get("plant_check"), summary["comparison"], summary.get("spec")
    lines = [_headline(summary)]
    if plant and not (only_news and plant["passed"]):
        lines.append(plant_answer(plant))
    if only_news and (spec or is_approximate(summary) or passed(summary)):
        pass  # the comparison has passed, or else decides nothing
    elif rows and is_approximate(summary):
        lines.append(_cost_of_sampling(rows, "that difference and sampling"))
    elif rows:
        lines.append(_cost_of_sampling(rows) if spec else _comparison_answer(summary))
    elif lines[0] != summary["message"] != "Not compared." and (spec or summary.get("tripped")):
        lines.append(summary["message"].replace("FAILED", "Not compared"))
    lines += episode_lines(summary.get("episodes", []), only_news)
    if (worse := summary.get("worse_than_the_full_law")) is not None:
        lines += linear_form_lines(worse, only_news)
    if gains := summary.get("designed_gains"):
        lines.append(gains_line(gains))
    if (end := summary.get("ended_at")) is not None:
        lines.append(f"The FMU ended the run early, at t = {end:.9g} s.")
    if (
        not spec
        and summary["status"] == "complete"
        and "plant" in summary["scenario"]
        and not only_news
    ):
        lines.append(_NOT_EVALUATED)
    return "\n".join(lines)


def plant_answer(check: Mapping[str, Any]) -> str:
    question = "Is the FMU the plant that the Python model describes?"
    if check["passed"] is False and check.get("is_approximate"):
        return f"The Python model is only near the FMU: {check['text']}"
    if not check["passed"]:
        return f"{question} {'Not known' if check['passed'] is None else 'No'}: {check['text']}"
    if "probe" not in check.get("allowed", {"probe": 0}):  # then its text says why none ran
        return f"{question} Yes: {check['text']}"
    if "not the modelling" in check["text"]:
        return f"{question} Yes; this tests the exporter, not the modelling."
    return f"{question} Yes, to {percent(check['max_share'])} of range."


def passed(summary: Mapping[str, Any]) -> bool | None:
    """Decide whether a run has passed. It is None if nothing has failed, and nothing was asked."""
    if _failure(summary):
        return False
    is_compared = summary["comparison"] and not is_approximate(summary)
    return True if summary.get("spec") or is_compared else None


def is_another_plant(summary: Mapping[str, Any]) -> bool:
    return fails(summary.get("plant_check"))


def fails(check: Mapping[str, Any] | None) -> bool:
    """Return whether a plant check has found a difference that the scenario does not allow."""
    return check is not None and check["passed"] is False and not check.get("is_approximate")


def is_approximate(summary: Mapping[str, Any]) -> bool:
    return bool((summary.get("plant_check") or {}).get("is_approximate"))


def _failure(summary: Mapping[str, Any]) -> str | None:
    if is_another_plant(summary):
        return "FAILED: the FMU and the Python model are different plants."
    if any(episode["kind"] == SLIP for episode in summary.get("episodes", [])):
        return "FAILED: the converter lost synchronism with the grid."
    if summary.get("tripped"):
        return "FAILED: the controller tripped, though no event had made a sensor fail."
    if spec := summary.get("spec"):  # the comparison is then only reported
        missed = ", ".join(row["name"] for row in spec["rows"] if not row["passed"])
        return f"FAILED: the design misses {missed}." if missed else None
    if is_approximate(summary):
        return None
    if not all(row["passed"] for row in summary["comparison"]):
        return (
            "FAILED to follow the ideal continuous law within the tolerance. This compares two "
            "simulations, and is no judgement of the design."
        )
    return summary["message"] if summary["message"].startswith("FAILED") else None


def _headline(summary: Mapping[str, Any]) -> str:
    if passed(summary):
        follows = "it follows the continuous law, though it has no [spec] to meet"
        return f"PASSED: {'it meets its spec' if summary.get('spec') else follows}."
    return _failure(summary) or summary["message"] or "Nothing has failed."


def _comparison_answer(summary: Mapping[str, Any]) -> str:
    worst = max(summary["comparison"], key=lambda row: row["rms_share"] / row["limit"])
    size = "{} RMS of its range ({} allowed)".format(*against_its_limit(worst))
    cause = (summary.get("cause") or {}).get("text", "")
    return (
        f"Does the sampled loop follow the continuous law? {'Yes' if worst['passed'] else 'No'}: "
        f"{worst['signal']} is farthest, by {size}. {cause}".strip()
    )


def _cost_of_sampling(
    rows: Sequence[Mapping[str, Any]], causes: str = "sampling, delay and noise"
) -> str:
    worst = max(rows, key=lambda row: row["rms_share"] / row["limit"])
    return (
        f"What {causes} cost: {worst['signal']} is farthest from the continuous "
        f"law, by {percent(worst['rms_share'])} RMS of its range."
    )


def linear_form_lines(worse: Sequence[str], only_news: bool = False) -> list[str]:
    """Say where the linear form is worse than the full law."""
    remedy = 'Where that matters, narrow the range, or set controller.form = "full".'
    if not worse:
        return [] if only_news else ["The linear form is nowhere clearly worse than the full law."]
    if only_news:
        more = f" in {len(worse)} places, which --details lists" if worse[1:] else ""
        return [f"The linear form is worse than the full law{more}. {worse[0]}"]
    places = (f"  {sentence}" for sentence in worse)
    return ["The linear form is worse than the full law in these places:", *places, remedy]


def gains_line(gains: Mapping[str, float]) -> str:
    listed = ", ".join(f"{name} = {gain_text(name, K)}" for name, K in gains.items())
    return f"The gains were designed from the plant: {listed}."


def gain_text(name: str, value: float) -> str:
    keys = {part.partition("[")[0] for part in name.split(".")}  # a converter's name may lead
    is_a_bandwidth = any(
        key.startswith(("estimator", "voltage_loop", "bandwidth", "zeros", "poles")) for key in keys
    )
    if keys & {"num_z", "den_z"}:  # their sums decide, and those are small
        return f"{value:.12g}"
    if name == "light_load":
        return show(value, "A")
    return show(value, "Hz") if is_a_bandwidth else f"{value:g}"


def episode_lines(episodes: Sequence[Mapping[str, Any]], only_news: bool = False) -> list[str]:
    """Return a line for each kind of episode and each signal."""
    lines = []
    for kind, signal in dict.fromkeys((e["kind"], e["signal"]) for e in episodes):
        alike = [e for e in episodes if (e["kind"], e["signal"]) == (kind, signal)]
        spans = [_span(e["from"], e["to"]) for e in alike[:3]]
        when = ", ".join(spans) + (f" and {len(alike) - 3} more times" if alike[3:] else "")
        whose = f" of {signal}" if signal else ""
        if kind in _EPISODES:
            lines.append(_EPISODES[kind].format(whose=whose, when=when))
        else:
            worst = max(alike, key=lambda e: e["peak"])
            why = "no control could hold it" if worst["saturated"] else "it rose too fast to catch"
            peak = show(worst["peak"], "A")
            lines.append(f"The limit did not hold {signal} {when}: {why}, and it reached {peak}.")
    plants = dict.fromkeys(episode["plant"] for episode in episodes if episode["kind"] in STOPS)
    return lines + [_WHILE_OFF[plant] for plant in plants if not (only_news and plant == "diodes")]


def _span(start: float, end: float) -> str:
    return (
        f"at {show(end, 's')}" if start == end else f"from {show(start, 's')} to {show(end, 's')}"
    )
