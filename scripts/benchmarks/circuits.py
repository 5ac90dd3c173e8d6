"""One switched boost with a diode in three simulators. Each gives its time for a period."""

import re
import shutil
import subprocess
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np

import pbcfmi
from benchmarks.commands import Row
from pbcfmi.bench.designing import prepare
from pbcfmi.fmi.simulation import simulate
from pbcfmi.simulation.wiring import wire

Outcome = tuple[float, float]
"""The seconds for each period, and the mean output voltage at the end."""

PERIOD, V_OUT, REPEATS = 10e-6, 23.57, 3
NETLIST = """A boost at half duty
Vin in 0 12
RL in a 0.03
L1 a sw 47u IC=3.3
S1 sw 0 gate 0 switch
D1 sw out diode
C1 out 0 100u IC=23.6
Rload out 0 12
Vgate gate 0 PULSE(0 1 0 1n 1n 4.999u 10u)
.model switch SW(VT=0.5 RON=0.03 ROFF=1Meg)
.model diode D(IS=1n N=0.02 RS=0.015)
"""


def _scenario(path: Path, periods: int) -> dict[str, object]:
    controller = {"modulation": "pwm", "sampling": "centred", "delay": 1}
    tables = {"plant": {"circuit": str(path)}, "setpoint": {"v_c1": V_OUT}}
    return {"stop_time": periods * PERIOD, "controller": controller, **tables}


def ours(path: Path, periods: int = 200_000) -> Outcome:
    scenario = prepare(_scenario(path, periods), None, "builtin")
    system, ports = wire(scenario)
    blocks: list[np.ndarray] = []
    began = time.perf_counter()
    simulate(system, scenario.clock, list(ports.values()), lambda rows: blocks.append(rows.copy()))
    seconds = time.perf_counter() - began
    rows, column = np.concatenate(blocks)[[-301, -1]], 1 + list(ports).index("v_c1_integral")
    return seconds / periods, float(np.ptp(rows[:, column]) / np.ptp(rows[:, 0]))


def whole_run(path: Path, periods: int = 200_000) -> Outcome:
    began = time.perf_counter()
    result = pbcfmi.run(_scenario(path, periods), exporter="builtin", compare=False)
    return (time.perf_counter() - began) / periods, result.summary["merit"][-1]["final"]


def pulsim(engine: str, step: float | None, periods: int) -> Outcome:
    import pulsim

    circuit = pulsim.CircuitBuilder()
    circuit.add_voltage_source("Vin", "in", "gnd", 12.0)
    circuit.add_resistor("RL", "in", "a", 0.03)
    circuit.add_inductor("L1", "a", "sw", 47e-6)
    circuit.add_switch("S1", "sw", "gnd", 1 / 0.03, 1e-6)
    circuit.add_diode("D1", "sw", "out", 1 / 0.015, 1e-6, 0.01)
    circuit.add_capacitor("C1", "out", "gnd", 100e-6)
    circuit.add_resistor("Rload", "out", "gnd", 12.0)
    gate = pulsim.make_pwm_switch_fn(1 / PERIOD, 0.5, 0, 2)
    began = time.perf_counter()
    result = pulsim.simulate(circuit, periods * PERIOD, step, engine=engine, switch_fn=gate)
    seconds = time.perf_counter() - began
    times, v = np.asarray(result.times), np.asarray(result.v("out"))
    last = times > times[-1] - 100 * PERIOD
    return seconds / periods, float(np.trapezoid(v[last], times[last]) / np.ptp(times[last]))


def ngspice(path: Path, periods: int = 2000) -> Outcome:
    stop = periods * PERIOD
    commands = f".tran 0.2u {stop} uic\n.meas tran mean avg v(out) from={0.95 * stop} to={stop}\n"
    (deck := path.with_name("ngspice.cir")).write_text(f"{NETLIST}{commands}.end\n")
    began = time.perf_counter()
    text = subprocess.run(
        ["ngspice", "-b", deck], capture_output=True, text=True, check=True
    ).stdout
    return (time.perf_counter() - began) / periods, float(re.findall(r"mean\s*=\s*(\S+)", text)[0])


