"""The paper's boost converter."""

import itertools
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.optimize import brentq

import pbcfmi
from pbcfmi.plants.library.dc_dc import Boost
from pbcfmi.plants.plant import defaults
from pbcfmi.results.panels import COLOURS
from pbcfmi.results.plot import label, style
from studies.common import QUICK, Claim, before, draw, each, falling, judge, run, time_within

SETPOINT, LOAD = "boost-setpoint", "boost-load-step"
SIGNALS = {"i_L": "A", "v_C": "V", "u": ""}
LEAKAGES, PROPORTIONAL = (0, 5e4, 5e5, 5e6), (1e-4, 1e-5, 1e-6, 1e-7)
NOMINAL = defaults({**Boost.parameters, **Boost.inputs})


def study(out: Path) -> None:
    judge(claim for part in (leakage, load_steps, droop, geometry) for claim in part(out))


def leakage(out: Path) -> Iterator[Claim]:
    runs = {f"$K_L$ = {K_L:g}": run(SETPOINT, K_L=K_L) for K_L in LEAKAGES}
    plain, *_, leaky = runs.values()

    pis = {
        bandwidth: run(SETPOINT, {"controller": {"type": "pi2d", "bandwidth": bandwidth}})
        for bandwidth in (50, 100, 200, 500, 1000)
    }
    gentle = min(pis, key=lambda bandwidth: _peak(pis[bandwidth]))
    drawn = runs | {f"PI²d, {gentle} Hz": pis[gentle]}
    draw(out / "boost-leakage.png", drawn, SIGNALS, [(0.9, 3), (0.99, 1.2)])

    long = run(SETPOINT, {"stop_time": 8}, K_L=0).signals.iloc[-1]
    miss = abs(long["v_C"] - long["v_C_ref"])
    yield "The mPID is stable: it comes within 1 mV.", f"{each([miss], 'V')} at 8 s", miss < 1e-3
    saturated = [result.merit["time_in_saturation"].sum() for result in (plain, leaky)]
    u = plain.signals["u"]
    yield (
        "The mPID saturates, and leakage avoids that.",
        f"{each(saturated, 's')} saturated; the mPID's u stays in [{u.min():.2f}, {u.max():.2f}]",
        saturated[0] > saturated[1] == 0,
    )
    gains = list(itertools.product(np.logspace(-7, -3, 5), np.logspace(-4, 0, 5), (0, 1e-9, 1e-7)))
    short = {"stop_time": 2, "log_interval": 1e-3}
    best = min(_reach(run(SETPOINT, short, K_P=P, K_I=I, K_D=D, K_L=0)) for P, I, D in gains)
    yield (
        "No K_P, K_I and K_D make the mPID quick.",
        f"the best of {len(gains)} sets takes {each([best], 's')}",
        best > QUICK,
    )
    times = [_reach(result) for result in runs.values()]
    yield "Leakage speeds up convergence.", f"{each(times, 's')} as K_L rises", falling(times)
    for which, bandwidth in [("tuned for the least peak", gentle), ("as tuned by default", 1000)]:
        pair = leaky, pis[bandwidth]
        times = list(map(_reach, pair))
        yield (
            f"The mPLID is quicker than a PI²d {which} ({bandwidth} Hz).",
            f"{each(times, 's')}, with peaks of {each(map(_peak, pair), 'A')}",
            times[0] < times[1],
        )


def load_steps(out: Path) -> Iterator[Claim]:
    plain = run(LOAD, K_L=0)
    _, heavy, light = plain.summary["intervals"]
    yield (
        "Without leakage, 40 A needs a control outside its limits.",
        f"ū = {heavy['equilibrium']['u']:.4g}; after 1 s, u = {before(plain.signals, 2)['u']:.3f}",
        not heavy["within_limits"],
    )
    deviation = light["delta_x"]
    yield "Without leakage, 14 A deviates by over 10 %.", each([deviation], "%"), deviation > 0.1

    runs = {f"$K_P$ = {K_P:g}": run(LOAD, K_P=K_P) for K_P in PROPORTIONAL}
    draw(out / "boost-load-steps.png", runs, SIGNALS | {"y": "W"}, [(0.9, 3), (0.99, 1.12)])
    rows = [row for result in runs.values() for row in result.summary["intervals"]]
    yield (
        "K_L = 5e6 meets the stability condition for each K_P.",
        f"the largest K_L_min is {max(row['K_L_min'] for row in rows):.0f}",
        all(row["verdict"].startswith("certified") for row in rows),
    )
    times = [result.merit["settling_time"].max(skipna=False) for result in runs.values()]
    yield "Each K_P converges quickly.", f"{each(times, 's')} as K_P falls", max(times) < QUICK
    needed = Boost().reference(NOMINAL | {"i_0": 40}, {"v_C": 380})[0]
    short = [1 - before(result.signals, 2)["i_L"] / needed for result in runs.values()]
    yield (
        "The current follows the load, to 10 %, for each K_P.",
        f"short by {each(short, '%')}",
        max(short) < 0.1,
    )
    sags = [380 - before(result.signals, 2)["v_C"] for result in runs.values()]
    yield "A smaller K_P holds the voltage tighter.", f"it sags by {each(sags, 'V')}", falling(sags)
    dips = [-result.merit["worst_deviation"][1] for result in runs.values()]
    swings = [max(0.0, round(dip / sag - 1, 4)) for dip, sag in zip(dips, sags, strict=True)]
    yield (
        "Too small a K_P oscillates, and dips past its new rest by over 100 % of the sag.",
        each(swings, "%"),
        swings[-1] > 1 > swings[0],
    )


