"""The paper's boost under a large step of its set-point, with several maps w at the same gains."""

import sys

import numpy as np

import pbcfmi


def gudermannian(x: np.ndarray) -> np.ndarray:
    """Any bounded function that rises will do. It is scaled to the limits of the control."""
    return np.arctan(np.sinh(x))


exporter = sys.argv[1] if sys.argv[1:] else "auto"
scenario = {
    "stop_time": "250 ms",
    "step": "20 us",
    "plant": {"model": "boost"},
    "controller": {"K_P": 1e-5, "K_I": 1e-3, "K_L": 5e6, "sampling": "centred"},
    "event": [{"time": "10 ms", "setpoint": {"v_C": "560 V"}}],
}
shapes = {name: name for name in ("tanh", "arctan", "sharp", "progressive")}
shapes["my own"] = gudermannian

runs = {
    name: pbcfmi.run(scenario, set={"controller.w": w}, exporter=exporter)
    for name, w in shapes.items()
}
for name, result in runs.items():
    print(f"{name}: {result.summary['intervals'][-1]['verdict']}")
print(pbcfmi.compare(runs, out="results/shapes"))
