"""Which currents feed a converter's regulated capacitor, for its droop and its share of a load."""

from collections.abc import Collection

import numpy as np

from pbcfmi.control.nominal.model import Nominal
from pbcfmi.core.errors import InputError
from pbcfmi.core.units import amperes


def feeding_currents(nominal: Nominal, capacitors: Collection[int]) -> tuple[int, ...]:
    """Return the states that carry the converter's own current into these capacitors.

    They are those that a control drives, or behind a second filter the only one that arrives.
    """
    z = nominal.z_star + 0.01 * (1 + np.abs(nominal.z_star))  # no current would hide a switch
    F, g = nominal.model.jacobians(z, nominal.u_star)
    is_a_current = np.array([bool(amperes(nominal.plant.states[name])) for name in nominal.states])
    arrives = F[list(capacitors)].any(axis=0) & is_a_current
    if (is_driven := arrives & g.any(axis=1)).any():
        return tuple(np.flatnonzero(is_driven).tolist())
    if arrives.sum() != len(capacitors):
        raise InputError(
            "droop: it is not clear which of the states is the current that the converter feeds "
            "into its capacitor. Regulate the capacitor next to its inductor, or remove the key."
        )
    return tuple(np.flatnonzero(arrives).tolist())