def droop(out: Path) -> Iterator[Claim]:
    resistances, misses, found = (0.25, 0.5, 1.0), [], []
    for resistance in resistances:
        wanted = before(_pi2d(resistance).signals, 2)["v_C"]

        def miss(power: float, wanted: float = wanted) -> float:
            return before(run(LOAD, K_P=1e-6, K_L=10**power).signals, 2)["v_C"] - wanted

        found.append(brentq(miss, 4.7, 7, xtol=1e-4))
        misses.append(abs(miss(found[-1])))
    yield (
        "A leakage recovers the PI²d's droop, to 0.1 V at 40 A.",
        f"K_L = {each(10 ** np.array(found))} for {each(resistances, 'Ω')}, at K_P = 1e-6",
        max(misses) < 0.1,
    )

    runs, slopes = {}, []
    for K_P in (1e-6, 1e-5, 1e-4):
        runs[f"mPLID, $K_P$ = {K_P:g}"] = result = run(LOAD, K_P=K_P)
        change = before(result.signals, 2) - before(result.signals, 1)
        slopes.append(-change["v_C"] / change["i_L"])
        runs[f"PI²d, {slopes[-1]:.2g} Ω"] = _pi2d(slopes[-1])
    draw(out / "boost-droop.png", runs, {"v_C": "V", "i_L": "A"}, [(0.99, 1.12), (1.99, 2.25)])
    for k, load in [(1, 40), (2, 14)]:
        times = [result.merit["settling_time"][k] for result in runs.values()]
        yield (
            f"At the largest droop the mPLID settles before the PI²d: step to {load} A.",
            f"{each(times[::2], 's')} against {each(times[1::2], 's')}, at {each(slopes, 'Ω')}",
            times[-2] < times[-1],
        )


def geometry(out: Path) -> Iterator[Claim]:
    """The controller believes in 20 A, and the load draws 40 A."""
    ends, misses = [], []
    for v, (K_P, K_I) in itertools.product((800, 1000), [(1e-6, 1e-3), (1e-4, 1e-1)]):
        changes = {"setpoint.v_C": v, "event": [{"time": 0, "plant.i_0": 40}], "stop_time": 10}
        result = run(LOAD, changes | {"log_interval": 0.01}, K_P=K_P, K_I=K_I, K_L=0)
        last, row = result.signals.iloc[-1], result.summary["intervals"][0]
        ends.append([row["reference"]["i_L"], v, last["i_L"], last["v_C"]])
        misses.append(abs(last["v_C"] / (row["gamma"] * v) - 1))
    yield (
        "With P_net > 0 and ū in range, the mPID settles at γ z*, to 0.1 %, whatever its gains.",
        f"at most {max(misses):.0e} off, for 800 V and 1000 V under two sets of gains",
        max(misses) < 1e-3,
    )

    v = np.linspace(0, 1100, 1101)
    i = np.array([Boost().reference(NOMINAL, {"v_C": x})[0] for x in v])
    edge = 40 * v / NOMINAL["v_0"]
    figure = Figure((6.5, 4), dpi=120, layout="constrained")
    axes = figure.subplots()
    axes.fill_betweenx(v, edge, i[-1], color=COLOURS[2], alpha=0.13, lw=0, label="$P_{net} > 0$")
    for inside, colour, name in [(i > edge, 0, "γ > 0"), (i <= edge, 1, "γ ≤ 0")]:
        axes.plot(i[inside], v[inside], color=COLOURS[colour], label=f"references, {name}")
    i_star, v_star, i_end, v_end = np.transpose(ends)
    axes.plot([0 * i_star, i_star], [0 * v_star, v_star], ":", color="#777777", lw=0.7)
    axes.plot(i_star, v_star, "o", color=COLOURS[0], mfc="white", label="$z^*$")
    axes.plot(i_end, v_end, "o", color="#333333", label="where the co-simulation rests")
    axes.annotate(f"{v[i > edge][0]:.0f} V  ", (i[i > edge][0], v[i > edge][0]), ha="right", size=9)
    style(axes)
    axes.set(xlabel=label("i_L", "A"), ylabel=label("v_C", "V"), ylim=(0, v[-1]))
    axes.legend(frameon=False, fontsize=9, loc="lower right")
    figure.savefig(out / "boost-net-power.png")


def _pi2d(resistance: float) -> pbcfmi.Result:
    return run(LOAD, {"controller": {"type": "pi2d", "droop": resistance}})


def _peak(result: pbcfmi.Result) -> float:
    return result.merit["peak_current"].max()


def _reach(result: pbcfmi.Result) -> float:
    """The time to come within 2 % of the step from 380 V to 437 V."""
    log = result.signals
    return time_within(log, log["v_C"] - log["v_C_ref"], 0.02 * (437 - 380), 1, 2)
