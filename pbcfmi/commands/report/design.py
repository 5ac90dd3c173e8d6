"""The report's sections on the design itself: the converter, the controller and the margins."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from pbcfmi.analysis.certificate import GLOBAL, LOCAL
from pbcfmi.bench.bench import Bench
from pbcfmi.circuits.spice.schematic import is_a_schematic, read_sheet
from pbcfmi.circuits.spice.words import Folders
from pbcfmi.commands.report.markup import note, paragraph, picture, table
from pbcfmi.commands.report.schematic import svg
from pbcfmi.commands.response.margin_map import margin_map
from pbcfmi.control.coefficients import coefficients
from pbcfmi.control.laws.linear import Linear
from pbcfmi.core.errors import quietly
from pbcfmi.core.settings import flatten
from pbcfmi.core.units import show
from pbcfmi.loop.responses import overview
from pbcfmi.loop.small_signal import SmallSignal
from pbcfmi.results import bode, region_plot, spec, tables
from pbcfmi.results.verdict import gain_text
from pbcfmi.scenario.quantities import units_of

_MOST_VALUES = 80
_KINDS = {
    "Pbc": "a passivity-based PID with leakage",
    "LinearForm": "a passivity-based law that is reduced to a linear filter",
    "Linear": "a linear compensator",
    "Pi2d": "a cascade of two PI controllers",
    "PowerPi": "a PI controller of each power",
}
Intervals = Sequence[Mapping[str, Any]]


def converter(bench: Bench) -> Iterator[str]:
    plant, drawn, first = bench.plant, bench.origin.drawn, bench.actual.at(bench.clock.start)
    units, meanings = units_of(plant.inputs, plant.parameters), dict[str, str]()
    values = {name: first[name] for name in units if name in first}
    if drawn:
        path = bench.document.folder / bench.resolved["plant"]["circuit"]
        folders = Folders(path.parent, bench.document.folder)
        if is_a_schematic(text := folders.read(path)):
            yield svg(read_sheet(path, text, folders))
        circuit, parameters = drawn.circuit, drawn.circuit.whole.parameters
        yield paragraph(f"{circuit.file}: {' '.join(circuit.remarks)}")
        # A diode's operating current is the averaged model's tangent, and no value of the part.
        known = {n: p for n, p in parameters.items() if not p.meaning.startswith("Operating")}
        values = {n: first.get(n, circuit.stated.get(n, p.value)) for n, p in known.items()}
        units = {name: p.unit.replace("1", "") for name, p in known.items()}
        meanings = {name: p.meaning for name, p in known.items()}
        for branch in circuit.whole.branches:
            for name in {branch.name, f"{branch.name}_Ron", f"{branch.name}_Is"} & {*meanings}:
                meanings[name] += ", from {} to {}".format(*branch.nodes)
    else:
        yield paragraph(f"The plant is {bench.origin.fmu.name}.")
    rows = [["name", "value", "range", "meaning"]]
    for name, value in [(n, x) for n, x in values.items() if isinstance(x, float)][:_MOST_VALUES]:
        ends = " to ".join(show(end, units[name]) for end in bench.ranges.get(name, ()))
        rows.append([name, show(value, units[name]), ends or "-", meanings.get(name, "-")])
    yield table(tables.without_empty_columns(rows))
    if len(values) > _MOST_VALUES:
        yield note(f"These are the first {_MOST_VALUES} of its {len(values)} values.")
    events = [["at", "the run changes"]]
    for event in bench.resolved["event"]:
        changes = flatten({key: value for key, value in event.items() if key != "time"})
        each = (
            _assignment(key, value, units | units_of(plant.setpoints))
            for key, value in changes.items()
        )
        events.append([show(event["time"], "s"), ", ".join(each)])
    yield table(events)


def _assignment(key: str, value: Any, units: Mapping[str, str]) -> str:
    unit = units.get(key.partition(".")[2], "")
    return f"{key} = {show(value, unit) if isinstance(value, float) else value}"


def controller(bench: Bench) -> Iterator[str]:
    wanted = bench.nominal.at(bench.clock.start)
    for structure in bench.structures:
        name, law, units = (
            structure.first.converter.name,
            structure.law,
            structure.first.plant.setpoints,
        )
        aims = ", ".join(f"{n} = {show(wanted[n], unit)}" for n, (_, unit) in units.items())
        delay = {0: "at once", 1: "one step later"}.get(
            structure.delay, f"{structure.delay} steps later"
        )
        yield paragraph(
            f"{name or 'It'} is {_KINDS.get(type(law).__name__, f'the law {type(law).__name__}')}, "
            f"which holds {aims}. It measures {', '.join(structure.measurements)} every "
            f"{show(structure.step, 's')}, and its control acts {delay}."
        )
        if structure.acts_on_errors:
            yield table(tables.coefficient_rows(coefficients(structure)))
            yield note(tables.MEANING_OF_COEFFICIENTS)
            if isinstance(law, Linear) and law.offset:
                yield paragraph(f"It adds {', '.join(f'{u:.6g}' for u in law.offset)} to that u.")
    if bench.modulator:
        yield paragraph(bench.modulator.timing)
    keys = flatten({key: bench.resolved.get(key) or {} for key in ("controller", "converter")})
    rows = [["key", "value", "chosen by"]]
    for key, value in keys.items():
        if not key.partition("[")[0].endswith(
            ("num_z", "den_z", "sensors", ".type", ".delay", ".modulation")
        ):
            name = (
                key.removeprefix("controller.")
                .removeprefix("converter.")
                .replace(".controller", "")
            )
            text = _value_text(name, value)
            rows.append([name, text, "the design" if name in bench.designed else "-"])
    yield table(tables.without_empty_columns(rows))


def _value_text(name: str, value: Any) -> str:
    if isinstance(value, float):
        return gain_text(name, value)
    return str(value).lower() if isinstance(value, bool) else str(value)


def margins(bench: Bench, intervals: Intervals) -> Iterator[str]:
    """The table has the run's operating points, the corners of the range, and its worst point."""
    if not intervals:
        return
    if not bench.laws:
        yield table(tables.margin_rows(intervals))
        yield note("They were measured by injected sines.")
        return
    assessed = {point: bench.assess(point) for point in bench.places}
    worst = min(assessed, key=lambda p: spec.phase_margin(assessed[p].margins or {"phase": -1}))
    rows = [["where", "conduction", *tables.MARGINS[:4]]]
    for point, at in assessed.items():
        if bench.is_visited_or_a_corner(point) or point is worst:
            cells = tables.margin_cells(at.margins)[:4] if at.margins else ["none"] * 4
            rows.append(
                [
                    bench.places[point],
                    "discontinuous" if at.is_discontinuous else "continuous",
                    *cells,
                ]
            )
    yield table(tables.without_empty_columns(rows, ("continuous",)))
    yield note(
        f"They are those of the sampled loop with its delay, by the {assessed[worst].model} model."
        + " Each is the least over the converters' loops." * bench.is_a_system
    )
    words = {at.verdict.word for at in assessed.values()}
    if words <= {GLOBAL, LOCAL}:
        kind = LOCAL if LOCAL in words else GLOBAL
        yield paragraph(
            f"At each point, the continuous loop is also {kind} by a Lyapunov function."
        )
    first = assessed[bench.visited[0]]
    with quietly():
        if bench.ranges:
            mapped = margin_map(bench, as_checked=True)
            yield picture(
                region_plot.draw(mapped, "Margins over the range"), "Margins over the range"
            )
        if first.at and first.at.state is not None and first.margins:
            lines = overview(SmallSignal.of(first.loop, first.at.state))
            title, marked = (
                "The loop at the start of the run",
                None if bench.is_a_system else first.margins,
            )
            yield picture(bode.draw(lines, [], title, marked), "Bode plots")


def points_without_margins(bench: Bench, intervals: Intervals) -> Iterator[str]:
    places = bench.places if bench.laws and intervals else {}
    if lacking := [point for point in places if not bench.assess(point).margins]:
        yield (
            f"The loop has no margins at {len(lacking)} of its {len(places)} operating points. "
            f"The first is {places[lacking[0]]}: {bench.assess(lacking[0]).verdict.reason}."
        )
