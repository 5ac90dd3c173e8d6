"""Control laws, the blocks that sample them, and the slaves that run those."""

from pbcfmi.control.law import ControlLaw
from pbcfmi.control.linear import Linear
from pbcfmi.control.pbc import Pbc
from pbcfmi.control.pi import Pi2d, PowerPi

LAWS: dict[str, type[ControlLaw]] = {
    "pbc": Pbc,
    "linear": Linear,
    "pi2d": Pi2d,
    "power_pi": PowerPi,
}
