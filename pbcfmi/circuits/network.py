"""A power stage as branches, whose values are named parameters."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy

from pbcfmi.circuits import devices
from pbcfmi.circuits.gates import Gates
from pbcfmi.circuits.loads import Load
from pbcfmi.circuits.spice.parts import GROUND, UNKNOWN, Part
from pbcfmi.circuits.stage import SWITCHES, chokes_of
from pbcfmi.core.arrays import Matrix
from pbcfmi.core.errors import InputError, about

RESISTOR, VOLTAGE, CURRENT, CAPACITOR, WINDING, SWITCH, DIODE, LOAD = "RVICLSDG"
UNITS = {"R": "Ohm", "L": "H", "C": "F", "V": "V", "I": "A"}
_MEANINGS = {
    "R": "Resistance",
    "L": "Inductance",
    "C": "Capacitance",
    "V": "Voltage",
    "I": "Current",
}
_OF_A_DIODE = {
    "Vfwd": ("V", "Forward voltage"),
    "Ron": ("Ohm", "On-resistance"),
    "Is": ("A", "Saturation current"),
    "N": ("1", "Emission coefficient"),
    "Rs": ("Ohm", "Series resistance"),
    "Ikf": ("A", "Knee current"),
    "I": ("A", "Operating current"),
}
_LTSPICE_RSER = 1e-3
# These are words of Modelica, and keys of [plant].
_TAKEN = """class connect connector constant constrainedby der discrete each else elseif elsewhen
end if import impure in initial inner input loop model record redeclare replaceable return stream
Real Integer String cables circuit controls gates ignore interface libraries modelica models params
parts rectifier signals slow sources V_T"""


class Parameter(NamedTuple):
    value: float
    unit: str
    meaning: str


@dataclass(frozen=True)
class Branch:
    """Its current flows from its first node to its second."""

    kind: str
    name: str
    """Also that of the parameter for its value. Those of a device's start with it."""
    nodes: tuple[str, str]
    resistance: str = ""
    """The parameter for the resistance in series with it, if it has any."""
    R_off: float = 0.0
    """The resistance of a switch or a diode while it is open."""
    most_current: float = math.inf
    """That which a switch can carry while it is fully on."""
    load: Load | None = field(default=None, hash=False)


class Member(NamedTuple):
    """The parameters of one capacitor of a bank."""

    capacitance: str
    resistances: tuple[str, ...]
    """Those in series with it."""
    sign: int
    """It is −1 if its voltage is opposite to that of the bank."""


class Core(NamedTuple):
    """An inductor, or windings with no leakage. Its state is Σ n_j i_j, with n_j = ±√(L_j/L_1)."""

    windings: tuple[str, ...]
    signs: tuple[float, ...]


@dataclass
class Network:
    branches: list[Branch] = field(default_factory=list)
    parameters: dict[str, Parameter] = field(default_factory=dict)
    cores: list[Core] = field(default_factory=list)
    couplings: dict[tuple[int, int], str] = field(default_factory=dict)
    """The parameter k between two cores."""
    references: list[str] = field(default_factory=list)
    """The nodes at 0 V: the ground, and one in each part that is isolated from it."""
    states: dict[str, int | str] = field(default_factory=dict)
    """Maps a current's name to its index in `cores`, and a voltage's name to its capacitor."""
    banks: dict[str, list[Member]] = field(default_factory=dict)
    """The capacitors that each stand for several in parallel."""

    def of_kind(self, kinds: str) -> list[Branch]:
        return [branch for branch in self.branches if branch.kind in kinds]

    @cached_property
    def incidence(self) -> Matrix:
        """It maps the potentials of `nodes` to the voltages of the branches."""
        ends, nodes = np.array([branch.nodes for branch in self.branches]), np.array(self.nodes)
        return (ends[:, :1] == nodes).astype(float) - (ends[:, 1:] == nodes)

    @cached_property
    def nodes(self) -> list[str]:
        """Those that are no reference."""
        every = dict.fromkeys(node for branch in self.branches for node in branch.nodes)
        return [node for node in every if node not in self.references]

    @cached_property
    def voltages(self) -> dict[str, str]:
        """The node for each name of a voltage. A capacitor has the first right to a name."""
        voltages: dict[str, str] = {}
        for node in self.nodes:
            name = "v_" + plain_name(re.sub("-$", "_minus", node.replace("+", "_plus")))
            while name in voltages or name in self.states:
                name += "_node"
            voltages[name] = node
        return voltages

    @property
    def values(self) -> dict[str, float]:
        return {name: entry.value for name, entry in self.parameters.items()}

    def with_banks(self, p: Mapping[str, float]) -> dict[str, float]:
        """Add each bank's C = Σ C_k and R = Σ R_k (C_k/C)², which keep its slow impedance."""
        values = dict(p)
        for name, members in self.banks.items():
            total = values[name] = sum(p[C] for C, *_ in members)
            weighted = sum(p[R] * p[C] ** 2 for C, resistances, _ in members for R in resistances)
            values[f"{name}_Rser"] = weighted / total**2
        return values

    def is_exponential(self, diode: Branch) -> bool:
        return f"{diode.name}_Is" in self.parameters


