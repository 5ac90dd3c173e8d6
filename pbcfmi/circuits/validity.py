"""Where the averaged model of a circuit holds."""

from collections.abc import Mapping, Sequence

import numpy as np

from pbcfmi.circuits.circuit import Circuit
from pbcfmi.core.arrays import Matrix, Vector
from pbcfmi.core.errors import InputError
from pbcfmi.core.units import show
from pbcfmi.plants.diodes import Diodes

_ALIKE = 0.005
"""The model's equilibrium may differ by this fraction from that of the circuit's own intervals."""


class Validity(Diodes):
    """Tests whether a circuit is in continuous conduction. Each z is in the order of `states`."""

    def __init__(self, circuit: Circuit, states: Sequence[str]) -> None:
        self._circuit, self._known = circuit, dict[str, str | None]()
        every = list(circuit.network.states)
        self._states, self._places = states, [every.index(name) for name in states]

    def obstacle(self, p: Mapping[str, float], z: Vector, u: Vector) -> str | None:
        """Say why the averaged model does not hold at an equilibrium, if it does not."""
        values = (x for name, x in p.items() if name in self._circuit.network.parameters)
        key = " ".join(f"{x:.6g}" for x in (*values, *u))  # a search meets one point many times
        if key not in self._known:
            try:
                self._known[key] = self._obstacle(p, z, u)
            except InputError as error:
                self._known[key] = str(error).rstrip(".")
        return self._known[key]

    def obstacle_as_drawn(self) -> str | None:
        """Say why the averaged model does not hold at the netlist's own duty cycles, if so."""
        drawn = self._circuit.as_drawn
        u = [control.duty for control in self._circuit.gates.controls]
        return self.obstacle(drawn.p, drawn.z[self._places], np.array(u))

    def least_margins(self, p: Mapping[str, float], u: Vector, z: Matrix) -> dict[str, Vector]:
        """Estimate each diode's least current in a period, for rows z near the equilibrium at u."""
        operation = self._circuit.operation(p, u.tolist(), refits=False)
        away, least = z - operation.z[self._places], dict[str, Vector]()
        for diode, current, by_state in operation.valleys():
            currents = current + away @ by_state[self._places]
            least[diode] = np.minimum(least.get(diode, np.inf), currents)
        return least

    def _obstacle(self, p: Mapping[str, float], z: Vector, u: Vector) -> str | None:
        circuit = self._circuit
        operation = circuit.operation(p, u.tolist(), refits=False)
        if blocking := self.first_to_block(p, u, operation.z[None, self._places]):
            return (
                f"conduction is discontinuous, since the current of {blocking[1]} would fall to "
                f"{show(blocking[2], 'A', 3)} in each period"
            )
        operation.refuse_large_swings()
        operation.refuse_saturation()
        operation.refuse_wrong_means(self._states)
        exact, kinds = operation.z[self._places], np.array([name[0] for name in self._states])
        sizes = np.array([np.abs(exact[kinds == kind]).max() for kind in kinds])
        if (np.abs(exact - z) > _ALIKE * sizes + 1e-3).any():
            duties = ", ".join(f"{duty:.3g}" for duty in u)
            return (
                f"at a duty cycle of {duties}, other devices conduct together than at that of "
                f"{circuit.file}, whose pulses should be set near this operating point"
            )
        return None
