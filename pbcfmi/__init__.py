"""Modelica/FMI co-simulation for passivity-based control of power converters.

The names in `__all__` are the whole public interface. They are imported on first use, so
that `pbcfmi --help` starts at once.
"""

import importlib
from typing import TYPE_CHECKING, Any

from pbcfmi.base.errors import InputError, RunError

if TYPE_CHECKING:
    from pbcfmi.building.build import build
    from pbcfmi.checking.check import check
    from pbcfmi.cosim.master import Master
    from pbcfmi.deployment.ssp.export import export_ssp
    from pbcfmi.deployment.stepped import controller
    from pbcfmi.plants.model import Plant, PortHamiltonian
    from pbcfmi.responding.linear import linearise
    from pbcfmi.results.result import Result, load
    from pbcfmi.running.run import run
    from pbcfmi.sweeping.sweep import sweep
    from pbcfmi.tuning.tune import tune

__version__ = "0.1.0"
__all__ = [
    "InputError",
    "Master",
    "Plant",
    "PortHamiltonian",
    "Result",
    "RunError",
    "build",
    "check",
    "controller",
    "export_ssp",
    "linearise",
    "load",
    "run",
    "sweep",
    "tune",
]

_HOMES = {
    "Master": "cosim.master",
    "Plant": "plants.model",
    "PortHamiltonian": "plants.form",
    "Result": "results.result",
    "build": "building.build",
    "check": "checking.check",
    "controller": "deployment.stepped",
    "export_ssp": "deployment.ssp.export",
    "linearise": "responding.linear",
    "load": "results.result",
    "run": "running.run",
    "sweep": "sweeping.sweep",
    "tune": "tuning.tune",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'pbcfmi' has no attribute '{name}'")
    return getattr(importlib.import_module(f"pbcfmi.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
