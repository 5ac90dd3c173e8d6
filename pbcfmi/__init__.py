"""Modelica/FMI co-simulation for passivity-based control of power converters.

The names in `__all__` are the whole public interface. They are imported on first use, so
that `pbcfmi --help` starts at once.
"""

import importlib
from typing import TYPE_CHECKING, Any

from pbcfmi.errors import InputError, RunError

if TYPE_CHECKING:
    from pbcfmi.commands.build import build
    from pbcfmi.commands.check import check
    from pbcfmi.commands.run import run
    from pbcfmi.commands.ssp import export_ssp
    from pbcfmi.commands.sweep import sweep
    from pbcfmi.commands.tune import tune
    from pbcfmi.cosim.master import Master
    from pbcfmi.plants.model import Plant, PortHamiltonian
    from pbcfmi.results.result import Result, load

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
    "export_ssp",
    "load",
    "run",
    "sweep",
    "tune",
]

_HOMES = {
    "Master": "cosim.master",
    "Plant": "plants.model",
    "PortHamiltonian": "plants.model",
    "Result": "results.result",
    "build": "commands.build",
    "check": "commands.check",
    "export_ssp": "commands.ssp",
    "load": "results.result",
    "run": "commands.run",
    "sweep": "commands.sweep",
    "tune": "commands.tune",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'pbcfmi' has no attribute '{name}'")
    return getattr(importlib.import_module(f"pbcfmi.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
