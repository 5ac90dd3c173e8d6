"""The circuit itself as an FMU. Its tables are written here, and switched.c steps them."""

import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass

from pbcfmi.circuits.devices import LEAK, THERMAL_VOLTAGE
from pbcfmi.circuits.drawing import Drawing
from pbcfmi.circuits.drives import Window
from pbcfmi.circuits.gates import Gates
from pbcfmi.circuits.network import DIODE, LOAD, SWITCH, Branch, Core, Network, parameter_name
from pbcfmi.circuits.numeric import LEAST_RESISTANCE
from pbcfmi.codegen import native
from pbcfmi.codegen.c_text import braced
from pbcfmi.core.errors import InputError
from pbcfmi.modelica.builtin.discrete import Discrete, Variable
from pbcfmi.modelica.source import NATIVE, Source
from pbcfmi.plants.plant import GATES_ON, IDLE_TIME, integral_name, start_name

_MANUAL = (
    "Between two switchings the circuit is linear, and it is stepped exactly. So any communication "
    "step may be used, and the diodes' events are found inside it.",
    "Each NAME_integral is the integral of NAME since the start, from which exact means follow.",
)


@dataclass(frozen=True)
class Description:
    network: Network
    gates: Gates
    period: float
    is_gated: bool
    """Whether its inputs are gates. If not, they are duty cycles, and it has carriers."""
    inputs: Sequence[str]
    states: Mapping[str, str | Core]
    """Those that it outputs: each is one of its own, or the magnetising current of windings."""
    ties: Mapping[str, Mapping[str, float]]
    """The states that start from others."""
    voltages: Sequence[str]
    is_probed: bool = False
    """Whether it also outputs the voltage and the current of each branch."""


def probes(branch: str) -> tuple[str, str]:
    """Name the outputs for the voltage across a branch, and for the current through it."""
    return f"v_across_{branch}", f"i_through_{branch}"


def source(drawing: Drawing, circuit: Description) -> Source:
    name, title, writer = f"{drawing.name}_switched", drawing.deck.title, _Writer(circuit)
    step = native.template(__package__, "switched.c").template
    experiment = 0.0, 1000 * circuit.period, circuit.period
    controls = [*(control.name for control in circuit.gates.controls), GATES_ON]
    knowns = [v.name for v in writer.variables if v.kind in ("input", "parameter")]
    knowns = [name for name in knowns if name not in controls]
    model = Discrete(
        name, title, experiment, writer.variables, writer.code(), step, {}, _MANUAL, knowns
    )
    return Source(name, name, {NATIVE: json.dumps(asdict(model)).encode()}, [])


