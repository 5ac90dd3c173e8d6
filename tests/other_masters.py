"""Runs an SSP file in another tool and saves a plant output over time.

It is a program, so that each tool's native libraries get a process of their own:
other_masters.py TOOL FILE.ssp STOP STEP OUT.npy NAME…
Unless WITH_PBCFMI is set, neither pbcfmi nor PythonFMU can be imported in it.
"""

import os
import sys

import numpy as np

EVERY = 10


def in_fmpy(path, stop, step, names):
    from fmpy.ssp.simulation import simulate_ssp

    rows = simulate_ssp(path, stop_time=stop, step_size=step)
    # FMPy stamps a row with the time at which its step began.
    return np.column_stack([rows["time"] + step, *(rows[f"plant.{name}"] for name in names)])


def in_ecos(path, stop, step, names):
    from ecospy import EcosSimulation

    with EcosSimulation(step, ssp_path=path) as simulation:
        simulation.init(parameter_set="initialValues")
        return [
            [simulation.step(EVERY), *(simulation.get_real(f"plant::{name}") for name in names)]
            for _ in range(round(stop / step / EVERY))
        ]


def in_libcosim(path, stop, step, names):
    from libcosimpy.CosimExecution import CosimExecution
    from libcosimpy.CosimObserver import CosimObserver

    execution = CosimExecution.from_ssp_file(path, round(step * 1e9))
    execution.add_observer(observer := CosimObserver.create_last_value())
    plant = execution.slave_index_from_instance_name("plant")
    known = {v.name.decode(): v.reference for v in execution.slave_variables(plant)}
    rows = []
    for k in range(round(stop / step / EVERY)):
        assert execution.step(EVERY)
        values = observer.last_real_values(plant, [known[name] for name in names])
        rows.append([(k + 1) * EVERY * step, *values])
    return rows


if __name__ == "__main__":
    if not os.environ.get("WITH_PBCFMI"):
        sys.modules.update(pbcfmi=None, pythonfmu=None)
    tool, path, stop, step, out, *names = sys.argv[1:]
    np.save(out, globals()[f"in_{tool}"](path, float(stop), float(step), names))
