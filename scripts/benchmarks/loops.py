"""The same loop in each master. Each contender returns its seconds per step and last state."""

import contextlib
import ctypes
import math
import shutil
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import fmpy
import numpy as np
from fmpy.fmi2 import FMU2Model, FMU2Slave
from fmpy.sundials import CVodeSolver
from scipy.integrate import solve_ivp

import pbcfmi
from pbcfmi.bench.designing import prepare
from pbcfmi.codegen.native import compile_c
from pbcfmi.core import platforms
from pbcfmi.core.storage import write_zip
from pbcfmi.core.timing import Clock
from pbcfmi.fmi.simulation import simulate
from pbcfmi.fmi.slave import address
from pbcfmi.plants.dynamics import MovingPlant
from pbcfmi.simulation.plant_check import WINDOW
from pbcfmi.simulation.replay import Replay
from pbcfmi.simulation.wiring import wire

Outcome = tuple[float, list[float]]

H = 50e-6
# From the nominal point, under a disturbance that the controller is not told of.
IMPLICIT = {"event": [], "controller.sampling": "implicit"}
BOOST = IMPLICIT | {"plant.i_0": 40.0, "controller.estimate.i_0": 20.0}
HVDC = IMPLICIT | {"plant.V_2": 713e3, "controller.estimate.V_2": 775e3}


def _offset(steepness: float, u: float, low: float, high: float) -> float:
    return steepness * u + math.atanh((high + low - 2 * u) / (high - low))


_BOOST = pbcfmi.check("boost-load-step")["intervals"][0]["reference"]
I_STAR, V_STAR, U_STAR = (_BOOST[name] for name in ("i_L", "v_C", "u"))
U_0 = _offset(1.0, U_STAR, 0.1, 0.9)


class BoostLaw:
    """As a user would write it."""

    inputs, outputs = ["i_L", "v_C"], ["u"]

    def __init__(self) -> None:
        self.s, self.y = U_STAR, 0.0

    def step(self, t: float, h: float, i_L: float, v_C: float) -> tuple[float]:
        y = V_STAR * i_L - I_STAR * v_C
        u = 0.4 * math.tanh(-1e-5 * y + self.s - 1e-9 * (y - self.y) / h - U_0) + 0.5
        self.s -= h * 1e-3 * (y + 5e6 * (0.4 * math.tanh(self.s - U_0) + 0.5 - U_STAR))
        self.y = y
        return (u,)


class HvdcLaw:
    """Explicit, which is the cheapest, so with gains low enough for that. They do not move the
    equilibrium."""

    inputs, outputs = ["i_d", "i_q", "v_1"], ["u_d", "u_q"]

    def __init__(self) -> None:
        star = pbcfmi.check("hvdc-power-flow", set={"event": []})["intervals"][0]["reference"]
        self.star = [star[name] for name in self.inputs]
        self.s_d, self.s_q = star["u_d"], star["u_q"]
        self.offsets = [_offset(0.1, u, -2 / 3, 2 / 3) for u in (self.s_d, self.s_q)]

    def step(self, t: float, h: float, i_d: float, i_q: float, v: float) -> tuple[float, float]:
        (d, q, v_star), (a, b) = self.star, self.offsets
        y_d, y_q = v_star * i_d - d * v, v_star * i_q - q * v
        u_d = 2 / 3 * math.tanh(0.1 * (self.s_d - 1e-8 * y_d) - a)
        u_q = 2 / 3 * math.tanh(0.1 * (self.s_q - 1e-8 * y_q) - b)
        self.s_d -= h * 1e-6 * y_d
        self.s_q -= h * 1e-6 * y_q
        return u_d, u_q


