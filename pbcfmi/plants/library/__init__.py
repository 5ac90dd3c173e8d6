"""Averaged models, M dz/dt = f(z, u), and their operating points."""

from pbcfmi.plants.library.dc_dc import Boost, Buck, BuckBoost, InterleavedBoost
from pbcfmi.plants.library.mmc import Mmc
from pbcfmi.plants.library.vsc import GridForming, Inverter, VscHvdc, VscWeakGrid
from pbcfmi.plants.plant import Plant

BUNDLED: dict[str, type[Plant]] = {
    "boost": Boost,
    "vsc_hvdc": VscHvdc,
    "buck": Buck,
    "buck_boost": BuckBoost,
    "interleaved_boost": InterleavedBoost,
    "inverter": Inverter,
    "grid_forming": GridForming,
    "mmc": Mmc,
    "vsc_weak_grid": VscWeakGrid,
}
DC_DC = ("boost", "buck", "buck_boost", "interleaved_boost")
OF_THE_PAPER = ("boost", "vsc_hvdc")


def twin(name: str) -> str:
    """Return a bundled plant's class in PBC.Plants.

    The boost has a second class without P_0, so that users' models need not feed that input.
    """
    return "BoostZIP" if name == "boost" else BUNDLED[name].__name__
