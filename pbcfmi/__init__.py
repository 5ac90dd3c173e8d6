"""Modelica/FMI co-simulation for passivity-based control of power converters.

The names in `__all__` are the whole public interface. They are imported on first use, so
that `pbcfmi --help` starts at once.
"""

import importlib
from typing import TYPE_CHECKING, Any

from pbcfmi.core.errors import InputError, RunError

if TYPE_CHECKING:
    from pbcfmi.commands.build import build
    from pbcfmi.commands.check import check
    from pbcfmi.commands.compare.compare import compare
    from pbcfmi.commands.region.region import region
    from pbcfmi.commands.response.linear import linearise
    from pbcfmi.commands.response.response import response
    from pbcfmi.commands.run import run
    from pbcfmi.commands.sweep.sweep import sweep
    from pbcfmi.commands.tune.tune import tune
    from pbcfmi.control.laws.user import Law
    from pbcfmi.control.signals import Signals
    from pbcfmi.export.c.export import export_c
    from pbcfmi.export.fmu.export import export_fmu
    from pbcfmi.export.ssp.export import export_ssp
    from pbcfmi.export.stepped import controller
    from pbcfmi.fmi.master import Master
    from pbcfmi.plants.plant import Plant
    from pbcfmi.plants.port_hamiltonian import PortHamiltonian
    from pbcfmi.results.result import Result, load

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
    "region",
    "response",
    "run",
    "sweep",
    "tune",
]

_HOMES = {
    "Master": "fmi.master",
    "Law": "control.laws.user",
    "Plant": "plants.plant",
    "PortHamiltonian": "plants.port_hamiltonian",
    "Result": "results.result",
    "Signals": "control.signals",
    "build": "commands.build",
    "check": "commands.check",
    "compare": "commands.compare.compare",
    "controller": "export.stepped",
    "export_c": "export.c.export",
    "export_fmu": "export.fmu.export",
    "export_ssp": "export.ssp.export",
    "linearise": "commands.response.linear",
    "load": "results.result",
    "region": "commands.region.region",
    "response": "commands.response.response",
    "run": "commands.run",
    "sweep": "commands.sweep.sweep",
    "tune": "commands.tune.tune",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'pbcfmi' has no attribute '{name}'")
    return getattr(importlib.import_module(f"pbcfmi.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
