"""One run of a system: laid out for the compiled loop, initialised, and stepped in chunks."""

import contextlib
import signal
import threading
import time
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack

import numpy as np
from tqdm import tqdm

from pbcfmi.codegen import native
from pbcfmi.core import limits
from pbcfmi.core.arrays import Array
from pbcfmi.core.errors import InputError, Interrupted, RunError, logger
from pbcfmi.core.timing import SAME_INSTANT, Clock, Curve
from pbcfmi.fmi import messages, stepping
from pbcfmi.fmi.system import Port, System

_CHUNK_SECONDS = 0.05
_BLOCK_VALUES = 250_000


def simulate(
    system: System,
    clock: Clock,
    logged: Sequence[Port],
    sink: Callable[[Array], None],
    jacobi: bool = False,
    every_step: bool = False,
) -> float:
    """Hand blocks of rows (time, then `logged`) to `sink`, also those before a failure.

    With `every_step`, thinning the rows to the clock's log interval is left to the sink.
    Returns the last time, which is before the clock's stop if a slave asked to end.
    """
    if clock.rows * (len(logged) + 1) > limits.LOGGED_VALUES:
        raise InputError(
            f"log_interval: {clock.rows:,} rows of {len(logged)} signals pass the limit of "
            f"{limits.LOGGED_VALUES:,} values. Raise log_interval."
        )
    system.check_steps(clock)
    simulation = _Simulation(system, clock, logged, jacobi)
    if every_step:
        simulation.runs["log_every"] = 1
    with ExitStack() as stack:
        simulation.initialise(stack)
        return simulation.run(sink)


