"""What the paper's gains tolerate of delay, noise, ADC resolution and switching."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import pbcfmi
from pbcfmi.results.tables import percent
from studies.common import run, table

# Each measured signal with the span of its sensor.
SPANS = {
    "boost-load-step": {"i_L": 200.0, "v_C": 600.0},
    "hvdc-power-flow": {"i_d": 8e3, "i_q": 8e3, "v_1": 1e6},
}


def study(out: Path) -> None:
    columns = [_column(scenario, spans) for scenario, spans in SPANS.items()]
    header = [f"{plant}: {what}" for plant in ("Boost", "HVDC") for what in ("error", "saturated")]
    table(["", *header], ([case, *columns[0][case], *columns[1][case]] for case in columns[0]))
    table(["", "Implicit", "Centred"], _both_forms())
    table(["Frequency", "Ripple of i_L", "Closed form", "Error"], map(_switched, (5, 10, 20, 40)))


def _column(scenario: str, spans: dict[str, float]) -> dict[str, list[str]]:
    cases: dict[str, dict[str, Any]] = {"ideal": {}}
    for delay, compensated in [
        (1, False),
        (16, False),
        (1, True),
        (2, True),
        (4, True),
        (16, True),
    ]:
        name = f"delay of {delay}, {'' if compensated else 'not '}compensated"
        cases[name] = {"controller.delay": delay, "controller.compensate_delay": compensated}
    for bits in (16, 12, 10, 8):
        cases[f"{bits}-bit ADC"] = {f"sensor.resolution.{n}": x / 2**bits for n, x in spans.items()}
    for share in (1e-4, 1e-3, 1e-2):
        name = f"noise, {100 * share:g} % of the span"
        cases[name] = {f"sensor.noise.{n}": x * share for n, x in spans.items()}

    fine, cells = {"log_interval": "50 us"}, {}
    wanted = pbcfmi.run(scenario, set=fine).reference[list(spans)]
    for name, changes in cases.items():
        result = run(scenario, fine | changes)
        errors = np.sqrt(((result.signals[list(spans)] - wanted) ** 2).mean()) / wanted.apply(
            np.ptp
        )
        saturated = result.merit.groupby("time")["time_in_saturation"].max().sum() / 3
        unstable = any(row["verdict"] == "unstable" for row in result.summary["intervals"])
        cells[name] = [
            f"{percent(errors.max())}{' (unstable)' * unstable}",
            f"{100 * saturated:.1f} %",
        ]
    return cells


def _both_forms() -> Iterator[list[str]]:
    boost, hvdc = SPANS
    noise = {
        name: {f"sensor.noise.{n}": x * 1e-3 for n, x in SPANS[name].items()} for name in SPANS
    }
    derivative = {"controller.K_D": 1e-6}
    cases: dict[str, tuple[str, dict[str, Any]]] = {
        "Boost, noise of 0.1 %": (boost, noise[boost]),
        "Boost, L believed 20 % high": (boost, {"controller.estimate.L": 1.2 * 1.12e-3}),
        "Boost with K_D = 1e-6": (boost, derivative),
        "The same, noise of 0.1 %": (boost, derivative | noise[boost]),
        "The same, L believed 20 % high": (
            boost,
            derivative | {"controller.estimate.L": 1.2 * 1.12e-3},
        ),
        "The same, L believed 30 % low": (
            boost,
            derivative | {"controller.estimate.L": 0.7 * 1.12e-3},
        ),
        "The same, delay of 1": (boost, derivative | {"controller.delay": 1}),
        "HVDC, noise of 0.1 %": (hvdc, noise[hvdc]),
        "HVDC, L believed 20 % high": (hvdc, {"controller.estimate.L": 1.2 * 78.2e-3}),
    }
    for name, (scenario, changes) in cases.items():
        changes = changes | {"log_interval": "50 us", "tolerance": 1e9}
        cells = []
        for sampling in ("implicit", "centred"):
            result = pbcfmi.run(scenario, set=changes | {"controller.sampling": sampling})
            cells.append(percent(result.comparison["rms_share"][list(SPANS[scenario])].max()))
        yield [name, *cells]


def _switched(kilohertz: int) -> list[str]:
    period = 1e-3 / kilohertz
    result = pbcfmi.run("boost-pwm", set={"step": period})
    last, p = result.signals.tail(6), result.summary["scenario"]["plant"]
    closed = (p["v_0"] - p["R"] * last["i_L"].mean()) * last["duty"].mean() * period / p["L"]
    ripples = [f"{x:.4g} A" for x in (np.ptp(last["i_L"]), closed)]
    error = result.comparison["rms_share"][["i_L", "v_C"]].max()
    return [f"{kilohertz} kHz", *ripples, f"{100 * error:.2g} %"]
