"""A run of the linear form, against the same run of the full law."""

from collections.abc import Iterator

from pbcfmi.bench.reducing import where_it_is_worse, with_the_full_law
from pbcfmi.core.units import show
from pbcfmi.simulation.simulating import Recording, simulate

_LARGER, _SLOWER = 1.1, 1.5
"""A dip or a peak current is worse beyond the first factor, and a settling beyond the second."""
_SMALL = 1e-3
"""A deviation below this fraction of the set-point is not compared."""


def worse_than_the_full_law(recording: Recording) -> list[str]:
    """Return a sentence for each transient and each operating point at which it is worse."""
    return [*_transients(recording), *where_it_is_worse(recording.bench)]


def _transients(linear: Recording) -> Iterator[str]:
    bench = linear.bench
    full = simulate(with_the_full_law(bench), is_a_trial=True)
    for ours, theirs in zip(linear.merit, full.merit, strict=False):
        name, ways = ours["signal"], []
        size, unit = abs(bench.nominal.at(ours["time"])[name]), bench.plant.setpoints[name][1]
        if abs(ours["worst_deviation"]) <= _SMALL * size:
            continue
        figures = {
            "worst_deviation": (f"{name} deviates by", unit, _LARGER, 0.0),
            "settling_time": (f"{name} settles in", "s", _SLOWER, 5 * bench.clock.step),
            "peak_current": ("the current peaks at", "A", _LARGER, 0.0),
        }
        for key, (words, its_unit, factor, spare) in figures.items():
            pair = ours[key], theirs[key]
            if None not in pair and abs(pair[0]) > factor * abs(pair[1]) + spare:
                ways.append("{} {} against {}".format(words, *(show(x, its_unit, 3) for x in pair)))
        if ways:
            yield f"From t = {show(ours['time'], 's')}, {', and '.join(ways)}."
