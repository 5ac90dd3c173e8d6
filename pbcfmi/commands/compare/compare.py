"""`pbcfmi compare`: designs and measurements over each other, and their figures side by side."""

import csv
import io
import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pbcfmi.commands.compare import overlay
from pbcfmi.commands.compare.entry import Entry, Reading, from_file, from_result
from pbcfmi.commands.compare.figures import figures
from pbcfmi.commands.compare.labels import differing_keys
from pbcfmi.commands.run import run
from pbcfmi.core.errors import InputError, RunError, about, logger, suggest
from pbcfmi.core.storage import output_folder, replacing, sheet_text, write_bytes
from pbcfmi.core.units import show, to_si
from pbcfmi.measurements.sheet import Name
from pbcfmi.results import tables
from pbcfmi.results.result import Result, load
from pbcfmi.results.verdict import is_another_plant
from pbcfmi.scenario.document import Given

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

Item = Given | Result
TABLE, PICTURE = "compare.csv", "compare.png"


class Comparison:
    """What `compare` returns. Printed, it is the table of figures."""

    def __init__(
        self,
        entries: Mapping[str, Entry],
        band: float,
        differences: Mapping[str, str] | None = None,
    ) -> None:
        """`differences` has, for some entries, the keys in which they differ from the others."""
        self._entries, self._differences = entries, differences or {}
        self._rows: dict[tuple[str, str], dict[str, float | bool]] = {}
        first = next(iter(entries.values()))
        cells = [(key, figure) for key in entries for figure in figures(entries[key], first, band)]
        for key, figure in sorted(cells, key=lambda pair: pair[1].start):
            self._rows.setdefault((figure.name, figure.unit), {})[key] = figure.value

    @property
    def table(self) -> "pd.DataFrame":
        """A row for each figure and a column for each item, in SI. Yes is 1, and no is 0."""
        import pandas as pd

        rows = {name: values for (name, _), values in self._rows.items()}
        table = pd.DataFrame(rows, index=list(self._entries), dtype=float).T
        table.attrs["units"] = self.units
        return table

    @property
    def units(self) -> dict[str, str]:
        """The unit of each row of `table`."""
        return dict(list(self._rows))

    def plot(self) -> "Figure":
        """Draw the signals over each other."""
        each = self._entries.items()
        return overlay.draw({self._differences.get(key, key): entry for key, entry in each})

    def __repr__(self) -> str:
        return tables.as_text(self._in_words())

    def _repr_html_(self) -> str:
        return tables.as_html(self._in_words())

    def _in_words(self) -> tables.Rows:
        rows = [["", *self._entries]]
        if self._differences:
            rows.append(["differs in", *(self._differences.get(k, "-") for k in self._entries)])
        for (name, unit), values in self._rows.items():
            rows.append([name, *(_cell(values.get(key), unit) for key in self._entries)])
        return rows

    def _save(self, folder: Path) -> None:
        writer = csv.writer(text := io.StringIO(), lineterminator="\n")
        writer.writerow(["figure", "unit", *map(sheet_text, self._entries)])
        for (name, unit), values in self._rows.items():
            numbers = (float(values[key]) if key in values else "" for key in self._entries)
            writer.writerow([sheet_text(name), sheet_text(unit), *numbers])
        write_bytes(folder / TABLE, text.getvalue().encode())
        with replacing(folder / PICTURE) as temporary:
            self.plot().savefig(temporary)


