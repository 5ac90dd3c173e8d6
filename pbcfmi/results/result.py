"""What a run gives, and getting it back from its folder."""

import base64
import html
import io
import os
import re
from collections.abc import Callable, Collection
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pbcfmi.core.errors import InputError, require, suggest
from pbcfmi.results import folder, spec, tables
from pbcfmi.results.brief import brief
from pbcfmi.results.layout import Layout
from pbcfmi.results.log import Log
from pbcfmi.results.panels import Panel, limit_lines, panels
from pbcfmi.results.verdict import is_approximate, verdict
from pbcfmi.scenario.spec import Requirement, read_spec

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from pbcfmi.bench.bench import Assessed

FORMATS = ("parquet", "mat")


class Result:
    """From `run` or `load`. All values are in SI."""

    summary: dict[str, Any]
    """The content of `summary.json`."""

    def __init__(self, summary: dict[str, Any], signals: Log, reference: Log | None) -> None:
        self.summary, self._signals, self._reference = summary, signals, reference
        self._layout = Layout(**summary["layout"])
        self._assessed: Assessed = []

    @cached_property
    def signals(self) -> "pd.DataFrame":
        """The co-simulation: `time`, then one column for each signal."""
        return self._signals.frame()

    @cached_property
    def reference(self) -> "pd.DataFrame | None":
        """The averaged model under the continuous law; None if it was not solved."""
        return None if self._reference is None else self._reference.frame()

    @property
    def comparison(self) -> "pd.DataFrame | None":
        """The errors against the reference, by signal."""
        import pandas as pd

        rows = self.summary["comparison"]
        return pd.DataFrame(rows).set_index("signal") if rows else None

    @property
    def merit(self) -> "pd.DataFrame":
        """Figures of merit, by interval between events and by signal."""
        import pandas as pd

        return pd.DataFrame(self.summary["merit"])

    @property
    def passed(self) -> bool | None:
        """Whether the run meets its spec and passes the plant check.

        Without a spec, it is False if the plant check or the comparison fails, and True if both
        were made and pass.
        """
        return self.summary["passed"]

    def plot(self) -> "Figure":
        """Co-simulation over reference, with the error beneath."""
        from pbcfmi.results.plot import draw

        title = self.summary["scenario"]["description"] or self.summary["name"]
        partly = " (partial)" if self.summary["status"] == "partial" else ""
        return draw(*self._panels(1200), title + partly)

    def __repr__(self) -> str:
        left_out = ["Certificates", "Margins", *["Comparison"] * bool(self.summary.get("spec"))]
        shown = {title: rows for title, rows in self._tables().items() if title not in left_out}
        parts = (f"{title}\n{tables.as_text(rows)}" for title, rows in shown.items())
        return "\n\n".join([*parts, f"{self.summary['name']}: {self._verdict()}"])

    def _brief(self) -> str:
        """Return only what is news, in as many lines as a command may print."""
        news = f"{self.summary['name']}: {verdict(self.summary, only_news=True)}".splitlines()
        titled, merit = self._tables(), self.summary["merit"]
        figures = tables.merit_rows(merit, self._layout.units)
        sizes = [
            abs(r.get("worst_deviation") or 0.0) / (abs(r["final"] or 0.0) or 1.0) for r in merit
        ]
        decisive = titled.get("Spec") or (
            [] if self.passed is not False else titled.get("Comparison")
        )
        figures = tables.without_empty_columns(figures, ("-", "0 s"), kept=2)
        return brief(figures, sizes, decisive or [], news, self.passed is not False, reserved=1)

    def _repr_html_(self) -> str:
        parts = [
            f"<p><b>{html.escape(self.summary['name'])}</b>: "
            + "<br>".join(map(html.escape, self._verdict().splitlines()))
            + "</p>"
        ]
        if self._can_draw:
            self.plot().savefig(picture := io.BytesIO(), format="png", dpi=100)
            encoded = base64.b64encode(picture.getvalue()).decode()
            parts.append(f'<img alt="Signals over time" src="data:image/png;base64,{encoded}">')
        parts += [
            f"<h4>{title}</h4>{tables.as_html(rows)}" for title, rows in self._tables().items()
        ]
        return "\n".join(parts)

    @property
    def _can_draw(self) -> bool:
        return len(self._signals) > 1 and bool(self._layout.groups())

    @cached_property
    def _requirements(self) -> list[Requirement]:
        units = self._layout.units
        setpoints = {name: units[name] for name in self._layout.setpoints}
        return read_spec(self.summary["scenario"].get("spec"), units, setpoints)

    @property
    def _starts(self) -> list[float]:
        """When each interval between events begins."""
        return sorted({row["time"] for row in self.summary["merit"]})

    def _add_margins(self) -> None:
        """Add the margins to the summary. They take time, so only saving and comparing do this."""
        for row, (_, assessment) in zip(self.summary["intervals"], self._assessed, strict=False):
            row["margins"] = assessment.margins

    def _panels(self, buckets: int) -> tuple[list[Panel], str]:
        limits = limit_lines(self._requirements, self._signals, self._starts)
        return panels(self._layout, self._signals, self._reference, limits, buckets)

    def _verdict(self) -> str:
        return verdict(self.summary)

    def _tables(self) -> dict[str, tables.Rows]:
        summary, units = self.summary, self._layout.units
        setpoints = {name: units[name] for name in self._layout.setpoints}
        regulated_first = sorted(
            summary["comparison"], key=lambda row: row["signal"] not in setpoints
        )
        decides = not (summary.get("spec") or is_approximate(summary))
        titled = {
            "Spec": spec.table_rows((summary.get("spec") or {}).get("rows", []), units),
            "Certificates": tables.certificate_rows(summary["intervals"], setpoints),
            "Margins": tables.margin_rows(summary["intervals"]),
            "Figures of merit": tables.merit_rows(summary["merit"], units),
            "Comparison": tables.comparison_rows(regulated_first, units, decides),
        }
        return {title: rows for title, rows in titled.items() if len(rows) > 1}