class _Writer:
    """A table names a parameter by its value reference, and has 0 where there is none."""

    def __init__(self, circuit: Description) -> None:
        self._circuit, self._network = circuit, circuit.network
        self._states = list(circuit.network.states)
        self._branches = [branch.name for branch in circuit.network.branches]
        self._outputs = [*circuit.states, *circuit.voltages]
        self._outputs += [n for name in self._branches if circuit.is_probed for n in probes(name)]
        self.variables = list(self._variables())
        self._reference = {v.name: k for k, v in enumerate(self.variables, 1)}
        if len(self._reference) < len(self.variables):
            raise InputError("a part and a node give one name to two signals. Rename one of them.")

    def _variables(self) -> Iterator[Variable]:
        """Yield them in the order that switched.c expects."""
        circuit = self._circuit
        for name, (value, unit, meaning) in self._network.parameters.items():
            is_positive = unit in ("H", "F") or name.endswith(("_Is", "_N", "_Ikf"))
            kind = "input" if name in circuit.inputs else "parameter"
            yield Variable(
                name, kind, value, unit, meaning, bounds={"min": 1e-30} if is_positive else {}
            )
        for control in circuit.gates.controls:
            meaning = "Gate, 0 or 1" if circuit.is_gated else "Duty cycle"
            yield Variable(
                control.name, "input", 0.0 if circuit.is_gated else control.duty, "", meaning
            )
        units = {name: "A" if name.startswith("i_") else "V" for name in self._outputs}
        yield from (Variable(name, "output", unit=unit) for name, unit in units.items())
        yield from (
            Variable(integral_name(n), "output", unit=f"{unit}.s") for n, unit in units.items()
        )
        yield from (
            Variable(start_name(name), "parameter", unit=units[name]) for name in circuit.states
        )
        yield Variable(IDLE_TIME, "local", 0.0, "s", "Time spent in discontinuous conduction")
        if circuit.is_gated and any(control.complements for control in circuit.gates.controls):
            yield Variable(GATES_ON, "input", 1.0, "", "At 0, both switches of each leg are open")

    def code(self) -> str:
        circuit, network = self._circuit, self._network
        diodes, switches = network.of_kind(DIODE + LOAD), network.of_kind(SWITCH)
        numbers = {
            "N_PARAMETERS": len(network.parameters),
            "N_CONTROLS": len(circuit.gates.controls),
            "N_OUTPUTS": len(self._outputs),
            "N_NODES": len(network.nodes),
            "N_BRANCHES": len(network.branches),
            "N_CORES": len(network.cores),
            "N_X": len(self._states),
            "N_DIODES": len(diodes),
            "N_SWITCHES": len(switches),
            "CORNERS": max([25, *(len(b.load.corners) for b in diodes if b.load)]),
            "IS_GATED": int(circuit.is_gated),
            "GATES_ON": f"({self._value(GATES_ON)} != 0)" if GATES_ON in self._reference else 1,
            "IDLE_TIME": self._reference[IDLE_TIME],
            "PERIOD": repr(circuit.period),
            "LEAK": LEAK,
            "LEAST_RESISTANCE": LEAST_RESISTANCE,
            "THERMAL_VOLTAGE": THERMAL_VOLTAGE,
        }
        netlists_period = circuit.gates.period or circuit.period
        timings = (
            (
                c.phase * circuit.period,
                c.dead_before * netlists_period,
                c.dead_after * netlists_period,
            )
            for c in circuit.gates.controls
        )
        tables: dict[str, Iterable[Sequence[object]]] = {
            **{f"Corner SHAPE_{b.name}": b.load.corners for b in diodes if b.load},
            "Branch BRANCHES": map(self._branch, network.branches),
            "Diode DIODES": map(self._diode, diodes),
            "Switch SWITCHES": map(self._switch, switches),
            "Timing TIMINGS": timings,
        }
        head, tail = native.template(__package__, "switched.h").template.split("@tables\n")
        return "\n".join(
            [
                *(f"#define {name} {value}" for name, value in numbers.items()),
                head,
                *(_table(name, list(rows)) for name, rows in tables.items()),
                braced("static void fill_mass(const double *r, double M[N_X][N_X])", self._mass()),
                braced("static void fill_start(const double *r, double *x)", self._start()),
                braced(
                    "static void fill_outputs(const double *r, const double *x, const double *v, "
                    "double *y)",
                    self._output_lines(),
                ),
                tail,
            ]
        )

    def _value(self, name: str) -> str:
        return f"r[{self._reference[name]}]"

    def _core_of(self, winding: str) -> tuple[int, Core]:
        return next(
            (k, core) for k, core in enumerate(self._network.cores) if winding in core.windings
        )

    def _state_of(self, owner: int | str) -> int:
        return list(self._network.states.values()).index(owner)

    def _branch(self, branch: Branch) -> tuple[object, ...]:
        nodes = self._network.nodes
        ends = (nodes.index(node) if node in nodes else -1 for node in branch.nodes)
        state, core, first, sign = -1, -1, 0, 0.0
        if branch.kind == "C":
            state = self._state_of(branch.name)
        elif branch.kind == "L":
            core, magnet = self._core_of(branch.name)
            state, first = self._state_of(core), self._reference[magnet.windings[0]]
            sign = magnet.signs[magnet.windings.index(branch.name)]
        value, resistance = (self._reference.get(n, 0) for n in (branch.name, branch.resistance))
        return f"'{branch.kind}'", *ends, value, resistance, state, core, first, sign, branch.R_off

    def _diode(self, diode: Branch) -> tuple[object, ...]:
        keys = ("Vfwd", "Ron", "Is", "N", "Rs", "Ikf")
        values = (self._reference.get(f"{diode.name}_{key}", 0) for key in keys)
        load, shape = diode.load, f"SHAPE_{diode.name}"
        curve = (shape, len(load.corners), int(load.has_a_pole)) if load else ("NULL", 0, 0)
        return self._branches.index(diode.name), *values, *curve

    def _switch(self, switch: Branch) -> tuple[object, ...]:
        place, gates = self._branches.index(switch.name), self._circuit.gates
        name = next(name for name in gates.drives if parameter_name(name) == switch.name)
        role, control = "ON" if name in gates.always_on else "OFF", 0
        for k, leg in enumerate(gates.controls):
            if name in (*leg.switches, *leg.complements):
                role, control = "WITH_U" if name in leg.switches else "COMPLEMENT", k
        window = Window() if self._circuit.is_gated else gates.windows.get(name, Window())
        return place, role, control, window.begins, min(window.ends, 1e300), int(window.is_idle_on)

    def _mass(self) -> Iterator[str]:
        network = self._network
        for k, owner in enumerate(network.states.values()):
            name = owner if isinstance(owner, str) else network.cores[owner].windings[0]
            yield f"M[{k}][{k}] = {self._value(name)};"
        for pair, name in network.couplings.items():
            i, j = map(self._state_of, pair)
            mutual = f"{self._value(name)} * sqrt(M[{i}][{i}] * M[{j}][{j}])"
            yield f"M[{i}][{j}] = M[{j}][{i}] = {mutual};"

    def _start(self) -> Iterator[str]:
        """A magnetising current starts in the first of its windings."""
        circuit = self._circuit
        for name, state in circuit.states.items():
            first = (
                self._states.index(state)
                if isinstance(state, str)
                else self._state_of(self._core_of(state.windings[0])[0])
            )
            yield f"x[{first}] = {self._value(start_name(name))};"
        for name, tie in circuit.ties.items():
            knowns = ((start_name(n) if n in circuit.states else n, x) for n, x in tie.items())
            terms = [f"{float(x)!r} * {self._value(n)}" for n, x in knowns]
            if name in self._states and terms:
                yield f"x[{self._states.index(name)}] = {' + '.join(terms)};"

    def _output_lines(self) -> Iterator[str]:
        circuit, network, values = self._circuit, self._network, []
        for state in circuit.states.values():
            if isinstance(state, str):
                values.append(f"x[{self._states.index(state)}]")
                continue
            first = self._value(state.windings[0])
            terms = (
                f"{sign} * sqrt({self._value(name)} / {first}) * x[{self._state_of(k)}]"
                for name, sign in zip(state.windings, state.signs, strict=True)
                for k, core in [self._core_of(name)]
                if core.windings[0] == name
            )
            values.append(" + ".join(terms))

        def potential(node: str | None) -> str:
            return f"v[{network.nodes.index(node)}]" if node in network.nodes else "0"

        values += [potential(network.voltages.get(name)) for name in circuit.voltages]
        for k, branch in enumerate(network.branches if circuit.is_probed else ()):
            values += [" - ".join(map(potential, branch.nodes)), f"v[{len(network.nodes) + k}]"]
        return (f"y[{k}] = {value};" for k, value in enumerate(values))


def _table(head: str, rows: Sequence[Sequence[object]]) -> str:
    lines = [f"{{{', '.join(map(str, row))}}}," for row in rows]
    return braced(f"static const {head}[] =", lines or ["{0}"], ";")
