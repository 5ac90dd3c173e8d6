"""Checking a built FMU against the Python model that was written apart from it."""

from pathlib import Path

import numpy as np
from scipy.linalg import expm

from pbcfmi.core.errors import RunError
from pbcfmi.core.timing import Array, Clock, Curve
from pbcfmi.cosim.archive import Archive
from pbcfmi.cosim.fmu import FmuSlave
from pbcfmi.cosim.simulation import simulate
from pbcfmi.cosim.system import Port, System
from pbcfmi.plants.model import per_mass
from pbcfmi.plants.names import start_name
from pbcfmi.plants.plant import Plant, defaults

_CLOCK = Clock(0.0, 0.02, 1e-4)
_TOLERANCE = 1e-5  # of each state's range


def check_open_loop(fmu: Path, plant: Plant) -> None:
    """Step every control, with every parameter and input off its default."""
    nominal = defaults({**plant.parameters, **plant.inputs})
    p = {name: value * (1.01 + 0.003 * k) for k, (name, value) in enumerate(nominal.items())}
    model, z = plant.matrices(p), plant.reference(nominal, defaults(plant.setpoints))
    u = plant.matrices(nominal).control(z) + 0.02

    system, blocks = System(), []
    starts = dict(zip(map(start_name, plant.states), z.tolist(), strict=True))
    system.add("plant", FmuSlave(Archive(fmu), p | starts))
    system.drive("plant", list(plant.controls), Curve.through([0.0], [u]))
    ports = [Port("plant", name) for name in (*plant.states, *plant.outputs)]
    simulate(system, _CLOCK, ports, lambda rows: blocks.append(rows.copy()))
    log: Array = np.concatenate(blocks)

    # With constant inputs the model is linear, so its solution is exact.
    rest, A = model.equilibrium(u), per_mass(model, model.F(u))
    states = np.array([rest + expm(A * t) @ (z - rest) for t in log[:, 0]]).T
    exact = np.array([*states, *plant.output_values(p, states).values()])
    errors = np.abs(log[:, 1:].T - exact).max(axis=1) / np.ptp(exact, axis=1)
    if not errors.max() <= _TOLERANCE:
        raise RunError(
            f"{fmu.name} differs from its Python model in open loop: {ports[errors.argmax()].name} "
            f"is off by {errors.max():.2%} of its range. Make the two models agree, or use the "
            "edited .mo file as plant.modelica."
        )
