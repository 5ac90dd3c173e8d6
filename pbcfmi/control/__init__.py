"""Control laws, and the slaves that sample them."""

from pbcfmi.control.law import Law
from pbcfmi.control.pbc import Pbc
from pbcfmi.control.pi import Pi2d, PowerPi

LAWS: dict[str, type[Law]] = {"pbc": Pbc, "pi2d": Pi2d, "power_pi": PowerPi}
