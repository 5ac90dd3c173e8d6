"""When a run's controller was stopped or limited, and when a set-point was out of reach."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pbcfmi.control.blocks.supervisor import STATUSES
from pbcfmi.control.diagram import LIMITING, UNREACHABLE, Diagram
from pbcfmi.core.timing import Array
from pbcfmi.results.layout import controllers_column, duty_name
from pbcfmi.results.verdict import STOPS
from pbcfmi.scenario.scenario import Scenario
from pbcfmi.simulation.diodes import has_diodes

ALLOWANCE = 1.02
_GAP_STEPS = 20  # noise makes a flag flicker, and that is one episode
_MOST = 1000


class Episodes:
    """Takes blocks with a row for every step, in the columns `names`."""

    def __init__(self, scenario: Scenario, names: Sequence[str]) -> None:
        self._scenario, self._names = scenario, names
        self._found: dict[tuple[str, str], list[dict[str, Any]]] = {}
        self._diagrams = scenario.setup.diagrams if scenario.setup else []
        self._diagrams = [
            d for d in self._diagrams if d.moves_reference or d.law.limit or d.supervision
        ]

    def add(self, rows: Array) -> None:
        if not self._diagrams:
            return
        scenario = self._scenario
        assert scenario.setup
        if scenario.pwm:
            rows = rows[scenario.clock.is_sample(rows[:, 0])]
        columns = dict(zip(self._names, rows.T, strict=True))
        for diagram in self._diagrams:
            first = diagram.first
            if diagram.supervision:
                self._note_the_supervisor(diagram, columns)
            for kind in (LIMITING, UNREACHABLE):
                flag = controllers_column(first.station.prefix + kind, scenario.plant_signals)
                if flag in columns:
                    self._note(kind, first.station.name, columns["time"][columns[flag] > 0])
            names = [duty_name(u, first.controls) if scenario.pwm else u for u in first.controls]
            u = np.column_stack([columns[name] for name in names])
            saturated = np.count_nonzero((u <= first.low) | (u >= first.high), axis=1)
            limits = scenario.setup.current_limits[first.station.states]
            # Under shifted carriers a sample is off the mean by its share of the ripple.
            ripples = np.abs(scenario.start_ripple)[first.station.states]
            for name, limit, ripple in zip(first.states, limits, ripples, strict=True):
                over = np.abs(columns[name]) > ALLOWANCE * limit + 1.5 * ripple
                sizes = np.abs(columns[name][over])
                self._note("exceeded", name, columns["time"][over], sizes, saturated[over])

    def _note_the_supervisor(self, diagram: Diagram, columns: dict[str, Array]) -> None:
        station, times, code = diagram.first.station, columns["time"], list(STATUSES).index

        def column(name: str) -> Array:
            own = controllers_column(diagram.flag_name(name), self._scenario.plant_signals)
            return columns.get(own, 0 * times)

        status, bad_sensor = column("status"), column("bad_sensor")
        kinds = {"DISABLED": "disabled", "LOCKED_OUT": "locked out"}
        kinds |= {"BAD_MEASUREMENT": "bad reading", "NOT_CONVERGED": "no control"}
        for name, kind in kinds.items():
            self._note(kind, station.name, times[status == code(name)])
        has_tripped = status == code("TRIPPED")
        self._note("tripped", station.name, times[has_tripped & (bad_sensor == 0)])
        for number, name in enumerate(diagram.readings, 1):
            self._note("tripped by a sensor", name, times[has_tripped & (bad_sensor == number)])
            self._note("stuck", name, times[column("stuck_sensor") == number])

        plant = "diodes" if has_diodes(diagram) else "safe output"
        for (kind, signal), own in self._found.items():
            if kind in STOPS and signal in (station.name, *diagram.readings):
                own[:] = [episode | {"plant": plant} for episode in own]

    def found(self) -> list[dict[str, Any]]:
        return sorted((e for own in self._found.values() for e in own), key=lambda e: e["from"])

    def _note(self, kind: str, signal: str, times: Array, *details: Array) -> None:
        if not len(times):
            return
        own, gap = (
            self._found.setdefault((kind, signal), []),
            _GAP_STEPS * self._scenario.clock.step,
        )
        for rows in np.split(np.arange(len(times)), 1 + np.flatnonzero(np.diff(times) > gap)):
            if not own or (times[rows[0]] - own[-1]["to"] > gap and len(own) < _MOST):
                own.append({"kind": kind, "signal": signal, "from": float(times[rows[0]])})
            episode = own[-1]
            episode["to"] = float(times[rows[-1]])
            if details:
                sizes, saturated = (detail[rows] for detail in details)
                episode["peak"] = max(episode.get("peak", 0.0), float(sizes.max()))
                episode["saturated"] = episode.get("saturated", False) or bool(saturated.any())
