"""The paper's law, the estimator and a cascaded PI, under the same delay, noise and limit."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import pbcfmi
from pbcfmi.scenario.intervals import assess
from pbcfmi.scenario.loading import read_scenario
from studies.common import draw, each, table, time_within

PHASE_MARGIN, BAND = 45.0, 0.005
NOISE = 2e-4
"""RMS, as a share of the current limit and of the set-point."""
LAWS = ("Paper's law", "Estimator", "PI")


@dataclass(frozen=True)
class Converter:
    plant: dict[str, Any]
    v_C: float
    step: float
    limit: float
    steps: dict[str, dict[str, float]]

    @property
    def period(self) -> float:
        return 2 * math.pi * math.sqrt(self.plant["L"] * self.plant["C"])

    def scenario(self, law: dict[str, Any], change: dict[str, float]) -> dict[str, Any]:
        return {
            "step": self.step,
            "stop_time": self.step * round(20 * self.period / self.step),
            "plant": self.plant,
            "controller": law | {"delay": 1, "limit": {"i_L": self.limit}},
            "setpoint": {"v_C": self.v_C},
            "sensor": {"noise": {"i_L": NOISE * self.limit, "v_C": NOISE * self.v_C}},
            "event": [{"time": self.step * round(self.period / self.step), "plant": change}],
        }


CONVERTERS = {
    "Paper's boost": Converter(
        {"model": "boost", "L": 1.12e-3, "C": 6.8e-3, "v_0": 278, "i_0": 20},
        *(380, 50e-6, 200),
        {"line": {"v_0": 250}, "load": {"i_0": 40}, "power": {"P_0": 15e3}},
    ),
    "Small boost": Converter(
        {"model": "boost", "L": 47e-6, "C": 220e-6, "v_0": 12, "i_0": 2},
        *(24, 10e-6, 15),
        {"line": {"v_0": 10}, "load": {"i_0": 4}, "power": {"P_0": 48}},
    ),
    "Buck": Converter(
        {"model": "buck", "L": 22e-6, "C": 100e-6, "v_0": 48, "G_0": 0.4},
        *(12, 2e-6, 12),
        {"line": {"v_0": 40}, "load": {"i_0": 2.4}, "power": {"P_0": 30}},
    ),
}


def study(out: Path) -> None:
    settings, rows = [], []
    for name, converter in CONVERTERS.items():
        laws = {
            LAWS[0]: {"sampling": "centred"},
            LAWS[1]: _quickest(converter, {"sampling": "centred"}, "estimator"),
            LAWS[2]: _quickest(converter, {"type": "pi2d"}, "bandwidth"),
        }
        for kind, change in converter.steps.items():
            runs = {key: _run(converter, law, change) for key, law in laws.items()}
            dips, times = zip(*(_figures(converter, run) for run in runs.values()), strict=True)
            ratios = [f"{own / pi:.2f}" if pi else "-" for _, own, pi in (dips, times)]
            rows.append([name, kind, each(dips, "V"), each(times, "s"), *ratios])
            if (name, kind) == ("Small boost", "load"):
                signals, window = {"v_C": "V", "i_L": "A", "u": ""}, (0, 8 * converter.period)
                draw(out / "regulation.png", runs, signals, [window])
        ripples = [f"{run.signals['u'].tail(500).std():.2g}" for run in runs.values()]
        bandwidths = [
            each([laws[LAWS[1]]["estimator"]], "Hz"),
            each([laws["PI"]["bandwidth"]], "Hz"),
        ]
        settings.append([name, *bandwidths, ", ".join(ripples)])
    table(["Converter", "Step", "Dip", "Recovery", "Dip / PI's", "Recovery / PI's"], rows)
    table(["Converter", "Estimator", "PI's current loop", "Noise in u, RMS"], settings)


def _quickest(converter: Converter, law: dict[str, Any], key: str) -> dict[str, Any]:
    """With the bandwidth that recovers soonest over the three steps, and keeps its margin."""

    def cost(own: dict[str, Any]) -> float:
        for change in converter.steps.values():
            for _, found in assess(read_scenario(converter.scenario(own, change))):
                if not found.margins or (found.margins["phase"] or 180) < PHASE_MARGIN:
                    return math.inf
        runs = (_run(converter, own, change) for change in converter.steps.values())
        return sum(_figures(converter, run)[1] for run in runs)

    best, least = law, math.inf
    for hertz in 0.16 / converter.step * 2 ** -np.arange(0, 6, 0.5):
        own = law | {key: float(f"{hertz:.2g}")}
        if (found := cost(own)) < least:
            best, least = own, found
        elif found > 1.5 * least:
            break
    return best


def _run(converter: Converter, law: dict[str, Any], change: dict[str, float]) -> pbcfmi.Result:
    return pbcfmi.run(converter.scenario(law, change), compare=False)


def _figures(converter: Converter, result: pbcfmi.Result) -> tuple[float, float]:
    """The worst deviation, and the time until v_C stays within its band."""
    log, start = result.signals, result.summary["intervals"][-1]["time"]
    error = log["v_C"] - converter.v_C
    return error.abs().max(), time_within(log, error, BAND * converter.v_C, start, math.inf)
