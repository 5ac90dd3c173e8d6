"""When a run's controller was stopped or limited, and when a set-point was out of reach."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pbcfmi.bench.bench import Bench
from pbcfmi.control.blocks.supervisor import STATUSES
from pbcfmi.control.structure import LIMITING, UNREACHABLE, Structure
from pbcfmi.core.arrays import Array
from pbcfmi.results.layout import SAMPLE, control_column, controllers_column
from pbcfmi.results.verdict import SLIP, STOPS
from pbcfmi.simulation.diodes import has_diodes

ALLOWANCE = 1.02
_GAP_STEPS = 20  # noise makes a flag flicker, and that is one episode
_MOST = 1000
_OPPOSITE = 0.9 * np.pi  # a PLL that gets this far from the grid slips a pole


class Episodes:
    """Takes blocks with a row for every step, in the columns `names`."""

    def __init__(self, bench: Bench, names: Sequence[str]) -> None:
        self._bench, self._names = bench, names
        self._episodes: dict[tuple[str, str], list[dict[str, Any]]] = {}
        self._structures = [
            d
            for d in bench.structures
            if d.moves_reference or d.law.limit or d.supervision or d.pll
        ]

    def add(self, rows: Array) -> None:
        if not self._structures:
            return
        bench = self._bench
        if bench.modulator:
            rows = rows[rows[:, self._names.index(SAMPLE)] > 0]
        columns = dict(zip(self._names, rows.T, strict=True))
        for structure in self._structures:
            first = structure.first
            if structure.supervision:
                self._note_the_supervisor(structure, columns)
            if structure.pll:
                theta = columns[
                    controllers_column(structure.flag_name("theta"), bench.plant_signals)
                ]
                self._note(SLIP, first.converter.name, columns["time"][np.abs(theta) > _OPPOSITE])
            for kind in (LIMITING, UNREACHABLE):
                flag = controllers_column(first.converter.prefix + kind, bench.plant_signals)
                if flag in columns:
                    self._note(kind, first.converter.name, columns["time"][columns[flag] > 0])
            switched = columns if bench.modulator else ()
            names = [control_column(u, first.controls, switched) for u in first.controls]
            u = np.column_stack([columns[name] for name in names])
            saturated = np.count_nonzero((u <= first.low) | (u >= first.high), axis=1)
            # Under shifted carriers a sample is off the mean by its fraction of the ripple.
            ripples = np.abs(bench.start_ripple)[first.converter.states]
            for name, limit, ripple in zip(first.states, structure.limits, ripples, strict=True):
                over = np.abs(columns[name]) > ALLOWANCE * limit + 1.5 * ripple
                sizes = np.abs(columns[name][over])
                self._note("exceeded", name, columns["time"][over], sizes, saturated[over])

    def _note_the_supervisor(self, structure: Structure, columns: dict[str, Array]) -> None:
        converter, times, code = structure.first.converter, columns["time"], list(STATUSES).index

        def column(name: str) -> Array:
            logged = controllers_column(structure.flag_name(name), self._bench.plant_signals)
            return columns.get(logged, 0 * times)

        status, bad_sensor = column("status"), column("bad_sensor")
        kinds = {"DISABLED": "disabled", "LOCKED_OUT": "locked out"}
        kinds |= {"BAD_MEASUREMENT": "bad reading", "NOT_CONVERGED": "no control"}
        for name, kind in kinds.items():
            self._note(kind, converter.name, times[status == code(name)])
        has_tripped = status == code("TRIPPED")
        self._note("tripped", converter.name, times[has_tripped & (bad_sensor == 0)])
        for number, name in enumerate(structure.measurements, 1):
            self._note("tripped by a sensor", name, times[has_tripped & (bad_sensor == number)])
            self._note("stuck", name, times[column("stuck_sensor") == number])

        plant = "diodes" if has_diodes(structure) or self._bench.opens_its_gates else "safe output"
        for (kind, signal), episodes in self._episodes.items():
            if kind in STOPS and signal in (converter.name, *structure.measurements):
                episodes[:] = [episode | {"plant": plant} for episode in episodes]

    def in_order(self) -> list[dict[str, Any]]:
        return sorted(
            (e for episodes in self._episodes.values() for e in episodes), key=lambda e: e["from"]
        )

    def _note(self, kind: str, signal: str, times: Array, *details: Array) -> None:
        if not len(times):
            return
        episodes = self._episodes.setdefault((kind, signal), [])
        gap = _GAP_STEPS * self._bench.clock.step
        for rows in np.split(np.arange(len(times)), 1 + np.flatnonzero(np.diff(times) > gap)):
            if not episodes or (
                times[rows[0]] - episodes[-1]["to"] > gap and len(episodes) < _MOST
            ):
                episodes.append({"kind": kind, "signal": signal, "from": float(times[rows[0]])})
            episode = episodes[-1]
            episode["to"] = float(times[rows[-1]])
            if details:
                sizes, saturated = (detail[rows] for detail in details)
                episode["peak"] = max(episode.get("peak", 0.0), float(sizes.max()))
                episode["saturated"] = episode.get("saturated", False) or bool(saturated.any())
