"""One self-contained page for a design review. It opens with the verdict."""

import shlex
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from pbcfmi.bench.bench import Bench
from pbcfmi.commands.report import design
from pbcfmi.commands.report.markup import element, note, paragraph, picture, table, zoomable
from pbcfmi.commands.report.stress import stress_of, stress_rows
from pbcfmi.core.errors import InputError, RunError
from pbcfmi.core.units import show
from pbcfmi.export.c.cost import Cost
from pbcfmi.export.c.export import least_cost, supervised
from pbcfmi.results import spec, tables
from pbcfmi.results.result import Result
from pbcfmi.results.verdict import is_another_plant, verdict

_STYLE = Path(__file__).with_name("page.css")


@dataclass(frozen=True)
class Review:
    result: Result
    bench: Bench | None
    """The run of an SSP file has none."""
    warnings: Sequence[str]
    """Those that the run has given."""
    command: Sequence[str]
    """The arguments after `pbcfmi`, if a command can repeat the run from its file."""

    def write(self, path: Path) -> None:
        summary, bench = self.result.summary, self._sound_bench
        sections = {
            "Requirements": self._requirements(),
            "Converter": design.converter(self.bench) if self.bench else (),
            "Controller": design.controller(self.bench) if self.bench else (),
            "Margins": design.margins(bench, summary["intervals"]) if bench else (),
            "Transients": self._transients(),
            "Ripple and stress": self._stress(bench) if bench else (),
            "Firmware": self._firmware() if bench and bench.laws else (),
            "To repeat this": self._repeating(),
        }
        body = [element("h1", summary["name"]), paragraph(summary["scenario"]["description"])]
        body += self._verdict()
        for title, parts in sections.items():
            if content := "\n".join(filter(None, parts)):
                body += [element("h2", title), content]
        head = '<meta charset="utf-8"><meta name="viewport" content="width=device-width">'
        head += f"{element('title', summary['name'])}<style>{_STYLE.read_text()}</style>"
        text = "\n".join(["<!doctype html>", f'<html lang="en"><head>{head}</head><body>', *body])
        path.write_text(f"{text}\n</body></html>\n", encoding="utf-8")

    @property
    def _sound_bench(self) -> Bench | None:
        """No analysis is shown of a run that has stopped, nor of a model that is not its plant."""
        summary = self.result.summary
        is_sound = summary["status"] == "complete" and not is_another_plant(summary)
        return self.bench if is_sound else None

    def _verdict(self) -> Iterator[str]:
        headline, *news = verdict(self.result.summary | {"designed_gains": None}, True).splitlines()
        points = [*news, *self._doubts(), *(f"{w[0].upper()}{w[1:]}" for w in self.warnings)]
        kind = {True: "passed", False: "failed", None: ""}[self.result.passed]
        if self.result.passed and not self.result.summary["spec"]:
            headline, kind = "No spec was given, so the design has not been evaluated.", ""
            points.insert(0, "The sampled loop follows its continuous law.")
        yield element("p", headline, f"verdict {kind}")
        if points:
            yield paragraph("A reviewer should also know:")
            yield f"<ul>{''.join(element('li', point) for point in dict.fromkeys(points))}</ul>"

    def _doubts(self) -> Iterator[str]:
        """Say at the top whatever a later section shows against the design."""
        if bench := self._sound_bench:
            yield from design.points_without_margins(bench, self.result.summary["intervals"])
            if isinstance(self._cost, Cost) and not self._cost.fits:
                yield "Its firmware is too slow for an ordinary microcontroller at this step."

    def _requirements(self) -> Iterator[str]:
        if evaluated := self.result.summary["spec"]:
            yield table(spec.table_rows(evaluated["rows"], self.result._layout.units))
            if self.result._layout.switched:
                yield note("Each signal is evaluated by its mean over a step, without its ripple.")
        elif self.result.passed is False:
            yield table(self.result._tables().get("Comparison", []))

    def _transients(self) -> Iterator[str]:
        result, layout = self.result, self.result._layout
        if not result._can_draw:
            return
        yield '<div class="on-screen">'
        yield note(
            "Drag to zoom, and double-click to go back. Lines are thinned, and keep their peaks."
        )
        yield f"{zoomable(*result._panels(4000))}</div>"
        yield picture(result.plot(), "Signals over time", "on-paper")
        # Settling depends on its band, so only the spec's figure for it is shown.
        figures = tables.merit_rows(result.summary["merit"], layout.units)
        figures = [
            [c for c, title in zip(row, figures[0], strict=True) if title != "settling"]
            for row in figures
        ]
        yield table(tables.without_empty_columns(figures, ("-", "0 s"), kept=2))
        rows = [["in the whole run", "lowest", "highest"]]
        for name in layout.measured:
            x = result._signals[name]
            rows.append([name, *(show(end, layout.units[name]) for end in (np.min(x), np.max(x)))])
        yield table(rows)
        if not layout.switched and self.bench:
            yield note("The run is of the averaged plant, so these have no ripple on them.")

    def _stress(self, bench: Bench) -> Iterator[str]:
        try:
            stress = stress_of(bench)
        except (InputError, RunError) as error:
            yield paragraph(f"The stress is not given: {str(error).rstrip('.')}.")
            return
        yield table(stress_rows(bench, stress))
        yield note(
            f"Each is the greatest over {stress.points} steady states of the switched converter: "
            "those of the run, and the corners of any range. Ripples are peak to peak. "
            "Transients add to them, and so does any ringing that the model lacks. "
            "An ideal source carries all the ripple of a capacitor that lies straight across it."
        )
        if stress.left_out:
            yield paragraph(f"It has no stable steady state {', and '.join(stress.left_out)}.")

    @cached_property
    def _cost(self) -> Cost | str:
        assert self.bench
        try:
            return least_cost(supervised(replace(self.bench, starts_periodic=False), False))
        except InputError as error:
            return f"It cannot be exported as C: {error}"

    def _firmware(self) -> Iterator[str]:
        yield paragraph(str(self._cost))
        if isinstance(self._cost, Cost):
            yield note(
                "That is an estimate from its operations, in float32 with constant settings."
            )

    def _repeating(self) -> Iterator[str]:
        summary, fmu = self.result.summary, self.result.summary["fmu"]
        if self.command:
            yield element("pre", shlex.join(["pbcfmi", *self.command]))
        if self.bench:
            file = f"{summary['name']}-whole.toml"
            yield paragraph(
                f"This is its scenario, with every default and designed gain filled in. Save it as "
                f"{file}, and run: {shlex.join(['pbcfmi', 'run', file, '--report'])}"
            )
            yield element("pre", tomli_w.dumps(summary["scenario"]), "long")
        yield note(f"FMU {fmu['name']} ({fmu['exporter']}), SHA-256 {fmu['sha256']}")
        yield note(", ".join(f"{name} {version}" for name, version in summary["versions"].items()))


def arguments_of(
    scenario: Any, changes: Mapping[str, Any], exporter: str, compares: bool
) -> list[str]:
    """Return the arguments of the command that repeats this run, or none if no command can."""
    values = changes.values()
    if isinstance(scenario, Mapping) or not all(isinstance(x, str | int | float) for x in values):
        return []
    arguments = ["run", str(scenario), "--report"]
    for key, value in changes.items():
        arguments += ["--set", f"{key}={str(value).lower() if isinstance(value, bool) else value}"]
    if exporter != "auto":
        arguments += ["--exporter", exporter]
    if not compares:
        arguments.append("--no-compare")
    return arguments
