"""A controller from another tool beside the passivity-based one, and a loop as an SSP file."""

import sys
from pathlib import Path

import pbcfmi

theirs, exporter = Path(__file__).with_name("cascade.toml"), sys.argv[1] if sys.argv[1:] else "auto"
ours = {
    "stop_time": "150 ms",
    "plant": {"model": "boost"},
    "controller": {"sampling": "centred", "estimator": "50 Hz"},
    "event": [{"time": "20 ms", "plant": {"i_0": "40 A"}}],
}

margins = pbcfmi.response(theirs, out="results/cascade-response", exporter=exporter).margins
print(f"The measured phase margin is {margins['phase']:.1f}° at {margins['crossover']:.0f} Hz.")
print(
    pbcfmi.compare([theirs, ours], labels=["PI", "pbc"], out="results/cascade", exporter=exporter)
)

package = pbcfmi.export_ssp(ours, "results/loop.ssp", exporter=exporter)
print(f"The SSP file ends at {pbcfmi.run(package).signals['plant.v_C'].iloc[-1]:.2f} V.")
