"""How far the paper's boost may start from its steady state, under a constant-power load."""

import sys

import pbcfmi

scenario = {
    "description": "Boost converter with a constant-power load of 3 kW",
    "stop_time": "100 ms",
    "plant": {"model": "boost", "P_0": "3 kW"},
    "controller": {"K_P": 1e-5, "K_I": 1e-3, "K_L": 5e6, "sampling": "centred"},
}
found = pbcfmi.region(
    scenario,
    plane=["i_L", "v_C"],
    count=11,
    out="results/region",
    exporter=sys.argv[1] if sys.argv[1:] else "auto",
)
print(found)
print(f"With no current and 278 V, V is {found.lyapunov(i_L=0, v_C=278):.1f} J.")
