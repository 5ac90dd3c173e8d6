"""`pbcfmi region`: the starts from which the loop is certified to converge, and those that do."""

import itertools
import os
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from pbcfmi.analysis.assessment import Assessment
from pbcfmi.analysis.attraction import Allowed, Attraction, LevelSet
from pbcfmi.analysis.certificate import obstacle
from pbcfmi.bench.bench import Bench
from pbcfmi.bench.designing import prepare
from pbcfmi.bench.doubts import note_doubtful_models
from pbcfmi.commands.check import probed_file
from pbcfmi.commands.region.result import Plane, Region
from pbcfmi.commands.region.starts import CONVERGES, outcome
from pbcfmi.core.arrays import Matrix, Vector
from pbcfmi.core.errors import InputError, RunError, about, logger, suggest
from pbcfmi.core.storage import output_folder, replacing, sheet_text, write_bytes
from pbcfmi.core.units import to_si
from pbcfmi.plants.plant import named_after
from pbcfmi.results.verdict import fails, plant_answer
from pbcfmi.scenario.document import Given
from pbcfmi.scenario.schedule import read_ends

_MOST_STARTS = 101


def region(
    scenario: Given,
    plane: Sequence[str],
    *,
    window: Mapping[str, Any] | None = None,
    count: int = 17,
    out: str | os.PathLike[str] | None = None,
    set: Mapping[str, Any] | None = None,
    exporter: str = "auto",
) -> Region:
    """Find the region of attraction of a scenario's first steady state, in a plane of two states.

    The other states start at that steady state, and the controller starts as in any run.

    Args:
        scenario: A file, a bundled name, or a dict of the scenario's tables.
        plane: The names of the two states.
        window: The (lowest, highest) of either state. By default it reaches down to no voltage.
        count: The number of starts along each axis. With 0, nothing is simulated.
        out: The folder for the table and the picture. Without it, no file is written.
        set: Changes to the scenario, by dotted keys such as "controller.K_P".
        exporter: "auto", "builtin" or "openmodelica", for the plant's FMU.

    Returns:
        The DataFrame `starts`, the function `lyapunov` with its certified `level`, and `plot()`.

    Examples:
        >>> attraction = region("boost-load-step", ["i_L", "v_C"], count=0)
        >>> bool(attraction.lyapunov(i_L=0.0, v_C=300.0) < attraction.level)
        True
    """
    if count not in (0, *range(2, _MOST_STARTS + 1)):
        raise InputError(f"--count is {count}. Give 2 to {_MOST_STARTS}, or 0 to simulate nothing.")
    bench = _as_it_conducts(prepare(scenario, set, exporter), exporter)
    note_doubtful_models(bench)
    with about(bench.document.label):
        assessment = _stable_at_the_start(bench)
        where = _plane(bench, assessment, plane, window or {})
    folder = None if out is None else output_folder(out)
    certified, reason = _certified(bench, assessment, where)
    size, rows, paths = float(np.linalg.norm(np.ptp(where.ends, axis=1) * where.weights)), [], []
    starts = list(itertools.product(*(np.linspace(a, b, count).tolist() for a, b in where.ends)))
    for start in tqdm(starts, unit="start", leave=False, disable=None):
        named = dict(zip(where.names, start, strict=True))
        word, path = outcome(bench, assessment, named, size)
        value = float(certified.function(where.rows(named))[0]) if certified else np.nan
        is_inside = bool(certified and value <= certified.level)
        rows.append([*start, value, is_inside, word == CONVERGES, word])
        paths.append(where.thinned(path))
    table = pd.DataFrame(
        rows, columns=[*where.names, "lyapunov", "certified", "converges", "outcome"]
    )
    if wrong := int((table["certified"] & ~table["converges"]).sum()):
        logger.warning(
            "%d certified starts do not converge. The certificate is for the continuous loop, "
            "so shorten the step, and remove any delay or noise.",
            wrong,
        )
    title = bench.resolved["description"] or bench.document.name
    attraction = Region(title, where, certified, reason, table, paths)
    if folder:
        csv = table.rename(columns=sheet_text).to_csv(index=False, lineterminator="\n")
        write_bytes(folder / "region.csv", csv.encode())
        with replacing(folder / "region.png") as temporary:
            attraction.plot().savefig(temporary)
    return attraction


