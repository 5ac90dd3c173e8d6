"""Averaged models in port-Hamiltonian form, and their references. NumPy only."""

from pbcfmi.plants.boost import Boost
from pbcfmi.plants.model import Plant
from pbcfmi.plants.vsc_hvdc import VscHvdc

# The class PBC.Plants.<class name> of the Modelica library is each one's twin.
BUNDLED: dict[str, type[Plant]] = {"boost": Boost, "vsc_hvdc": VscHvdc}