def switched_boost(folder: Path) -> Iterator[Row]:
    (path := folder / "boost.cir").write_text(NETLIST)
    cases: dict[str, Callable[[], Outcome]] = {
        "pbcfmi": partial(ours, path),
        "all of pbcfmi.run()": partial(whole_run, path),
        "Pulsim, event-driven": partial(pulsim, "dsed", None, 5000),
        "Pulsim, variable step": partial(pulsim, "trbdf2", None, 5000),
        "Pulsim, 10 fixed steps in a period": partial(pulsim, "pwl", PERIOD / 10, 20_000),
        "ngspice": partial(ngspice, path),
    }
    best: dict[str, float] = {}
    for _ in range(REPEATS):
        for name, case in cases.items():
            seconds, voltage = case()
            if abs(voltage / V_OUT - 1) > 5e-3:
                raise SystemExit(f"{name} ends at {voltage:.4f} V, and not at {V_OUT} V")
            best[name] = min(seconds, best.get(name, seconds))
    own = best.pop("pbcfmi")
    yield "µs for a period of a switched circuit, with the controller", own * 1e6
    yield "the same, for all of `pbcfmi.run()`", best.pop("all of pbcfmi.run()") * 1e6
    for name, seconds in best.items():
        yield f"its speed over {name}", seconds / own


def _ngspice_to_settle(netlist: Path, load: float, point: dict[str, float]) -> float:
    """Return its time for the shortest run from rest that ends within 0.1 % of the steady state."""
    plant = {"circuit": str(netlist), "Rload": load, "u": point["u"]}
    log = pbcfmi.run({"stop_time": 0.3, "step": PERIOD, "plant": plant}).signals
    means = np.diff(log["v_out_integral"]) / PERIOD
    stop = PERIOD * (np.flatnonzero(np.abs(means / point["v_out"] - 1) > 9e-4)[-1] + 2)
    text = netlist.read_text().replace("5.17u", repr(point["u"] * PERIOD - 1e-9))
    text = text.replace("Rload out 0 4", f"Rload out 0 {load}").replace("D1 0", "A1 0")
    text = text.replace("D(Vfwd", "sidiode(Roff=100Meg Vrev=1k Vfwd").removesuffix(".end\n")
    commands = f".tran 0.2u {stop} uic\n.meas tran mean avg v(out) from={stop - PERIOD} to={stop}\n"
    (deck := netlist.with_name("settling.cir")).write_text(f"{text}{commands}.end\n")
    began = time.perf_counter()
    done = subprocess.run(["ngspice", "-b", deck], capture_output=True, text=True, check=True)
    seconds, mean = time.perf_counter() - began, re.findall(r"mean\s*=\s*(\S+)", done.stdout)[0]
    if abs(float(mean) / point["v_out"] - 1) > 1.5e-3:
        raise SystemExit(f"ngspice ends at {mean} V, and not at {point['v_out']} V")
    return seconds


def steady_state(folder: Path) -> Iterator[Row]:
    """The example's buck under a PID, with its FMU built and open."""
    netlist = Path(shutil.copy(Path(__file__).parents[2] / "examples/modulators/buck.cir", folder))
    controller = {"type": "linear", "num_z": [0.98848, -1.8626, 0.87725], "den_z": [1, -1.2, 0.2]}
    tables = {"stop_time": 1e-3, "plant": {"circuit": str(netlist)}, "setpoint": {"v_out": 12}}
    tables |= {"controller": controller | {"delay": 1}, "modulator": {"edge": "trailing"}}
    bench = prepare(tables, None, "builtin")
    for name, load in (("full", 4.0), ("10 %", 40.0), ("1 %", 400.0)):
        point, times = bench.visited[0].moved({"Rload": load}), []
        for _ in range(10):
            began = time.perf_counter()
            assessment = bench.assess_anew(point, bench.laws)
            assert assessment.margins and assessment.means
            times.append(time.perf_counter() - began)
        theirs = min(_ngspice_to_settle(netlist, load, assessment.means) for _ in range(REPEATS))
        yield (
            f"% of ngspice's time for a steady state with margins, {name} load",
            100 * min(times) / theirs,
        )
