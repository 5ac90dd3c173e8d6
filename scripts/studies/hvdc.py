"""The paper's HVDC terminal."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import pbcfmi
from studies.common import Claim, before, draw, each, judge, run

SCENARIO, INTERVAL = "hvdc-power-flow", 0.25


def study(out: Path) -> None:
    fine = {"log_interval": "50 us"}
    pbc, pi = run(SCENARIO, fine), run(SCENARIO, fine | {"controller": {"type": "power_pi"}})
    for name, signals, detail in [
        ("powers", {"P": "W", "Q": "var"}, (0.995, 1.04)),
        ("voltages", {"v_1": "V", "V_2": "V"}, (0.995, 1.04)),
        ("modulation", {"u_d": "", "u_q": ""}, (1.4995, 1.504)),
    ]:
        draw(out / f"hvdc-{name}.png", {"mPID": pbc, "power PI": pi}, signals, [(0, 3), detail])
    judge(claims(pbc, pi))


def claims(pbc: pbcfmi.Result, pi: pbcfmi.Result) -> Iterator[Claim]:
    saturated = pbc.merit.groupby("time")["time_in_saturation"].max()[[0.75, 1.5, 2.25]]
    yield "The control saturates at each new power flow.", each(saturated, "s"), saturated.min() > 0
    slowest = pbc.merit["settling_time"].max(skipna=False)
    yield (
        "It still settles within a quarter of each interval.",
        f"{each([slowest], 's')} at most",
        slowest < INTERVAL / 4,
    )
    ends = _ends(pbc)
    error, disturbed = (ends["P"] / ends["P_ref"] - 1).abs(), ends["V_2"] != ends["V_2"].iloc[0]
    yield (
        "A disturbance of V_2 leaves an error in the power, of over 1 %.",
        f"{each([error[disturbed].min()], '%')} at least",
        error[disturbed].min() > 0.01,
    )
    predicted = max(row["delta_x"] for row in pbc.summary["intervals"])
    yield (
        "In the steady state, that error is below 10 %.",
        f"{100 * predicted:.3f} % by Δx; {100 * error.max():.2f} % when the interval ends",
        predicted < 0.1,
    )
    gap = (ends["v_1"] / ends["V_2"] - 1).abs().max()
    yield "v_1 follows V_2, to 1 %.", f"{each([gap], '%')} apart at most", gap < 0.01
    stray = ends["Q"][ends["Q_ref"] == 0].abs().max()
    yield "Q* = 0 is held whatever V_2 is, to 1 Mvar.", each([stray], "var"), stray < 1e6
    ends = _ends(pi)
    miss = np.hypot(ends["P"] - ends["P_ref"], ends["Q"] - ends["Q_ref"]).max()
    slowest = pi.merit["settling_time"].max(skipna=False)
    yield (
        "The power PI is as quick, and exact to 1 kVA.",
        f"{each([slowest], 's')} and {miss:.2g} VA at most",
        slowest < INTERVAL / 4 and miss < 1e3,
    )


def _ends(result: pbcfmi.Result) -> pd.DataFrame:
    return pd.DataFrame([before(result.signals, INTERVAL * k) for k in range(1, 13)])