def _as_it_conducts(bench: Bench, exporter: str) -> Bench:
    """Return it under PWM if it has diodes, since far from the steady state they block."""
    if not (bench.laws and bench.has_model) or bench.drifts:
        raise InputError(
            f"{bench.document.label}: region needs a control law, and a model whose states all "
            "settle. Sweep plant.NAME_start instead."
        )
    if bench.modulator or not bench.diodes:
        return bench
    return prepare(bench.document, {"controller.modulation": "pwm"}, exporter)


def _stable_at_the_start(bench: Bench) -> Assessment:
    assessment = bench.assess(bench.visited[0])
    if not assessment.steady or assessment.is_unstable_when_sampled or assessment.beyond_the_model:
        raise RunError(f"no stable steady state attracts anything: {assessment.verdict.reason}.")
    if (probed := probed_file(bench)) and fails(probed):
        raise RunError(f"the region would not be {probed['file']}'s. {plant_answer(probed)}")
    return assessment


def _plane(
    bench: Bench, assessment: Assessment, names: Sequence[str], window: Mapping[str, Any]
) -> Plane:
    states, means = bench.plant.states, assessment.means or {}
    if isinstance(names, str) or len({*names}) != 2 or len(names) != 2:
        raise InputError(f"--plane needs two different states. {suggest('', states)}")
    for flag, given, known in (("--plane", names, states), ("--window", window, names)):
        if unknown := [name for name in given if name not in known]:
            raise InputError(f"{flag} {unknown[0]}: no such state. {suggest(unknown[0], known)}")
    z, mass = np.array([means[name] for name in states]), assessment.loop.model.mass
    places = list(map(list(states).index, names))
    weights = np.sqrt(mass.diagonal()[places])
    # Each axis reaches as far as the energy that is stored in the steady state would take it.
    reach = 0.95 * (np.sqrt(z @ mass @ z) or 1.0) / weights
    reach = np.where(
        [states[n] == "V" and z[k] for n, k in zip(names, places, strict=True)],
        0.95 * np.abs(z[places]),
        reach,
    )
    ends = z[places, None] + np.outer(reach, [-1, 1])
    for k, name in enumerate(names):
        if name in window:
            with about(f"--window {name}"):
                ends[k] = read_ends(window[name], partial(to_si, unit=states[name]))
    integrators = [named_after(u, "s") for u in bench.plant.controls]
    first = dict(
        zip([*states, *integrators], [*z.tolist(), *bench.start_control.tolist()], strict=True)
    )
    return Plane((names[0], names[1]), ends, weights, first, states)


def _certified(bench: Bench, assessment: Assessment, plane: Plane) -> tuple[LevelSet | None, str]:
    """Return the level set that covers most of the window, or else why there is none."""
    average, structures = assessment.averaged, bench.structures
    if not average:
        return None, "the exact averaged model does not describe this steady state"
    if reason := obstacle(average.loop):
        return None, reason
    if average.adapts or any(s.limiter or s.law.ramp or s.supervision for s in structures):
        return None, "the proofs cover no estimator, current limit, ramp or supervisor"
    if not average.certificate:
        return None, average.verdict.reason
    sets = Attraction(average.certificate, _allowed(bench, average)).level_sets()
    if not sets:
        return None, "no Lyapunov function was found that falls around the steady state"
    everywhere = plane.rows(plane.mesh(101))
    return max(sets, key=lambda each: (each.function(everywhere) <= each.level).sum()), ""


def _allowed(bench: Bench, average: Assessment) -> Allowed | None:
    """The averaged model holds while the diodes conduct, and while u is within its limits."""
    low, high = np.transpose(list(bench.plant.controls.values()))
    if not bench.modulator:  # then the plant takes any u, as the certificate supposes
        return None
    assert average.at
    values, u_bar, diodes = average.loop.flow.values, average.at.u, bench.diodes

    def allowed(z: Matrix, u: Matrix) -> Vector:
        margins = diodes.least_margins(values, u_bar, z).values() if diodes else ()
        return np.all([((low <= u) & (u <= high)).all(axis=1), *(m > 0 for m in margins)], axis=0)

    return allowed
