"""The tests' circuits, and their means by ngspice and by a switched run."""

import re
import subprocess
from pathlib import Path

import numpy as np

import pbcfmi
from support import ROOT, tool, write

BUCK = ROOT / "tests/circuits/buck.cir"


def circuit(name):
    return ROOT / "tests/circuits" / name


def changed(name, *pairs):
    """Write a circuit with each first text replaced by the one after it."""
    text = circuit(name).read_text(encoding="utf-8")
    for old, new in zip(pairs[::2], pairs[1::2], strict=True):
        assert old in text
        text = text.replace(old, new)
    return write(name, text)


def by_ngspice(path, stop, period):
    """The mean of v(out) over the last ten periods."""
    commands = (
        f".options method=gear reltol=1e-4\n.tran {period / 200} {stop} {stop - 20 * period} uic\n"
        f".meas tran mean avg v(out) from={stop - 10 * period} to={stop}\n.end\n"
    )
    deck = write("ngspice/deck.cir", Path(path).read_text().removesuffix(".end\n") + commands)
    done = subprocess.run([tool("ngspice"), "-b", deck], capture_output=True, text=True)
    return float(re.search(r"mean\s*=\s*(\S+)", done.stdout)[1])


def mean_of(result, name, span):
    """The mean of a switched circuit's signal over the last `span` seconds."""
    times, integral = result.signals["time"], result.signals[f"{name}_integral"]
    return (integral.iloc[-1] - np.interp(times.iloc[-1] - span, times, integral)) / span


def switched(path, stop, period, **plant):
    result = pbcfmi.run({"stop_time": stop, "plant": {"circuit": str(path), **plant}})
    return mean_of(result, "v_out", 10 * period)


def regulated(path, v_out, plant=None, **controller):
    return {
        "stop_time": 2e-3,
        "plant": {"circuit": str(path), **(plant or {})},
        "setpoint": {"v_out": v_out},
        "controller": {"sampling": "centred", "delay": 1, "estimator": 2e3, **controller},
    }
