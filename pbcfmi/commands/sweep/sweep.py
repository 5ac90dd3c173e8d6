"""`pbcfmi sweep`: one scenario for many values, in parallel."""

import contextlib
import hashlib
import json
import os
from base64 import b64decode
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from pbcfmi import __version__
from pbcfmi.bench.designing import prepare
from pbcfmi.bench.doubts import note_doubtful_models
from pbcfmi.bench.plant_fmu import PlantFmu
from pbcfmi.bench.portable import Luggage
from pbcfmi.commands.sweep.cases import Cases, in_si
from pbcfmi.commands.sweep.workers import Job, Row, run_locally, run_on_cluster
from pbcfmi.core.errors import InputError, UnknownKeyError, logger
from pbcfmi.core.settings import flatten
from pbcfmi.core.storage import (
    json_bytes,
    output_folder,
    replacing,
    sheet_text,
    write_bytes,
    write_tree,
)
from pbcfmi.results.folder import holds_whole_result
from pbcfmi.results.sweep_summary import KEEPS, KEPT, SPEC_ROWS, UNITS, SweepSummary
from pbcfmi.scenario import schema
from pbcfmi.scenario.document import Document, Given, open_document
from pbcfmi.scenario.schema import plant_keys

_JOURNAL, _FORMAT = "cases.jsonl", 1


def sweep(
    scenario: Given,
    vary: Mapping[str, Any],
    *,
    out: str | os.PathLike[str] | None = None,
    set: Mapping[str, Any] | None = None,
    samples: int = 100,
    seed: int = 0,
    workers: int | None = None,
    scheduler: str | None = None,
    exporter: str = "auto",
    waveforms: bool = False,
) -> pd.DataFrame:
    """Run a scenario for many values.

    Args:
        scenario: A file, a bundled name, or a dict of the scenario's tables.
        vary: For each dotted key, a list of values, or a text as on the command line.
        out: The folder for the table and a picture. Cases that it holds are not run again.
        set: Changes to the scenario, by dotted keys such as "controller.K_P".
        samples: The number of cases, if a key has a distribution.
        seed: The seed from which those are drawn.
        workers: The number of local processes. The default is one for each core.
        scheduler: The address of a Dask scheduler, to use in place of those.
        exporter: "auto", "builtin" or "openmodelica", for the plant's FMU.
        waveforms: Whether to keep each case's result within `out`, and to draw their envelope.
            The column `waveforms` then names the folder that `load` reads.

    Returns:
        A row for each case, with its values, status, certificate, worst figures in SI and
        whether it meets the spec.

    Examples:
        >>> sweep("buck-load-step", {"plant.C": [80e-6, 120e-6]}, workers=1)["status"].tolist()
        ['ok', 'ok']
    """
    options = samples, seed, workers, scheduler, exporter, waveforms
    return swept(scenario, vary, out, set, *options).table


def swept(
    scenario: Given,
    vary: Mapping[str, Any],
    out: str | os.PathLike[str] | None,
    set: Mapping[str, Any] | None,
    samples: int,
    seed: int,
    workers: int | None,
    scheduler: str | None,
    exporter: str,
    waveforms: bool = False,
) -> SweepSummary:
    """Do what `sweep` does, and return its table with what has been found."""
    if workers is not None and (workers < 1 or scheduler):
        raise InputError("--workers counts local processes. Give 1 or more, and no --scheduler.")
    if waveforms and out is None:
        raise InputError("waveforms are kept in a folder. Give one as `out`.")
    document = open_document(scenario).changed(set or {})
    cases, luggage = Cases(document, vary, samples, seed, exporter), Luggage(exporter)
    keys, jobs, rows = _prepare(document, cases, luggage, exporter)
    folder = None if out is None else output_folder(out)
    done = {key: row for key, row in _read_journal(folder) if key in jobs}
    if folder and waveforms:
        jobs = {key: job | {KEEPS: True} for key, job in jobs.items()}
        done = {k: row for k, row in done.items() if holds_whole_result(folder / KEPT / k)}
    rows |= done
    if len(pending := {key: job for key, job in jobs.items() if key not in rows}) < len(jobs):
        logger.info("Resuming: %d of %d cases are done", len(jobs) - len(pending), len(jobs))

    if scheduler and pending:
        finished = run_on_cluster(pending, luggage.files, scheduler)
    else:
        finished = run_locally(pending, luggage.files, workers)
    try:
        with contextlib.closing(finished):  # type: ignore[type-var]
            for key, row in tqdm(
                finished, total=len(pending), unit="case", leave=False, disable=None
            ):
                if folder and (files := row.pop(KEEPS, None)):
                    write_tree(folder / KEPT / key, {n: b64decode(x) for n, x in files.items()})
                _write_journal(folder, key, row)
                rows[key] = row
    except KeyboardInterrupt:
        raise KeyboardInterrupt("interrupted. Run the same sweep again to go on.") from None

    values = [{key: in_si(value) for key, value in case.items()} for case in cases.cases]
    table = pd.DataFrame([case | rows[key] for case, key in zip(values, keys, strict=True)])
    table = table.drop(columns=[SPEC_ROWS, UNITS], errors="ignore")
    evaluated, has_spec = [rows[key].get(SPEC_ROWS, []) for key in keys], "spec" in document.table
    table["phase_margin"] = (
        table["phase_margin"].astype(float) if "phase_margin" in table else np.nan
    )
    table["spec_passed"] = [
        rows[key].get("spec_passed", False if has_spec else None) for key in keys
    ]
    if folder and waveforms:
        table[KEPT] = [f"{KEPT}/{key}" if (folder / KEPT / key).is_dir() else None for key in keys]
    table["message"] = table.pop("message")
    units: dict[str, str] = next((rows[key][UNITS] for key in keys if UNITS in rows[key]), {})
    summary = SweepSummary(table, list(values[0]), evaluated, units, has_spec)
    if folder:
        _write_table(summary, list(cases.axes), folder)
    return summary


