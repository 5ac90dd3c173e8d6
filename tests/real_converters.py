"""Converters with the gains and the steps for which a prototype has given the right figures."""

from typing import NamedTuple

from support import ROOT

FOLDER = ROOT / "tests/converters"


class Converter(NamedTuple):
    plant: dict
    setpoint: dict
    step: float
    gains: tuple
    estimator: float
    line: dict
    load: dict
    duration: float

    def scenario(self, event=None, **controller):
        """With centred sampling and a sample of delay. The event comes at a tenth of the run."""
        law = dict(zip(("K_P", "K_I", "K_L"), self.gains, strict=True))
        law |= {"sampling": "centred", "delay": 1, "estimator": self.estimator}
        return {
            "stop_time": self.duration,
            "step": self.step,
            "plant": dict(self.plant),
            "setpoint": self.setpoint,
            "controller": law | controller,
            "event": [{"time": self.duration / 10, "plant": event}] if event else [],
        }

    def response(self, result):
        """The largest deviation of the set-point's signal, and when it last left 0.5 %."""
        ((name, wanted),), log = self.setpoint.items(), result.signals
        error = (log[name] - wanted).abs()
        outside = log["time"][error > 0.005 * wanted]
        return error.max(), outside.max() - self.duration / 10 if len(outside) else 0.0


def source(name, low, high):
    return {"modelica": str(FOLDER / f"{name}.mo"), "controls": {"u": [low, high]}}


_BOOST = {
    "model": "boost",
    "L": 47e-6,
    "C": 220e-6,
    "v_0": 12,
    "i_0": 2,
    "controls": {"u": [0, 0.9]},
}
BOOST = Converter(
    _BOOST, {"v_C": 24}, 1e-5, (1.25e-3, 1.23, 1.8e4), 2e3, {"v_0": 10}, {"i_0": 4}, 0.02
)
BUCK = Converter(
    {"model": "buck"},
    {"v_C": 12},
    2e-6,
    (7.81e-4, 3.34, 3.46e4),
    8e3,
    {"v_0": 40},
    {"i_0": 2.4},
    4e-3,
)
SEPIC = Converter(
    source("Sepic", 0, 0.9),
    {"v": 18},
    1e-5,
    (1.02e-3, 2.15, 2.47e4),
    2e3,
    {"v_0": 10},
    {"i_0": 0.9},
    0.05,
)
CUK = Converter(
    source("Cuk", 0.1, 0.9),
    {"v": 36},
    1e-5,
    (1.7e-4, 0.064, 1.52e5),
    600,
    {"v_0": 40},
    {"G": 0.15},
    0.3,
)
FILTERED = Converter(
    source("FilteredBuck", 0, 0.95),
    {"v": 12},
    2e-6,
    (8.54e-4, 8.02, 3.16e4),
    8e3,
    {"v_0": 40},
    {"i_0": 2.4},
    0.01,
)
LOSSY = Converter(
    source("LossyBoost", 0, 0.9), {"v": 24}, 1e-5, (8.3e-4, 0.79, 2.7e4), 2e3, {}, {"i_0": 4}, 0.02
)
FLYBACK = Converter(
    source("LossyFlyback", 0, 0.8),
    {"v": 12},
    5e-6,
    (3.6e-4, 0.46, 7.6e4),
    2e3,
    {},
    {"i_0": 1.5},
    0.01,
)
SOLAR = Converter(
    source("SolarBoost", 0, 0.9),
    {"v": 31},
    5e-6,
    (9.2e-4, 1.2, 2.4e4),
    2e3,
    {},
    {"I_ph": 4.5},
    0.01,
)
DAB = Converter(
    source("FilteredDab", -0.45, 0.45),
    {"v": 400},
    2e-6,
    (2.1e-3, 8.5, 1.3e4),
    2e3,
    {},
    {"G": 0.03},
    0.01,
)

TYPE_III = {
    "type": "linear",
    "delay": 1,
    "gain": 200,
    "zeros": ["1.3 kHz", "1.3 kHz"],
    "poles": [0, "36 kHz", "100 kHz"],
}
AUTO = {"sampling": "centred", "delay": 1, "estimator": "auto", "voltage_loop": "auto"}


def terminal_buck(controller, **tables):
    """A buck with ESR, whose load steps from 5 A to 10 A."""
    return {
        "stop_time": 4e-3,
        "step": 5e-6,
        "plant": source("TerminalBuck", 0.02, 0.9),
        "controller": controller,
        "setpoint": {"v": 12},
        "event": [{"time": 1e-3, "plant": {"load": 10}}],
    } | tables
