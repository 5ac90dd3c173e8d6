"""The state in which a netlist starts, by its `IC=` and `.ic`."""

from collections.abc import Mapping, Sequence

import numpy as np

from pbcfmi.circuits.network import Network, parameter_name
from pbcfmi.circuits.spice.netlist import Netlist
from pbcfmi.circuits.spice.parts import GROUND, Part


def first_values(netlist: Netlist, stage: Sequence[Part]) -> dict[str, float]:
    """Return the voltages of capacitors and the currents of inductors, where the file gives any."""
    conditions, values = netlist.initial_conditions(), {}
    potentials = {node: x for (kind, node), x in conditions.items() if kind == "v"}
    if not netlist.skips_the_operating_point:
        potentials = _through_resistors(potentials, stage)
    for part in stage:
        name = parameter_name(part.name)
        if part.kind in "LC" and "ic" in part.settings.texts:
            values[name] = part.settings.get("ic", 0.0)
        elif part.kind == "L" and ("i", part.name.lower()) in conditions:
            values[name] = conditions["i", part.name.lower()]
        elif part.kind == "C" and not potentials.keys().isdisjoint(part.nodes):
            plus, minus = (potentials.get(node, 0.0) for node in part.nodes)
            values[name] = plus - minus
    return values


def first_state(
    network: Network, p: Mapping[str, float], values: Mapping[str, float], state: str
) -> float:
    """What the `values` leave out starts at 0, as it does in SPICE."""
    owner = network.states[state]
    if isinstance(owner, str):
        return values.get(
            network.banks[owner][0].capacitance if owner in network.banks else owner, 0
        )
    windings, signs = network.cores[owner]
    turns = np.sqrt([p[name] / p[windings[0]] for name in windings]) * signs
    return float(turns @ [values.get(name, 0.0) for name in windings])


def _through_resistors(held: Mapping[str, float], stage: Sequence[Part]) -> dict[str, float]:
    """SPICE holds the nodes of `.ic` while it finds the operating point, so others follow them."""
    resistors = [part for part in stage if part.kind == "R"]
    sources = [part for part in stage if part.kind == "V" and part.nodes[1] == GROUND]
    known = {GROUND: 0.0, **{part.nodes[0]: part.value or 0.0 for part in sources}, **held}
    nodes = list(held)
    for node in nodes:
        near = (other for part in resistors if node in part.nodes for other in part.nodes)
        nodes += [other for other in dict.fromkeys(near) if other not in (*nodes, *known)]
    free = nodes[len(held) :]
    G, currents = np.zeros((len(free), len(free))), np.zeros(len(free))
    for part in resistors:
        signs = np.array([(node == part.nodes[0]) - (node == part.nodes[1]) for node in free])
        plus, minus = (known.get(node, 0.0) for node in part.nodes)
        conductance = part.in_parallel / (part.value or 1e-6)
        G += conductance * np.outer(signs, signs)
        currents -= conductance * signs * (plus - minus)
    return {**held, **dict(zip(free, np.linalg.lstsq(G, currents)[0].tolist(), strict=True))}