def _prepare(
    document: Document, cases: Cases, luggage: Luggage, exporter: str
) -> tuple[list[str], dict[str, Job], dict[str, Row]]:
    """Return each case's key, the jobs by key, and rows for the cases refused here.

    Only the first good case for each FMU is read here; the workers read the rest.
    """
    keys, refused, fmus = [], {}, dict[str, tuple[PlantFmu, str]]()
    jobs: dict[str, Job] = {}
    shaping: frozenset[str] = frozenset()
    for number, case in enumerate(cases.cases):
        try:
            changed = document.changed(cases.fixed | case)
            if _origin(changed, shaping) not in fmus:
                bench = prepare(changed, None, exporter, with_fmu=True)
                fmu = bench.fmu
                if not fmus:
                    note_doubtful_models(bench)
                shaping |= fmu.built_in
                drawn = bench.origin.drawn
                fmus[_origin(changed, shaping)] = fmu, drawn.netlist if drawn else ""
            fmu, netlist = fmus[_origin(changed, shaping)]
            if netlist:
                table = luggage.pack_circuit(changed, netlist)
            else:
                table = luggage.pack(changed, fmu.path, fmu.built_in)
        except InputError as error:
            keys.append(f"refused {number}")
            refused[keys[-1]] = {"status": "failed", "message": str(error)}
            if not jobs and (
                len(refused) == len(cases.cases) or isinstance(error, UnknownKeyError)
            ):
                raise
            continue
        content = repr(
            (__version__, json.dumps(table, sort_keys=True, default=str), luggage.code())
        )
        keys.append(hashlib.sha256(content.encode()).hexdigest()[:24])
        jobs[keys[-1]] = {"label": document.label, "table": table, "exporter": exporter}
    return keys, jobs, refused


def _origin(document: Document, shaping: Collection[str]) -> str:
    """Return all in a case that decides its FMU."""
    if not isinstance(plant := document.table.get("plant"), dict):
        return ""
    built_in = {name: value for name, value in flatten(plant).items() if name in shaping}
    return repr([built_in, *(plant.get(key) for key in (*plant_keys(plant), *schema.NAMES))])


def _read_journal(folder: Path | None) -> Iterator[tuple[str, Row]]:
    if folder and (folder / _JOURNAL).is_file():
        for line in (folder / _JOURNAL).read_bytes().splitlines():
            with contextlib.suppress(ValueError, KeyError, TypeError):  # a kill tears the last line
                if (entry := json.loads(line))["format"] == _FORMAT:
                    yield entry["key"], entry["row"]


def _write_journal(folder: Path | None, key: str, row: Row) -> None:
    if folder:
        with (folder / _JOURNAL).open("a+b") as journal:
            journal.seek(max(0, journal.tell() - 1))
            start = b"" if journal.read(1) in (b"", b"\n") else b"\n"
            journal.write(
                start + json_bytes({"format": _FORMAT, "key": key, "row": row}, indent=None)
            )


def _write_table(summary: SweepSummary, axes: list[str], folder: Path) -> None:
    from pbcfmi.results.envelope import draw_envelope
    from pbcfmi.results.sweep_plot import draw_sweep

    safe = summary.table.map(
        lambda cell: sheet_text(cell) if isinstance(cell, str) else cell
    ).rename(columns=sheet_text)
    write_bytes(folder / "sweep.csv", safe.to_csv(index=False, lineterminator="\n").encode())
    with replacing(folder / "sweep.png") as picture:
        draw_sweep(summary, axes).savefig(picture)
    if KEPT in summary.table and (figure := draw_envelope(summary, folder)):
        with replacing(folder / "envelope.png") as picture:
            figure.savefig(picture)
    else:
        (folder / "envelope.png").unlink(missing_ok=True)  # which would be of other cases