def compare(
    items: Sequence[Item] | Mapping[str, Item],
    *,
    out: str | os.PathLike[str] | None = None,
    set: Mapping[str, Any] | None = None,
    band: float | str = "1 %",
    columns: Mapping[str, Name] | None = None,
    scales: Mapping[str, float] | None = None,
    shift: float | str = 0.0,
    time_column: Name | None = None,
    decimal: str | None = None,
    exporter: str = "auto",
    labels: Sequence[str] | None = None,
) -> Comparison:
    """Overlay designs and measurements, and put their figures and margins side by side.

    Args:
        items: Two or more scenarios, results, result folders or measured files. The keys of a
            dict name them.
        out: The folder for the table and the picture. Without it, no file is written.
        set: Changes to every scenario, by dotted keys such as "plant.v_0".
        band: How near its set-point a signal must stay to count as settled, as a fraction of it.
        columns: The column that holds a signal in the measured files, by its title or by its
            number from 1. A column that has its signal's name is found without this.
        scales: The factor of a signal's probe, such as 10 for a probe with 0.1 V/A.
        shift: The time that is added to the measured files' own.
        time_column: The measured files' column of times, if it is not found.
        decimal: The measured files' decimal mark, if it is in doubt.
        exporter: "auto", "builtin" or "openmodelica", for the plants' FMUs.
        labels: A name for each item. Without names, the curves of scenarios that differ in a few
            keys are labelled by those keys.

    Returns:
        The figures as the DataFrame `table`, their `units`, and the overlay as `plot()`.

    Examples:
        >>> faster = pbcfmi.run("buck-load-step", set={"controller.estimator": "4 kHz"})
        >>> table = compare({"plain": "buck-load-step", "faster": faster}).table
        >>> table.loc["v_C from 1 ms: final error"].abs().idxmin()
        'faster'
    """
    named = _named(items)
    if labels is not None:
        if isinstance(labels, str) or len({*labels}) != len(labels) or len(labels) != len(named):
            raise InputError(f"labels: give {len(named)} different ones, one for each item.")
        named = dict(zip(map(str, labels), named.values(), strict=True))
    with about("band"):
        if not 0 < (fraction := to_si(band, "")) < 1:
            raise InputError(f"{band} is no share of the set-point. Write it as in 1%.")
    with about("shift"):
        reading = Reading(columns or {}, scales or {}, to_si(shift, "s"), time_column, decimal)
    files = {key: path for key, item in named.items() if (path := _measured_file(item))}
    entries = {
        key: from_result(_result(key, item, set, exporter))
        for key, item in named.items()
        if key not in files
    }
    simulated = list(entries.values())
    _check_signals([*reading.columns, *reading.scales], simulated)
    entries |= {key: from_file(path, reading, simulated) for key, path in files.items()}
    differences = {} if labels or isinstance(items, Mapping) else differing_keys(entries)
    comparison = Comparison({key: entries[key] for key in named}, fraction, differences)
    if out is not None:
        comparison._save(output_folder(out))
    return comparison


def _named(items: Sequence[Item] | Mapping[str, Item]) -> dict[str, Item]:
    if isinstance(items, str | os.PathLike | Result) or len(items) < 2:
        raise InputError("there is nothing to compare with. Give a list of two or more items.")
    if isinstance(items, Mapping):
        return {str(key): item for key, item in items.items()}
    names = [_name(item) for item in items]
    return {
        name if names.count(name) == 1 else f"{name} ({place})": item
        for place, (name, item) in enumerate(zip(names, items, strict=True), 1)
    }


def _name(item: Item) -> str:
    if isinstance(item, Result):
        return item.summary["name"]
    return "scenario" if isinstance(item, Mapping) else Path(item).name.removesuffix(".toml")


def _measured_file(item: Item) -> Path | None:
    if isinstance(item, Result | Mapping):
        return None
    path = Path(item)
    return path if path.suffix.lower() not in ("", ".toml") and not path.is_dir() else None


def _result(key: str, item: Item, changes: Mapping[str, Any] | None, exporter: str) -> Result:
    if isinstance(item, Result):
        result = item
    elif not isinstance(item, Mapping) and Path(item).is_dir():
        result = load(item)
    else:
        try:
            result = run(item, set=changes, exporter=exporter, compare=False)
        except RunError as error:
            raise RunError(f"{key}: {error}") from None
    if result.summary["status"] == "partial":
        raise InputError(f"{key} stopped early, so its figures would mislead. Run it to its end.")
    if is_another_plant(result.summary):
        logger.warning("%s: its FMU is not the plant that the controller was designed for.", key)
    result._add_margins()
    return result


def _check_signals(names: Sequence[str], simulated: Sequence[Entry]) -> None:
    units: dict[str, str] = {}
    for name, unit in (pair for entry in simulated for pair in entry.units.items()):
        if units.setdefault(name, unit) != unit:
            raise InputError(
                f"{name} is in '{units[name]}' in one item and in '{unit}' in another. "
                "Give it one unit, or two names."
            )
    for name in names:
        if units and name not in units:
            raise InputError(f"no simulation has the signal '{name}'. {suggest(name, units)}")


def _cell(value: float | bool | None, unit: str) -> str:
    if isinstance(value, bool):
        return "yes" if value else "NO"
    if value is None or math.isnan(value):
        return "-"
    if math.isinf(value):
        return "never" if unit == "s" else "no limit"
    return {"deg": f"{value:.1f}°", "dB": f"{value:.1f} dB"}.get(unit) or show(value, unit, 3)