class _Simulation:
    def __init__(self, system: System, clock: Clock, logged: Sequence[Port], jacobi: bool) -> None:
        self.clock, self.runs = clock, np.zeros(1, stepping.RUN)
        for field in ("start", "stop", "step", "steps", "log_every"):
            self.runs[field] = getattr(clock, field)
        self.runs["jacobi"], self.flags = jacobi, np.zeros(4, np.int64)
        self._ports = logged
        self.members = {name: system.members[name] for name in system.ordered()}
        self.slaves = np.zeros(len(self.members), stepping.SLAVE)
        slaves = [member.slave for member in self.members.values()]
        self.runs["first_modulator"] = sum(not slave.stops for slave in slaves)
        if any(slave.sets_the_step for slave in slaves):
            self.runs["is_paced"], self.runs["time"], self.runs["steps"] = 1, clock.start, 2**62
        self.inputs: dict[str, dict[str, int]] = {}
        self.outputs: dict[str, dict[str, int]] = {}
        self._place({*logged, *(s for m in self.members.values() for s in m.sources.values())})
        self.logged = np.array([self.outputs[s][name] for s, name in logged], dtype=np.int64)
        self._link()

    def _place(self, read: set[Port]) -> None:
        """Give each input and output its place in `values`."""
        size = 0
        for record, (name, member) in zip(self.slaves, self.members.items(), strict=True):
            slave, given = member.slave, {*member.sources, *member.scheduled}
            inputs = [n for n in slave.inputs if n in given]
            outputs = [n for n in slave.outputs if not slave.takes_subset or Port(name, n) in read]
            record["first"], record["inputs"], record["outputs"] = size, len(inputs), len(outputs)
            record["sampled"], record["every"] = slave.sampled, member.every
            record["checked"] = len(outputs) if slave.stays_finite else 0
            record["rigid"] = not slave.takes_any_step
            self.inputs[name] = {n: size + k for k, n in enumerate(inputs)}
            self.outputs[name] = {n: size + len(inputs) + k for k, n in enumerate(outputs)}
            size += len(inputs) + len(outputs)
        self.values = np.zeros(size)

    def _link(self) -> None:
        """Turn connections into pairs of places, and schedules into rows of one table."""
        links: list[int] = []
        tables: list[Array] = []
        self.slaves["row_applied"] = -1
        self.slaves["time"] = self.clock.start
        for record, (name, member) in zip(self.slaves, self.members.items(), strict=True):
            record["first_link"] = len(links)
            for target, source in member.sources.items():
                links += [self.outputs[source.slave][source.name], self.inputs[name][target]]
            if member.modulator:
                record["modulator"] = list(self.members).index(member.modulator)
            record["last_link"] = record["first_target"] = len(links)
            targets = [self.inputs[name][target] for target in member.scheduled]
            links += targets
            curve = Curve.join(member.curves, self.clock)
            self.values[targets] = curve.values[0]
            record["targets"], record["row"] = len(targets), sum(map(len, tables))
            rows = np.column_stack(
                [curve.times, curve.slopes.any(axis=1), curve.values, curve.slopes]
            )
            tables += [rows.ravel(), np.array([np.inf])]
        self.links, self.table = np.array(links, dtype=np.int64), np.concatenate(tables)

    def initialise(self, stack: ExitStack) -> None:
        for record, (name, member) in zip(self.slaves, self.members.items(), strict=True):
            io = self.values[record["first"] :][: record["inputs"] + record["outputs"]]
            ports = list(self.inputs[name]), list(self.outputs[name])
            with self._blaming(name):
                for field, value in member.slave.open(stack, self.clock, *ports, io).items():
                    record[field] = value
        # First values pass along direct dependencies, at least one link in each round.
        for _ in range(len(self.links) + 1):
            before = self.values.copy()
            for name, member in self.members.items():
                known = {n: self.values[self.inputs[name][n]] for n in member.scheduled}
                for target, source in member.sources.items():
                    giver = self.members[source.slave].slave
                    if not (giver.sampled or giver.stops):
                        known[target] = self.values[self.outputs[source.slave][source.name]]
                with self._blaming(name):
                    member.slave.initialise(known)
            if np.array_equal(before, self.values, equal_nan=True):
                break
        for index, (name, member) in enumerate(self.members.items()):
            with self._blaming(name):
                self.slaves["status"][index] = status = member.slave.begin()
            if status >= stepping.DISCARD and not self._ends(index, np.empty((0, 1))):
                raise self._failure(index)

    def run(self, sink: Callable[[Array], None]) -> float:
        clock, run, width = self.clock, self.runs[0], len(self.logged) + 1
        per_sample = 1 + sum(member.slave.stops for member in self.members.values())
        log = np.empty((max(_BLOCK_VALUES // width, 2 * per_sample), width))
        signals = (self.values, self.links, self.table, self.flags, self.logged)
        advance = stepping.bound(self.runs, self.slaves, *signals, log)
        chunk, failed = 8, -1
        bar = tqdm(
            total=clock.steps + 1,
            unit="step",
            unit_scale=True,
            leave=False,
            disable=None,
            delay=0.5,
        )
        with bar, _noting_interrupts() as interrupted:
            while run["k"] <= run["steps"] and failed < 0 and not interrupted:
                if run["rows"] + per_sample > len(log):
                    sink(log[: run["rows"]])
                    run["rows"] = 0
                room = (len(log) - run["rows"]) // per_sample * run["log_every"]
                began, count = time.perf_counter(), min(chunk, room, run["steps"] + 1 - run["k"])
                with self._listening():
                    failed = advance(run["k"] + count)
                for member in self.members.values():
                    member.slave.check_steps()
                pace = (time.perf_counter() - began) / count
                chunk = max(1, int(min(16 * chunk, _CHUNK_SECONDS / max(pace, 1e-9))))
                bar.update(count)
                if failed >= 0 and self._ends(failed, log):
                    failed = -1
            if run["k"] > run["steps"]:
                self._blank_the_absent(log[run["rows"] - 1])
            sink(log[: run["rows"]])
        if failed >= 0:
            raise self._failure(failed)
        if interrupted:
            raise Interrupted(
                f"interrupted at t = {min(clock.start + run['k'] * clock.step, clock.stop):.9g} s."
            )
        return float(run["stop"])

    def _ends(self, index: int, log: Array) -> bool:
        """If the slave that stopped asks to end the run, make its last point the run's."""
        name, record, run = list(self.members)[index], self.slaves[index], self.runs[0]
        reached = self.flags.view(float)[3]
        if (end := self.members[name].slave.ended_at(int(record["status"]), reached)) is None:
            return False
        end = float(self.clock.snap(min(max(end, record["time"]), run["stop"])))
        if end < run["stop"]:
            logger.warning("the slave '%s' ended the simulation at t = %.9g s.", name, end)
        end = max(end, self.clock.start + run["k"] * self.clock.step)  # a slow slave steps late
        if run["rows"] and log[run["rows"] - 1, 0] == end:
            run["rows"] -= 1
        # The others still have to get there, unless the run has not begun.
        run["sampled"] = len(log) > 0
        run["stop"], run["steps"] = end, run["k"] + run["sampled"]
        steps = (end - self.slaves["time"]) / (self.slaves["every"] * self.clock.step)
        unable = (self.slaves["rigid"] > 0) & (steps > 0) & (np.abs(steps - 1) > SAME_INSTANT)
        self.slaves["time"][unable] = np.inf
        record["status"], record["time"] = 0, end
        return True

    def _blank_the_absent(self, row: Array) -> None:
        """A slave that had gone past an early end, or cannot stop at it, has no value there."""
        for record, name in zip(self.slaves, self.members, strict=True):
            if not record["sampled"] and record["time"] > row[0]:
                row[1:][[port.slave == name for port in self._ports]] = np.nan

    def _failure(self, index: int) -> RunError | Interrupted:
        name, record = list(self.members)[index], self.slaves[index]
        slave = self.members[name].slave
        if isinstance(slave.error, KeyboardInterrupt):
            return Interrupted(f"interrupted at t = {record['time']:.9g} s.")
        if record["status"] == stepping.NOT_FINITE:
            values = {n: self.values[k] for n, k in self.outputs[name].items()}
            output = next(n for n, value in values.items() if not np.isfinite(value))
            cause = f"its output {output} is {values[output]}. If the loop diverges, lower the step"
        else:
            cause = slave.explain(int(record["status"])).rstrip(".")
        error = RunError(f"the slave '{name}' failed at t = {record['time']:.9g} s: {cause}.")
        error.__cause__ = slave.error
        return error

    def _listening(self) -> contextlib.AbstractContextManager[None]:
        printing = [member.slave for member in self.members.values() if member.slave.prints]

        def hear(messages: list[messages.Printed]) -> None:
            # Nothing says which of them printed. An error is shown only by the one that fails.
            printing[0].hear(messages)
            for slave in printing[1:]:
                slave.hear([message for message in messages if message.status >= stepping.DISCARD])

        return messages.captured(hear) if printing else contextlib.nullcontext()

    @contextlib.contextmanager
    def _blaming(self, name: str) -> Iterator[None]:
        try:
            with self._listening():
                yield
        except (InputError, OSError):
            raise
        except Exception as error:  # FMPy raises plain exceptions
            slave = self.members[name].slave
            slave.error = error
            cause = slave.explain(3).rstrip(".")
            raise RunError(
                f"the slave '{name}' failed to start at t = {self.clock.start:g} s: {cause}."
            ) from error


class Stepper(_Simulation):
    """A run that takes one step at a time. Its caller may write the driven inputs in `values`."""

    def __init__(self, system: System, clock: Clock, logged: Sequence[Port], rows: int) -> None:
        """A step may log so many `rows`."""
        super().__init__(system, clock, logged, jacobi=False)
        weakref.finalize(self, (stack := ExitStack()).close)
        self.initialise(stack)
        self.slaves["row_applied"], self._log = (
            self.slaves["row"],
            np.empty((rows, len(logged) + 1)),
        )
        signals = (self.values, self.links, self.table, self.flags, self.logged)
        self._advance = stepping.bound(self.runs, self.slaves, *signals, self._log)
        self._run = native.struct(stepping.SOURCE, "Run").from_buffer(self.runs)
        self._prints = any(member.slave.prints for member in self.members.values())

    @property
    def has_ended(self) -> bool:
        return self._run.k + 1 >= self.clock.steps / 4  # a modulator may make longer steps

    def step(self) -> Array:
        """Return the rows of that step, which hold only until the next."""
        self._run.rows = 0
        with self._listening() if self._prints else contextlib.nullcontext():
            failed = self._advance(self._run.k + 1)
        if failed >= 0:
            raise self._failure(failed)
        return self._log[: self._run.rows]


@contextlib.contextmanager
def _noting_interrupts() -> Iterator[list[bool]]:
    """Let Ctrl-C end the run between chunks. A second one breaks into a slave that hangs."""
    noted: list[bool] = []

    def note(*_: object) -> None:
        if noted:
            raise KeyboardInterrupt
        noted.append(True)

    ours = threading.current_thread() is threading.main_thread()
    if not ours or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield noted
        return
    signal.signal(signal.SIGINT, note)
    try:
        yield noted
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
