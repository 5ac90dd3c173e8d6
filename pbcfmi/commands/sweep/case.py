"""The process that runs a sweep's cases: one JSON job in on each line, one row out."""

import json
import os
import signal
import sys
import tempfile
from base64 import b64encode
from pathlib import Path
from typing import Any

from pbcfmi.analysis.certificate import VERDICTS
from pbcfmi.bench.designing import prepare
from pbcfmi.core.errors import CollapseError, InputError, RunError
from pbcfmi.core.storage import json_bytes
from pbcfmi.results.result import Result, save
from pbcfmi.results.sweep_summary import KEEPS, SPEC_ROWS, UNITS
from pbcfmi.scenario.document import Document
from pbcfmi.simulation.evaluating import evaluate
from pbcfmi.simulation.simulating import simulate


def row_of(document: Document, exporter: str = "auto", keeps: bool = False) -> dict[str, Any]:
    """Run one case, and return the worst figure of each kind over its intervals."""
    row: dict[str, Any] = {"status": "ok", "message": ""}
    try:
        bench = prepare(document, None, exporter, with_fmu=True)
        result = evaluate(simulate(bench), compares=False)
    except (InputError, RunError) as error:
        row = {"status": "failed", "message": str(error)}
        if isinstance(error, CollapseError):
            row["status"] = "collapsed"
        if not getattr(error, "partial", None):
            return row
        result = error.partial  # type: ignore[union-attr]
    summary = result.summary
    if keeps and len(result._signals):
        row[KEEPS] = _files(result, document.folder)

    def worst(rows: list[dict[str, Any]], key: str) -> float | None:
        return max((r[key] for r in rows if r[key] is not None), key=abs, default=None)

    last: dict[str, Any] = {}
    if merit := summary["merit"]:
        settled = all(r["settling_time"] is not None for r in merit)
        row["settling_time"] = worst(merit, "settling_time") if settled else None
        row |= {
            key: worst(merit, key) for key in ("overshoot", "time_in_saturation", "peak_current")
        }
        for name in dict.fromkeys(r["signal"] for r in merit):
            of_signal = [r for r in merit if r["signal"] == name]
            row[f"steady_state_error.{name}"] = worst(of_signal, "steady_state_error")
            last[f"worst_deviation.{name}"] = worst(of_signal, "worst_deviation")
    if intervals := summary["intervals"]:
        row["verdict"] = max((r["verdict"] for r in intervals), key=VERDICTS.index)
        row |= {key: worst(intervals, key) for key in ("K_L_min", "spectral_radius")}
    assessments = bench.assessments if intervals else []
    # An unstable point has no margin, so those of the others would flatter the case.
    margins = [point.margins for point in assessments if not point.overloaded]
    phases = [margin["phase"] for margin in margins if margin and margin["phase"] is not None]
    last["phase_margin"] = min(phases, default=None) if all(margins) else None
    if spec := summary["spec"]:
        last["spec_passed"] = spec["passed"]
        last |= {
            f"spec.{requirement['name']}": requirement["value"] for requirement in spec["rows"]
        }
        last[SPEC_ROWS], last[UNITS] = spec["rows"], summary["layout"]["units"]
    return row | last


def _files(result: Result, folder: Path) -> dict[str, str]:
    """Return its folder's files in Base64, since a worker may share no disk with the sweep."""
    (out := folder / "result").mkdir()
    save(result, out, plot=False, report=None, formats=())
    return {path.name: b64encode(path.read_bytes()).decode() for path in sorted(out.iterdir())}


def serve() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the sweep decides when to stop
    # FMUs and slaves may print, so the replies get the real standard output to themselves.
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    for line in sys.stdin.buffer:
        job = json.loads(line)
        tempfile.tempdir = job["folder"]  # which the sweep removes, even after a crash
        document = Document("case", job["label"], Path(job["folder"]), job["table"])
        row = row_of(document, job["exporter"], KEEPS in job)
        replies.write(json_bytes(row, indent=None))
        replies.flush()


if __name__ == "__main__":
    serve()