def check_options(report: bool, formats: Collection[str]) -> None:
    """Check them before a run, so that the run is not wasted."""
    if unknown := sorted(set(formats) - set(FORMATS)):
        raise InputError(f"unknown format '{unknown[0]}'. {suggest(unknown[0], FORMATS)}")
    if report:
        require("plotly", "report", "A report")
    if "parquet" in formats:
        require("pyarrow", "parquet", "Parquet")


def save(
    result: Result,
    out: Path,
    plot: bool,
    report: Callable[[Path], Any] | None,
    formats: Collection[str],
) -> None:
    """`report` writes that page, if one is wanted."""
    writers: dict[str, Callable[[Path], Any]] = {}
    kinds = {"csv": folder.write_csv, "parquet": _write_parquet, "mat": _write_mat}
    for stem, log in {"signals": result._signals, "reference": result._reference}.items():
        if log is not None:
            writers |= {f"{stem}.{kind}": partial(kinds[kind], log) for kind in ("csv", *formats)}
    if plot and result._can_draw:
        writers["signals.png"] = lambda path: result.plot().savefig(path)
    if report:
        writers["report.html"] = report
    folder.write_folder(out, result.summary, writers)
    result.summary = folder.read_summary(out)


def load(path: str | os.PathLike[str]) -> Result:
    """Read a result back.

    Args:
        path: A folder that `run` has written.

    Returns:
        The result as `run` returned it.

    Examples:
        >>> result = pbcfmi.run("buck-load-step", out="buck", plot=False)
        >>> load("buck").signals.equals(result.signals)
        True
    """
    summary = folder.read_summary(Path(path))
    logs = {
        stem: folder.read_log(Path(path), f"{stem}.csv", summary, columns)
        for stem, columns in summary["columns"].items()
    }
    return Result(summary, logs["signals"], logs.get("reference"))


def _write_parquet(log: Log, path: Path) -> None:
    log.frame().to_parquet(path, index=False)


def _write_mat(log: Log, path: Path) -> None:
    """MATLAB's names allow no brackets or dots: i_T[1] becomes i_T_1."""
    from scipy.io import savemat

    variables: dict[str, Any] = {}
    for name in log.names:
        legal = re.sub(r"^(?![A-Za-z])", "x", re.sub(r"\W", "_", name.rstrip("]"), flags=re.A))[:58]
        variables[f"{legal}_{len(variables)}" if legal in variables else legal] = log[name]
    savemat(path, variables, oned_as="column")
