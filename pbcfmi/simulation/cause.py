"""Why a sampled loop strays from its continuous law, found by running it again without each."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from pbcfmi.bench.bench import Bench
from pbcfmi.bench.doubts import sampling_warning
from pbcfmi.control.laws.pbc import Pbc
from pbcfmi.core.errors import InputError
from pbcfmi.core.units import show
from pbcfmi.scenario.schema import SensorTable

_TIMES_THE_RUN, _LEAST_SECONDS = 3.0, 1.0


class _OutOfTimeError(Exception):
    pass


class Reruns:
    """Runs variants of a scenario, for at most three times as long as its own run took."""

    def __init__(
        self, excess: Callable[[Bench], float], cost: Callable[[Bench], float], seconds: float
    ) -> None:
        """`cost` foretells the seconds that a variant takes, and `seconds` are the run's own."""
        self._excess, self._cost = excess, cost
        self._left = max(_TIMES_THE_RUN * seconds, _LEAST_SECONDS)

    def excess(self, variant: Bench) -> float:
        """Return its worst error over the one allowed."""
        if self._cost(variant) > self._left:
            raise _OutOfTimeError
        self._left -= self._cost(variant)
        return self._excess(variant)


def find_cause(bench: Bench, first: float, reruns: Reruns) -> dict[str, Any]:
    """Find why the comparison has failed. `first` is the run's error over the one allowed."""
    if warning := sampling_warning(bench):
        kind = "instability" if any(a.is_unstable for _, a in bench.assessed) else "chatter"
        return _cause(kind, f": {warning}")
    try:
        return _by_reruns(bench, first, reruns)
    except _OutOfTimeError:
        text = "Finding the cause would take long. Shorten the run to have it found."
        return {"kind": None, "step": None, "text": text}


def _by_reruns(bench: Bench, first: float, reruns: Reruns) -> dict[str, Any]:
    effects: dict[str, dict[str, Any]] = {}
    if any([*bench.sensor.noise.values(), *bench.sensor.resolution.values()]):
        effects["noise"] = {"sensor": SensorTable()}
    if max(bench.delays) > (least := bench.modulator.extra_delay if bench.modulator else 0):
        effects["delay"] = {"delays": [least] * len(bench.delays)}
    if len(effects) > 1:
        effects["noise and delay"] = effects["noise"] | effects["delay"]
    ideal = bench
    for kind, changes in effects.items():
        if (first := reruns.excess(ideal := replace(bench, **changes))) <= 1:
            return _cause(kind, ", which the continuous law does not have: without, it follows.")

    remedies, step, centred = [], None, {"sampling": "centred"}
    laws = [law.model_copy(update=centred) if isinstance(law, Pbc) else law for law in ideal.laws]
    if laws != list(ideal.laws) and reruns.excess(replace(ideal, laws=laws)) <= 1:
        remedies.append('with controller.sampling = "centred"')
    try:
        step = _passing_step(ideal, first, reruns)
    except _OutOfTimeError:
        if not remedies:
            raise
    if step and any(converter.every > 1 for converter in bench.converters):
        remedies.append(f"with each step {bench.clock.step / step:.0f} times shorter")
    elif step:
        remedies.append(f"at a step of {show(step, 's')}")
    if not remedies:
        return {"kind": None, "step": None, "text": "No shorter step that was tried cures it."}
    subject = f"Without the {list(effects)[-1]}, the loop" if effects else "The loop"
    return _cause("sampling", f". {subject} follows {', or '.join(remedies)}.", step)


def _passing_step(bench: Bench, worst: float, reruns: Reruns) -> float | None:
    """Halve the step until the comparison passes. Halving keeps the events on their samples."""
    clock = bench.clock
    interval = None if bench.modulator else clock.step * clock.log_every
    for _ in range(6):
        halvings = max(1, math.ceil(math.log2(min(worst, 1e3)) / 2))  # as if of second order
        try:
            clock = replace(clock, step=clock.step / 2**halvings, log_interval=interval)
        except InputError:
            break
        if (worst := reruns.excess(replace(bench, clock=clock))) <= 1:
            return clock.step
    return None


def _cause(kind: str, rest: str, step: float | None = None) -> dict[str, Any]:
    return {"kind": kind, "step": step, "text": f"The cause is {kind}{rest}"}