class Contenders:
    def __init__(self, folder: Path, steps: int) -> None:
        self.folder, self.steps = folder, steps
        self.boost, self.hvdc = (
            self._plant("boost-load-step", BOOST),
            self._plant("hvdc-power-flow", HVDC),
        )
        self._compile()

    def ours(self, name: str, changes: dict[str, Any], fmu: Path, states: int) -> Outcome:
        """The master with the built-in controller, logging all their outputs at every step."""
        scenario = prepare(name, self._changes(changes, fmu), "builtin")
        (system, ports), blocks = wire(scenario), []

        def seconds(clock: Clock) -> float:
            began = time.perf_counter()
            simulate(system, clock, list(ports.values()), lambda rows: blocks.append(rows.copy()))
            return self._since(began)

        # The other contenders open their FMUs before their time starts.
        opening = min(seconds(Clock(0.0, H, H)) for _ in range(3))
        return seconds(scenario.clock) - opening, blocks[-1][-1, 1 : 1 + states].tolist()

    def whole_run(self, name: str, changes: dict[str, Any], fmu: Path) -> Outcome:
        """With reading the scenario, certificates, the energy columns and figures of merit."""
        began = time.perf_counter()
        result = pbcfmi.run(name, set=self._changes(changes, fmu), compare=False)
        return self._since(began), result.signals.iloc[-1, 1:3].tolist()

    def replay(self) -> Outcome:
        """The plant check's work on a run's rows, alone."""
        scenario = prepare(
            "boost-load-step", self._changes(BOOST | {"sensor.noise.i_L": 1e-6}, self.boost)
        )
        (system, ports), blocks = wire(scenario), []
        simulate(
            system, scenario.clock, list(ports.values()), lambda rows: blocks.append(rows.copy())
        )
        replay = Replay(
            MovingPlant(scenario.plant, scenario.actual), scenario.start_control, WINDOW
        )
        began = time.perf_counter()
        for rows in blocks:
            replay(rows[:, 0], rows[:, 1:3], rows[:, 3:4])
        return self._since(began), blocks[-1][-1, 1:3].tolist()

    def python_slave(self) -> Outcome:
        master = pbcfmi.Master(H)
        master.add("plant", self.boost)
        master.add("law", BoostLaw())
        for name in BoostLaw.inputs:
            master.connect(f"plant.{name}", f"law.{name}")
        master.connect("law.u", "plant.u")
        began = time.perf_counter()
        log = master.run(self.steps * H)
        return self._since(began), log.iloc[-1, 1:3].tolist()

    def fmpy_loop(self, path: Path, law: Any) -> Outcome:
        with self._opened(path) as (fmu, references):
            measured, controls = (
                [references[n] for n in names] for names in (law.inputs, law.outputs)
            )
            log, began = [], time.perf_counter()
            for k in range(self.steps):
                z = fmu.getReal(measured)
                u = law.step(k * H, H, *z)
                log.append((k * H, *z, *u))
                fmu.setReal(controls, u)
                fmu.doStep(k * H, H)
            return self._since(began), fmu.getReal(measured)

    def fmpy_cvode(self) -> Outcome:
        """Model Exchange by FMPy's solver, restarted at each new input. 3,000 steps must do."""
        with self._opened(self.boost, FMU2Model) as (fmu, references):
            fmu.newDiscreteStates()
            fmu.enterContinuousTimeMode()
            calls = (fmu.getContinuousStates, fmu.setContinuousStates, fmu.getDerivatives)
            more = (fmu.getEventIndicators, fmu.getNominalsOfContinuousStates, fmu.setTime)
            no_input = SimpleNamespace(apply=lambda t: None)
            solver = CVodeSolver(2, 0, *calls, *more, no_input, 0.0, relativeTolerance=1e-9)
            law, measured = BoostLaw(), [references[name] for name in BoostLaw.inputs]
            began = time.perf_counter()
            for k in range(3000):
                fmu.enterEventMode()
                fmu.setReal([references["u"]], law.step(k * H, H, *fmu.getReal(measured)))
                fmu.newDiscreteStates()
                fmu.enterContinuousTimeMode()
                solver.reset(k * H)
                solver.step(k * H, (k + 1) * H)
                fmu.completedIntegratorStep()
            return (time.perf_counter() - began) / 3000, fmu.getReal(measured)

    def c_loop(self) -> Outcome:
        with self._opened(self.boost) as (fmu, references):
            wanted = np.array([references[name] for name in ("i_L", "v_C", "u")], dtype=np.uint32)
            loop = ctypes.CDLL(str(self.library)).bare_loop
            loop.argtypes = [
                *[ctypes.c_void_p] * 5,
                ctypes.c_long,
                ctypes.c_double,
                ctypes.c_void_p,
            ]
            calls = [
                address(getattr(fmu.dll, f"fmi2{n}")) for n in ("GetReal", "SetReal", "DoStep")
            ]
            log, began = np.empty((self.steps, 4)), time.perf_counter()
            if loop(fmu.component, *calls, wanted.ctypes.data, self.steps, H, log.ctypes.data):
                raise RuntimeError("the plant failed in the C loop")
            return self._since(began), log[-1, 1:3].tolist()

    def ecos(self) -> Outcome:
        from ecospy import EcosLib, EcosSimulation, EcosSimulationStructure

        EcosLib.set_log_level("err")
        with EcosSimulationStructure() as structure:
            structure.add_model("plant", str(self.boost))
            structure.add_model("law", str(self.controller))
            for name in BoostLaw.inputs:
                structure.make_real_connection(f"plant::{name}", f"law::{name}")
            structure.make_real_connection("law::u", "plant::u")
            with EcosSimulation(H, structure=structure) as simulation:
                simulation.init()
                began = time.perf_counter()
                simulation.step(self.steps)
                return self._since(began), [
                    simulation.get_real(f"plant::{n}") for n in BoostLaw.inputs
                ]

    def libcosim(self) -> Outcome:
        from libcosimpy.CosimExecution import CosimExecution
        from libcosimpy.CosimLogging import CosimLogLevel, log_output_level
        from libcosimpy.CosimObserver import CosimObserver
        from libcosimpy.CosimSlave import CosimLocalSlave

        log_output_level(CosimLogLevel.ERROR)
        execution = CosimExecution.from_step_size(round(H * 1e9))
        slaves = [CosimLocalSlave(str(path), path.stem) for path in (self.boost, self.controller)]
        plant, law = map(execution.add_local_slave, slaves)
        references = _references(self.boost)
        measured = [references[name] for name in BoostLaw.inputs]
        for k, reference in enumerate(measured):
            execution.connect_real_variables(plant, reference, law, k)
        execution.connect_real_variables(law, 2, plant, references["u"])
        execution.add_observer(observer := CosimObserver.create_last_value())
        began = time.perf_counter()
        execution.step(self.steps)
        return self._since(began), observer.last_real_values(plant, measured)

    def solve_ivp_per_sample(self) -> Outcome:
        """No FMU. It is so slow that 3,000 steps, which reach the same rest, must do."""

        def rates(t: float, z: Any, u: float) -> list[float]:
            return [
                (278 - 0.01 * z[0] - (1 - u) * z[1]) / 1.12e-3,
                ((1 - u) * z[0] - 0.05 * z[1] - 40) / 6.8e-3,
            ]

        law, z, log, began = BoostLaw(), [I_STAR, V_STAR], [], time.perf_counter()
        for k in range(3000):
            u = law.step(k * H, H, *z)
            log.append((k * H, *z, *u))
            z = solve_ivp(rates, (k * H, (k + 1) * H), z, args=u).y[:, -1].tolist()
        return (time.perf_counter() - began) / 3000, z

    def boost_cases(self) -> dict[str, Callable[[], Outcome]]:
        explicit = BOOST | {"controller.sampling": "explicit"}
        # Noise moves the control at every step, so that every step has its event.
        noisy = explicit | {"sensor.noise.i_L": 1e-6}
        exchange = noisy | {"plant.interface": "model-exchange"}
        return {
            "FMPy loop": lambda: self.fmpy_loop(self.boost, BoostLaw()),
            "C loop": self.c_loop,
            "pbcfmi, explicit": lambda: self.ours("boost-load-step", explicit, self.boost, 2),
            "pbcfmi, implicit": lambda: self.ours("boost-load-step", BOOST, self.boost, 2),
            "pbcfmi, centred": lambda: self.ours(
                "boost-load-step", BOOST | {"controller.sampling": "centred"}, self.boost, 2
            ),
            "the plant check alone": self.replay,
            "pbcfmi, explicit with noise": lambda: self.ours(
                "boost-load-step", noisy, self.boost, 2
            ),
            "pbcfmi, explicit with noise, Model Exchange": lambda: self.ours(
                "boost-load-step", exchange, self.boost, 2
            ),
            "FMPy loop, Model Exchange with CVODE": self.fmpy_cvode,
            "pbcfmi, plain Python slave": self.python_slave,
            "all of pbcfmi.run(), implicit": lambda: self.whole_run(
                "boost-load-step", BOOST, self.boost
            ),
            "ecos": self.ecos,
            "libcosim": self.libcosim,
            "solve_ivp for each sample": self.solve_ivp_per_sample,
        }

    def hvdc_cases(self) -> dict[str, Callable[[], Outcome]]:
        return {
            "FMPy loop": lambda: self.fmpy_loop(self.hvdc, HvdcLaw()),
            "pbcfmi, implicit": lambda: self.ours("hvdc-power-flow", HVDC, self.hvdc, 3),
        }

    def _since(self, began: float) -> float:
        return (time.perf_counter() - began) / self.steps

    def _changes(self, changes: dict[str, Any], fmu: Path) -> dict[str, Any]:
        return changes | {"stop_time": self.steps * H, "log_interval": H, "plant.fmu": fmu}

    def _plant(self, name: str, changes: dict[str, Any]) -> Path:
        import tomli_w

        scenario = self.folder / f"{name}.toml"
        scenario.write_text(tomli_w.dumps(prepare(name, changes).resolved))
        return pbcfmi.build(scenario, out=self.folder, exporter="builtin")[0]

    def _compile(self) -> None:
        host, here = platforms.PLATFORMS[platforms.host()], Path(__file__).parent
        shutil.copy(here / "law.h", self.folder)
        constants = {"I_STAR": I_STAR, "V_STAR": V_STAR, "U_STAR": U_STAR, "U_0": U_0}
        defines = "".join(f"#define {name} ({value!r})\n" for name, value in constants.items())
        (self.folder / "law.c").write_text(defines + (here / "native.c").read_text())
        self.library, self.controller = self.folder / f"law{host.suffix}", self.folder / "law.fmu"
        compile_c(["law.c"], self.library, host)
        description = f"""<?xml version="1.0" encoding="UTF-8"?>
<fmiModelDescription fmiVersion="2.0" modelName="law" guid="law">
<CoSimulation modelIdentifier="law"/><ModelVariables>
<ScalarVariable name="i_L" valueReference="0" causality="input">
<Real start="{I_STAR}"/></ScalarVariable>
<ScalarVariable name="v_C" valueReference="1" causality="input">
<Real start="{V_STAR}"/></ScalarVariable>
<ScalarVariable name="u" valueReference="2" causality="output"><Real/></ScalarVariable>
</ModelVariables><ModelStructure><Outputs><Unknown index="3" dependencies=""/></Outputs>
</ModelStructure></fmiModelDescription>"""
        binary = f"binaries/{host.fmi2_folder}/{self.library.name}"
        write_zip(
            self.controller,
            {"modelDescription.xml": description.encode(), binary: self.library.read_bytes()},
        )

    @contextlib.contextmanager
    def _opened(self, path: Path, kind: Any = FMU2Slave) -> Iterator[tuple[Any, dict[str, int]]]:
        description = fmpy.read_model_description(path)
        folder = fmpy.extract(path, self.folder / f"{path.stem} unpacked")
        fmu = kind(guid=description.guid, unzipDirectory=str(folder), modelIdentifier=path.stem)
        fmu.instantiate()
        fmu.setupExperiment()
        fmu.enterInitializationMode()
        fmu.exitInitializationMode()
        yield fmu, _references(path)
        fmu.freeInstance()


def _references(path: Path) -> dict[str, int]:
    return {v.name: v.valueReference for v in fmpy.read_model_description(path).modelVariables}
