"""How the terminals of a DC grid share a load that none of them is told of."""

from pathlib import Path

from pbcfmi.results.tables import percent
from studies.common import before, draw, each, run, table, time_within

SCENARIO, TERMINALS = "hvdc-three-terminal", ("north", "east", "west")
POWERS = [f"{name}.P" for name in TERMINALS]


def study(out: Path) -> None:
    cases = {
        "as bundled": {},
        "K_L at east × 10": {"east.K_L": 5e11},
        "K_L at east / 10": {"east.K_L": 5e9},
        "K_P at east × 4": {"east.K_P": 8e-10},
        "K_P at east / 4": {"east.K_P": 5e-11},
        "K_L everywhere / 10": {"K_L": 5e9},
    }
    rows = []
    for name, gains in cases.items():
        log = run(SCENARIO, {"stop_time": 5}, **gains).signals
        change = log.iloc[-1] - before(log, 2)
        shares = change[POWERS] / change[POWERS].sum()
        rows.append([name, *map(percent, shares), each([change["east.v"]], "V")])
    table(["Gains", *TERMINALS, "Voltage at east"], rows)

    step = {"event": [{"time": 0.1, "setpoint.north.v": "790 kV"}]}
    long = step | {"stop_time": 100, "log_interval": "2 ms"}
    runs = {f"$K_L$ = {K_L:g}": run(SCENARIO, long, K_L=K_L) for K_L in (5e10, 5e9, 5e8, 0)}
    rows = []
    for name, result in runs.items():
        log, pole = result.signals, result.summary["intervals"][-1]["slowest_pole"]
        time = time_within(log, log["north.v"] - 790e3, 0.02 * 15e3, 0.1, 100)
        rows.append([name.split()[-1], each([time], "s"), f"{pole:.3g}"])
    table(["K_L", "Within 2 % after", "Slowest pole (1/s)"], rows)
    draw(out / "grid-leakage.png", runs, {"north.v": "V"}, [(0, 1), (0, 100)])
