"""The passivity-based law against a type III and a cascaded PI, all tuned by one rule."""

import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

import pbcfmi
from studies.common import draw, each, table, time_within

BAND = 0.005
NOISE = 2e-4
"""RMS, as a share of the set-point and of three times the largest current, as in `tune`."""
TYPE_III, TUNED, AUTO, CASCADE = "Type III", "pbc, tuned", 'pbc, "auto"', "Cascaded PI"
LINEAR = "pbc, linear form"
_SEEDS = 3

Table = dict[str, Any]


@dataclass(frozen=True)
class Converter:
    plant: Table
    output: str
    voltage: float
    most_noise: float
    """The RMS in the duty cycle to which each tuning is held."""
    step: float
    interval: float
    """The time that each step is given to die away."""
    load: float
    type_iii: Table
    """A design by the textbook, from which the tuning starts."""
    cascade: Table

    @property
    def steps(self) -> dict[str, Table]:
        return {"load": {"i_0": self.load}, "line": {"v_0": self.plant["v_0"] * 5 / 6}}

    def scenario(self, law: Table, *changes: Table) -> Table:
        times = self.interval * (0.1 + np.arange(len(changes) + 1))
        return {
            "step": self.step,
            "stop_time": times[-1],
            "plant": self.plant,
            "controller": law | {"delay": 1},
            "setpoint": {self.output: self.voltage},
            "event": [{"time": t, "plant": own} for t, own in zip(times, changes, strict=False)],
        }

    def with_both_steps(self, law: Table) -> Table:
        """The load steps up and back, and then the line falls."""
        load, line = self.steps.values()
        return self.scenario(law, load, {"i_0": self.plant["i_0"]}, line)

    def laws(self) -> dict[str, Table]:
        """Return each law as it is before the tuning."""
        sensors = {"sensors": ["i_L", self.output]}
        auto = {"sampling": "centred", "estimator": "auto", "voltage_loop": "auto"} | sensors
        return {
            TYPE_III: {"type": "linear"} | self.type_iii,
            TUNED: auto,
            LINEAR: auto | {"form": "linear"},
            AUTO: auto,
            CASCADE: {"type": "pi2d"} | self.cascade | sensors,
        }

    def figures(self, result: pbcfmi.Result) -> tuple[float, float]:
        """Return the dip, and the time until the output stays within its band."""
        log, start = result.signals, result.summary["intervals"][-1]["time"]
        error = log[self.output] - self.voltage
        return error.abs().max(), time_within(log, error, BAND * self.voltage, start, np.inf)

    def noise(self, law: Table) -> float:
        intervals = pbcfmi.check(self.with_both_steps(law))["intervals"]
        current = max((row["equilibrium"] or {})["i_L"] for row in intervals)
        sizes = {self.output: NOISE * self.voltage, "i_L": NOISE * 3 * current}
        noise = {name: sizes[name] for name in law.get("sensors") or [self.output]}
        quiet = self.scenario(law) | {"stop_time": 5000 * self.step, "sensor": {"noise": noise}}
        return pbcfmi.run(quiet, compare=False).signals["u"].std()


_BUCK = {"model": "buck", "L": 15e-6, "C": 220e-6, "R": 0.01, "G": 0, "G_0": 0, "ESR": 0.02}
CONVERTERS = {
    "Buck with ESR": Converter(
        _BUCK | {"v_0": 48, "i_0": 5, "controls": {"u": [0.02, 0.9]}},
        *("v_out", 12, 0.002, 5e-6, 2e-3, 10),
        {"gain": 200, "zeros": [1.3e3, 1.3e3], "poles": [0, 36e3, 100e3]},
        {"K_Pv": 2, "K_Iv": 3e3, "K_Pi": 0.015, "K_Ii": 100},
    ),
    "Small boost": Converter(
        {"model": "boost", "L": 47e-6, "C": 220e-6, "v_0": 12, "i_0": 2},
        *("v_C", 24, 0.002, 10e-6, 10e-3, 4),
        {"gain": 10, "zeros": [400, 400], "poles": [0, 20e3, 50e3]},
        {"K_Pv": 1.5, "K_Iv": 900, "K_Pi": 0.04, "K_Ii": 120},
    ),
    "Paper's boost": Converter(
        {"model": "boost", "L": 1.12e-3, "C": 6.8e-3, "v_0": 278, "i_0": 20},
        *("v_C", 380, 0.01, 50e-6, 50e-3, 40),
        {"gain": 1, "zeros": [30, 30], "poles": [0, 2e3, 10e3]},
        {"K_Pv": 4, "K_Iv": 400, "K_Pi": 0.012, "K_Ii": 10},
    ),
}


def study(out: Path) -> None:
    stored = tomllib.loads(Path(__file__).with_suffix(".toml").read_text(encoding="utf-8"))
    rows = []
    for name, converter in CONVERTERS.items():
        runs = {}
        laws = {
            title: _designed(converter, start) if title == AUTO else start | stored[name][title]
            for title, start in converter.laws().items()
        }
        for title, law in laws.items():
            results = {
                kind: pbcfmi.run(converter.scenario(law, change), compare=False)
                for kind, change in converter.steps.items()
            }
            figures = (converter.figures(result) for result in results.values())
            cells = [f"{each([dip], 'V')}, {each([time], 's')}" for dip, time in figures]
            distance = least_distance(converter, law)
            rows.append([name, title, *cells, f"{distance:.2f}", f"{converter.noise(law):.2g}"])
            runs[title] = results["load"]
        if name == "Small boost":
            signals = {"v_C": "V", "i_L": "A", "u": ""}
            draw(out / "regulation.png", runs, signals, [(0.9e-3, 2.5e-3)])
    table(["Converter", "Controller", "Load step", "Line step", "Distance", "Noise in u"], rows)


def tuning(out: Path) -> None:
    """Search anew for what regulation.toml holds. The path of a search depends on rounding."""
    found = {
        name: {title: _tuned(own, start) for title, start in own.laws().items() if title != AUTO}
        for name, own in CONVERTERS.items()
    }
    (out / "regulation.toml").write_text(tomli_w.dumps(found), encoding="utf-8")


def least_distance(converter: Converter, law: Table) -> float:
    """Return the least |1 + loop gain| over the frequencies and the operating points."""
    tables, distances = converter.with_both_steps(law), []
    for event in tables["event"]:
        loop = pbcfmi.response(tables, time=event["time"]).table
        distances.append(
            np.abs(1 + loop["magnitude"] * np.exp(1j * np.radians(loop["phase"]))).min()
        )
    return min(distances)


def _designed(converter: Converter, law: Table) -> Table:
    result = pbcfmi.run(converter.with_both_steps(law), compare=False)
    return result.summary["scenario"]["controller"]


def _tuned(converter: Converter, law: Table) -> Table:
    """Each tuning goes on from the last, so that the start matters little."""
    for seed in range(_SEEDS):
        tuned = pbcfmi.tune(
            converter.with_both_steps(law), seed=seed, max_noise=converter.most_noise
        )
        law = tuned["scenario"]["controller"]
    names = ("K_", "estimator", "voltage_loop", "gain", "zeros", "poles")
    return {key: value for key, value in law.items() if key.startswith(names) and value}
