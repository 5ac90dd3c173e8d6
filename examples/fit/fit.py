"""Fit a buck's L, C and ESR to a capture of its load step, and overlay the result.

    python fit.py [CAPTURE.csv]

The capture has the columns time, v_out and i_L in SI, with the step at the scenario's time.
Without one, a capture is simulated from other values and noise.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.optimize import least_squares

import pbcfmi

SCENARIO = Path(__file__).with_name("buck.toml")
DATASHEET = {"L": 15e-6, "C": 220e-6, "ESR": 0.02}
NOISE = {"v_out": 0.003, "i_L": 0.05}
"""RMS, in V and in A. It weighs the two signals against each other."""


def simulate(values: dict[str, float]) -> pbcfmi.Result:
    changes = {f"plant.{name}": value for name, value in values.items()}
    return pbcfmi.run(SCENARIO, set=changes, compare=False)


def simulated_capture() -> Path:
    log = simulate({"L": 13e-6, "C": 180e-6, "ESR": 0.031}).signals[["time", *NOISE]].copy()
    log[list(NOISE)] += np.random.default_rng(0).normal(0, list(NOISE.values()), (len(log), 2))
    log.to_csv(path := Path("simulated-capture.csv"), index=False)
    return path


def fit(capture: pd.DataFrame) -> tuple[dict[str, float], np.ndarray]:
    """Return the values, and the standard error of each as a fraction of it."""

    def values(x: np.ndarray) -> dict[str, float]:
        # In logarithms, all values stay positive and are of one size.
        return dict(zip(DATASHEET, np.exp(x) * list(DATASHEET.values()), strict=True))

    def residuals(x: np.ndarray) -> np.ndarray:
        log = simulate(values(x)).signals
        model = {name: np.interp(capture["time"], log["time"], log[name]) for name in NOISE}
        return np.concatenate([(model[name] - capture[name]) / NOISE[name] for name in NOISE])

    found = least_squares(residuals, np.zeros(len(DATASHEET)))
    covariance = np.linalg.inv(found.jac.T @ found.jac) * np.mean(found.fun**2)
    return values(found.x), np.sqrt(covariance.diagonal())


if __name__ == "__main__":
    path = Path(sys.argv[1]) if sys.argv[1:] else simulated_capture()
    fitted, errors = fit(pd.read_csv(path))
    for (name, value), error in zip(fitted.items(), errors, strict=True):
        print(f"{name} = {value:.3g} ± {100 * error:.1f} %")
    items = {"capture": path, "datasheet": simulate(DATASHEET), "fitted": simulate(fitted)}
    print(pbcfmi.compare(items, out="results/fit"))
