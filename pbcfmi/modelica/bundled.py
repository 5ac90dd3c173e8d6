"""The Modelica of the bundled plants, whose FMUs are checked against their Python models."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np
import scipy

from pbcfmi.core.arrays import Array
from pbcfmi.core.errors import RunError
from pbcfmi.core.timing import Clock, Curve
from pbcfmi.fmi.archive import Archive
from pbcfmi.fmi.fmu import FmuSlave
from pbcfmi.fmi.simulation import simulate
from pbcfmi.fmi.system import Port, System
from pbcfmi.modelica import choice
from pbcfmi.modelica.source import Source, library_source
from pbcfmi.plants import library
from pbcfmi.plants.model import per_mass
from pbcfmi.plants.plant import Plant, defaults, outputs_of, start_name

_CLOCK = Clock(0.0, 0.02, 1e-4)
_TOLERANCE = 1e-5  # of each state's range


def bundled_source(name: str) -> Source:
    return library_source(name, f"PBC.Plants.{library.twin(name)}")


def export_source(
    source: Source, exporter: str, fmi: int = 2, targets: Iterable[str] = ()
) -> choice.Built:
    """Build any source. A bundled plant is also checked against its Python model."""

    def verify(fmu: Path) -> None:

        check_open_loop(fmu, library.BUNDLED[source.name]())

    is_bundled = source.name in library.BUNDLED and source == bundled_source(source.name)
    return choice.export(source, exporter, fmi, targets, verify if is_bundled else None)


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
    states = np.array([rest + scipy.linalg.expm(A * t) @ (z - rest) for t in log[:, 0]]).T
    exact = np.array([*states, *outputs_of(plant, p, states, u).values()])
    errors = np.abs(log[:, 1:].T - exact).max(axis=1) / np.ptp(exact, axis=1)
    if not errors.max() <= _TOLERANCE:
        raise RunError(
            f"{fmu.name} differs from its Python model in open loop: {ports[errors.argmax()].name} "
            f"is off by {errors.max():.2%} of its range. Make the two models agree, or use the "
            "edited .mo file as plant.modelica."
        )
