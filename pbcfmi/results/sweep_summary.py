"""What a sweep has found: its yield, its worst case, and the requirement that fails most."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from pbcfmi.analysis.certificate import UNSTABLE
from pbcfmi.results import spec, tables

SPEC_ROWS, UNITS = "spec rows", "units"
"""A case gives these for the summary, beside its columns of the table."""
KEEPS, KEPT = "files", "waveforms"
"""A job with the key KEEPS returns its result's files, which are stored in the folder KEPT."""
_MOST_CASES, _MOST_FIGURES = 20, 4


@dataclass(frozen=True)
class SweepSummary:
    table: pd.DataFrame
    varied: list[str]
    evaluated: Sequence[Sequence[Mapping[str, Any]]]
    """The spec's rows for each case. There are none for a case that failed, or without a spec."""
    units: Mapping[str, str]
    has_spec: bool

    @property
    def requirements(self) -> dict[str, Mapping[str, Any]]:
        """The worst row of each requirement, with those that fail most often first."""
        worst: dict[str, Mapping[str, Any]] = {}
        for row in sorted((row for rows in self.evaluated for row in rows), key=spec.ratio):
            worst[row["name"]] = row
        return dict(sorted(worst.items(), key=lambda x: (-self.misses[x[0]], -spec.ratio(x[1]))))

    @property
    def misses(self) -> Counter[str]:
        return Counter(row["name"] for rows in self.evaluated for row in rows if not row["passed"])

    @property
    def is_broken(self) -> pd.Series:
        """For each case, whether it did not run or is unstable."""
        return (self.table["status"] != "ok") | (self.table.get("verdict") == UNSTABLE)

    def __str__(self) -> str:
        parts = [self._cases()]
        if self.requirements:
            rows = spec.table_rows(self.requirements.values(), self.units)
            counts = ["cases that miss it", *(str(self.misses[name]) for name in self.requirements)]
            parts.append(
                tables.as_text([[*row[:3], n] for row, n in zip(rows, counts, strict=True)])
            )
        return "\n\n".join([*parts, "\n".join(self._conclusions())])

    def badness(self) -> pd.Series:
        if self.has_spec:
            ratios = [max(map(spec.ratio, rows), default=math.inf) for rows in self.evaluated]
            badness = pd.Series(ratios, self.table.index)
        else:
            deviations = self.table.filter(like="worst_deviation.").astype(float).abs()
            badness = (
                deviations.iloc[:, 0] if deviations.shape[1] else pd.Series(0.0, self.table.index)
            )
        return badness.mask(self.is_broken, math.inf)

    def _cases(self) -> str:
        """List all cases, or of many the worst."""
        table, is_long = self.table, len(self.table) > _MOST_CASES
        figures = [f"spec.{name}" for name in self.requirements][:_MOST_FIGURES]
        if not figures:
            figures = [*table.filter(like="worst_deviation.").columns[:1], "settling_time"]
            figures = [name for name in (*figures, "peak_current", "phase_margin") if name in table]
        order = self.badness().sort_values(ascending=False, kind="stable").index[: _MOST_CASES // 2]
        rows = [[*self.varied, *(name.removeprefix("spec.") for name in figures), "result"]]
        for k in order if is_long else table.index:
            cells = [_cell(table.at[k, name]) for name in (*self.varied, *figures)]
            rows.append([*cells, self._result(k)])
        title = f"The worst {len(order)} cases, in SI:\n" if is_long else ""
        return title + tables.as_text(rows)

    def _result(self, k: int) -> str:
        case = self.table.loc[k]
        if case["status"] != "ok":
            return "COLLAPSED" if case["status"] == "collapsed" else "did not run"
        if self.has_spec:
            return "meets the spec" if case["spec_passed"] else "MISSES the spec"
        return str(case.get("verdict", "ran"))

    def _conclusions(self) -> list[str]:
        table, count = self.table, len(self.table)
        failed = int((table["status"] != "ok").sum())
        collapsed = int((table["status"] == "collapsed").sum())
        counts = [f"{count} cases", f"{failed - collapsed} failed to run"]
        if collapsed:
            counts.append(f"{collapsed} collapsed")
        ran = f"{', '.join(counts)}, {int(self.is_broken.sum()) - failed} unstable."
        worst = table.loc[self.badness().idxmax()]
        values = ", ".join(f"{name} = {_cell(worst[name])}" for name in self.varied)
        lines = [ran, f"The worst case is {values}."]
        if failed:
            lines.append(
                f"The first that failed says: {table['message'][table['status'] != 'ok'].iloc[0]}"
            )
        if not self.has_spec:
            return [*lines, "The design itself was not evaluated. A [spec] would give a yield."]
        passed = int(table["spec_passed"].sum())
        lines.append(
            f"The yield is {tables.percent(passed / count)}: {passed} of {count} meet the spec."
        )
        for name, misses in self.misses.most_common(1):
            lines.append(f"The requirement that fails most is {name}, in {misses} of them.")
        return lines


def _cell(value: Any) -> str:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "-"
    return f"{value:.4g}" if isinstance(value, float) else str(value)