def plain_name(text: str) -> str:
    return re.sub(r"[^A-Za-z0-9]+", "_", text).strip("_") or "x"


def parameter_name(part: str) -> str:
    """Return a part's name as one that Modelica, C and a scenario can all use."""
    name = plain_name(part)
    is_taken = name in _TAKEN.split() or re.fullmatch(r"[iv]_[a-z0-9_]+|u(_[0-9])?", name)
    return f"{name}_" if is_taken else name if name[0].isalpha() else f"x{name}"


def network_of(
    stage: Sequence[Part], others: Iterable[Part], gates: Gates, is_of_ltspice: bool
) -> Network:
    """`others` are the parts outside the stage, of which one may tie an isolated side to ground."""
    network = Network()
    chokes = chokes_of(stage)
    for part in (part for part in stage if part.kind != "K"):
        has_a_default = is_of_ltspice and part in chokes
        with about(part.label):
            try:
                _Adder(network, part).add(gates, _LTSPICE_RSER * has_a_default)
            except ArithmeticError:
                raise InputError("one of its values is 0 or too large. Correct that.") from None
    _couple(network, stage)
    _choose_references(network, others)
    for branch in network.of_kind(CAPACITOR + WINDING):
        cores = [k for k, core in enumerate(network.cores) if core.windings[0] == branch.name]
        if branch.kind == CAPACITOR:
            network.states[f"v_{branch.name.lower().rstrip('_')}"] = branch.name
        for k in cores:
            is_magnetising = len(network.cores[k].windings) > 1
            network.states[f"i_{'m' * is_magnetising}{branch.name.lower().rstrip('_')}"] = k
    if len(network.states) < len(network.cores) + len(network.of_kind(CAPACITOR)):
        raise InputError("two of its inductors or capacitors have nearly one name. Rename one.")
    if not (network.of_kind(VOLTAGE + CURRENT) and network.cores):
        raise InputError(
            "its power stage has no source or no inductor. Check the nodes, and mind that the "
            "first line of a netlist is its title."
        )
    return network


class _Adder:
    """Adds one part's branches and parameters to a network."""

    def __init__(self, network: Network, part: Part) -> None:
        self._network, self._part, self._name = network, part, parameter_name(part.name)

    def add(self, gates: Gates, usual_resistance: float) -> None:
        part, name, nodes = self._part, self._name, (self._part.nodes[0], self._part.nodes[-1])
        if load := Load.of(part):
            self._load(nodes, load)
        elif part.kind in (UNKNOWN, "E", "G"):
            problem = part.problem or "it is a controlled source that is no load"
            raise InputError(
                f"it is across the power stage, and {problem.rstrip('.')}. If it carries no power, "
                "name it in plant.ignore. If it is a vendor's device, say which in plant.parts."
            )
        elif part.kind in SWITCHES:
            self._switch(nodes, devices.switch_of(part, gates.drives[part.name]))
        elif part.kind == "D":
            self._diode(name, nodes, devices.diode(part))
            if reverse := devices.breakdown(part):
                self._diode(f"{name}_breakdown", (nodes[1], nodes[0]), reverse)
        else:
            self._element(nodes, usual_resistance)

    def _switch(self, nodes: tuple[str, str], switch: devices.Switch) -> None:
        part, name = self._part, self._name
        high, low = reversed(nodes) if devices.is_p_channel(part) else nodes
        if switch.offset:
            nodes = high, f"{part.name.lower()} inside"
            self._diode(f"{name}_sat", (nodes[1], low), switch.offset)
        resistance = self._resistance(f"{name}_Ron", switch.R_on, "On-resistance")
        self._network.branches.append(
            Branch(SWITCH, name, nodes, resistance, switch.R_off, switch.most_current)
        )
        if part.kind == "M" and (body := devices.body_diode(part)):
            self._diode(f"{name}_body", (low, high), body)

    def _load(self, nodes: tuple[str, str], load: Load) -> None:
        name, count = self._name, self._part.in_parallel
        if load.resistance:
            resistance = self._resistance(name, load.resistance / count, "Resistance")
            self._network.branches.append(Branch(RESISTOR, name, nodes, resistance))
        else:
            meaning = {"W": "Power", "A": "Current"}.get(load.unit, "Factor on the current")
            self._parameter(name, load.size * count, load.unit, meaning)
            self._network.branches.append(Branch(LOAD, name, nodes, load=load))

    def _element(self, nodes: tuple[str, str], usual_resistance: float) -> None:
        part, name, settings = self._part, self._name, self._part.settings
        if part.value is None:
            raise InputError(
                f"{part.problem} Give its value as plant.{name}, which an event can change for a "
                "source or a load."
            )
        in_parallel = part.in_parallel
        value = part.value * in_parallel ** {"C": 1, "I": 1, "R": -1, "L": -1}.get(part.kind, 0)
        if part.kind == "R":
            resistance = self._resistance(name, value, "Resistance")
            self._network.branches.append(Branch(RESISTOR, name, nodes, resistance))
            return
        if part.kind in "LC" and value <= 0:
            raise InputError(f"its value is {value:g}. Give one above 0, or remove it.")
        self._parameter(name, value, UNITS[part.kind], _MEANINGS[part.kind])
        in_series = settings.get("rser", usual_resistance) / in_parallel * (part.kind != "I")
        resistance = self._resistance(f"{name}_Rser", in_series, "Series resistance")
        self._network.branches.append(Branch(part.kind, name, nodes, resistance))
        if across := settings.get("rpar", 0.0) / in_parallel:
            resistance = self._resistance(f"{name}_Rpar", across, "Parallel resistance")
            self._network.branches.append(Branch(RESISTOR, resistance, nodes, resistance))

    def _diode(self, name: str, nodes: tuple[str, str], diode: devices.Diode) -> None:
        values = diode.values | ({"I": 1.0} if "Is" in diode.values else {})
        for key, value in values.items():
            if value < 0 or (key in ("Is", "N", "Ikf") and not value):
                raise InputError(f"its model has {key} = {value:g}. Give a value above 0.")
            self._parameter(f"{name}_{key}", value, *_OF_A_DIODE[key])
        self._network.branches.append(Branch(DIODE, name, nodes, f"{name}_Ron", diode.R_off))

    def _resistance(self, name: str, value: float, meaning: str) -> str:
        """A resistance of 0 gets no parameter, since a formula could divide by that."""
        if value < 0:
            raise InputError(f"it has a resistance of {value:g} Ω. Give 0 or more.")
        return self._parameter(name, value, "Ohm", meaning) if value else ""

    def _parameter(self, name: str, value: float, unit: str, meaning: str) -> str:
        if name in self._network.parameters:
            raise InputError(f"another part also has a parameter {name}. Rename one of them.")
        self._network.parameters[name] = Parameter(value, unit, f"{meaning} of {self._name}")
        return name


