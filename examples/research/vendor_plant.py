"""Two controllers on a third party's FMU: one from an approximate model, and one from none."""

import sys
from pathlib import Path

import pbcfmi

here, exporter = Path(__file__).parent, sys.argv[1] if sys.argv[1:] else "auto"
sys.path.append(str(here))  # for vendor_model.py
(fmu,) = pbcfmi.build(here / "Vendor.mo", exporter=exporter)  # only this file is used below

common = {
    "stop_time": "200 ms",
    "step": "20 us",
    "setpoint": {"Vout": "48 V"},
    "event": [{"time": "50 ms", "plant": {"Iload": "6 A"}}],
    "spec": {"error": {"Vout": "50 mV"}, "phase_margin": 40},
}
designs = {
    "pbc, from an approximate model": common
    | {
        "plant": {"fmu": fmu, "model": "vendor_model:Boost", "match": "approximate"},
        "controller": {"sampling": "centred", "estimator": "100 Hz"},
    },
    "linear, from the FMU alone": common
    | {
        "plant": {"fmu": fmu, "controls": {"duty": [0, 0.9]}},
        "controller": {"type": "linear"},
    },
}
for name, scenario in designs.items():
    print(f"{name}: linearised by {pbcfmi.check(scenario)['intervals'][0]['linearised_by']}")
print(pbcfmi.compare(designs, out="results/vendor"))
