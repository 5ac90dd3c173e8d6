"""Fitting what a command says into a few lines, if all is well."""

from collections.abc import Sequence

from pbcfmi.results.tables import Rows, as_text

MOST_LINES = 13
"""Of 15, that leaves two for notes such as what was read from a netlist."""


def brief(
    figures: Rows,
    badness: Sequence[float],
    requirements: Rows,
    news: Sequence[str],
    has_passed: bool,
    reserved: int = 0,
) -> str:
    """Return both tables and the news, leaving `reserved` lines free for the caller.

    A failure is told in full. Otherwise rows of figures are dropped, starting with the least bad.
    """
    room = MOST_LINES - reserved - len(news)
    if has_passed and len(requirements) + 1 > room:
        requirements = []  # all of which are met, as the news says
    room -= len(requirements) + bool(requirements) + 2
    if has_passed and len(badness) > room:
        worst = sorted(range(len(badness)), key=lambda k: -badness[k])[: max(room - 1, 0)]
        shown = as_text([figures[0], *(figures[1 + k] for k in sorted(worst))])
        note = f"These are the worst {len(worst)} rows of {len(badness)}, and --details has all."
        first = f"{shown}\n{note}" if worst else ""
    else:
        first = as_text(figures) if badness else ""
    second = as_text(requirements) if requirements[1:] else ""
    return "\n\n".join(filter(None, (first, second, "\n".join(news))))
