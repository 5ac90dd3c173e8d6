"""How far the paper's boost may start from its steady state, under a constant-power load."""

import sys
from pathlib import Path

import pbcfmi

attraction = pbcfmi.region(
    Path(__file__).with_name("constant_power.toml"),
    plane=["i_L", "v_C"],
    count=11,
    out="results/region",
    exporter=sys.argv[1] if sys.argv[1:] else "auto",
)
print(attraction)
print(f"With no current and 278 V, V is {attraction.lyapunov(i_L=0, v_C=278):.1f} J.")
