"""Modelica/FMI co-simulation for passivity-based control of power converters.

The names in `__all__` are the whole public interface. They are imported on first use, so
that `pbcfmi --help` starts at once.
"""

import importlib
from typing import TYPE_CHECKING, Any

from pbcfmi.core.errors import InputError, RunError

if TYPE_CHECKING:
    from pbcfmi.control.own_law import Law
    from pbcfmi.control.signals import Signals
    from pbcfmi.cosim.master import Master
    from pbcfmi.export.c.export import export_c
    from pbcfmi.export.native.export import export_fmu
    from pbcfmi.export.ssp.export import export_ssp
    from pbcfmi.export.stepped import controller
    from pbcfmi.plants.plant import Plant
    from pbcfmi.plants.port_hamiltonian import PortHamiltonian
    from pbcfmi.results.result import Result, load
    from pbcfmi.simulation.run import run
    from pbcfmi.workflows.build import build
    from pbcfmi.workflows.check import check
    from pbcfmi.workflows.compare.compare import compare
    from pbcfmi.workflows.response.linear import linearise
    from pbcfmi.workflows.response.response import response
    from pbcfmi.workflows.sweep.sweep import sweep
    from pbcfmi.workflows.tune.tune import tune

__version__ = "0.1.0"
__all__ = [
    "InputError",
    "Law",
    "Master",
    "Plant",
    "PortHamiltonian",
    "Result",
    "RunError",
    "Signals",
    "build",
    "check",
    "compare",
    "controller",
    "export_c",
    "export_fmu",
    "export_ssp",
    "linearise",
    "load",
    "response",
    "run",
    "sweep",
    "tune",
]

_HOMES = {
    "Master": "cosim.master",
    "Law": "control.own_law",
    "Plant": "plants.plant",
    "PortHamiltonian": "plants.port_hamiltonian",
    "Result": "results.result",
    "Signals": "control.signals",
    "build": "workflows.build",
    "check": "workflows.check",
    "compare": "workflows.compare.compare",
    "controller": "export.stepped",
    "export_c": "export.c.export",
    "export_fmu": "export.native.export",
    "export_ssp": "export.ssp.export",
    "linearise": "workflows.response.linear",
    "load": "results.result",
    "response": "workflows.response.response",
    "run": "simulation.run",
    "sweep": "workflows.sweep.sweep",
    "tune": "workflows.tune.tune",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'pbcfmi' has no attribute '{name}'")
    return getattr(importlib.import_module(f"pbcfmi.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