def _couple(network: Network, stage: Sequence[Part]) -> None:
    inductors = {part.name.lower(): parameter_name(part.name) for part in stage if part.kind == "L"}
    names = list(inductors.values())
    k, owners = np.eye(len(names)), dict[tuple[int, int], Part]()
    for part in (part for part in stage if part.kind == "K"):
        if part.value is None or abs(part.value) > 1 or not inductors.keys() >= {*part.controls}:
            raise InputError(f"{part.name}: needs two inductors or more, and a k from −1 to 1.")
        places = sorted({names.index(inductors[name]) for name in part.controls})
        for pair in ((i, j) for i in places for j in places if i < j):
            k[pair] = k[pair[::-1]] = part.value
            owners[pair] = part
    if len(k) and np.linalg.eigvalsh(k)[0] < -1e-9:
        listed = " and ".join(dict.fromkeys(part.name for part in owners.values()))
        raise InputError(f"{listed}: no transformer has these couplings. Give k for every pair.")

    firsts = [i for i in range(len(k)) if not (np.abs(k[i, :i]) == 1).any()]
    for i in firsts:
        coupled = np.flatnonzero(np.abs(k[i]) == 1)
        network.cores.append(Core(tuple(names[j] for j in coupled), tuple(k[i, coupled].tolist())))
    for (i, j), part in owners.items():
        if i in firsts and j in firsts:
            name = parameter_name(part.name)
            network.parameters[name] = Parameter(k[i, j].item(), "1", "Coupling coefficient")
            network.couplings[firsts.index(i), firsts.index(j)] = name


def _choose_references(network: Network, others: Iterable[Part]) -> None:
    joined = scipy.cluster.hierarchy.DisjointSet(
        node for branch in network.branches for node in branch.nodes
    )
    for branch in network.branches:
        joined.merge(*branch.nodes)
    tied = [
        node for part in others if GROUND in part.nodes and part.kind in "RC" for node in part.nodes
    ]
    returns = [
        branch.nodes[1] for branch in reversed(network.of_kind(RESISTOR + CAPACITOR + VOLTAGE))
    ]
    for node in (node for node in (GROUND, *tied, *returns, *joined) if node in joined):
        if not any(joined.connected(node, other) for other in network.references):
            network.references.append(node)


def diode_line(network: Network, diode: Branch, p: Mapping[str, float]) -> tuple[float, float]:
    """Return V and R in v = V + R i. For an exponential diode, that is its tangent."""
    if not network.is_exponential(diode):
        return p[f"{diode.name}_Vfwd"], p[f"{diode.name}_Ron"]
    Is, N, Rs, current = (p[f"{diode.name}_{key}"] for key in ("Is", "N", "Rs", "I"))
    slope, knee = N * devices.THERMAL_VOLTAGE, p.get(f"{diode.name}_Ikf", math.inf)
    steepness = 1 + current / (current + knee)
    voltage = slope * (np.log(current / Is * (1 + current / knee)) - steepness)
    return voltage, Rs + slope * steepness / current
