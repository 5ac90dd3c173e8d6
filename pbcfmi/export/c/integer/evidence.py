"""What is checked of a controller in fixed point, beyond its run in the loop."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pbcfmi.bench.bench import Bench
from pbcfmi.bench.region import Frozen
from pbcfmi.control.laws.linear_form import LinearForm
from pbcfmi.core.arrays import Array
from pbcfmi.core.errors import RunError, logger
from pbcfmi.core.units import show
from pbcfmi.export.c.integer.files import IntegerCode, Sample
from pbcfmi.export.c.loop_test import compiled, signals_with

_PHASE, _DECIBELS = 1.0, 0.5
"""Rounded coefficients that move a margin by more than this get a warning."""
_TIME_CONSTANTS, _FEWEST_STEPS, _MOST_STEPS = 40, 4000, 100_000
_MOST_POINTS = 8


def samples_to_replay(code: IntegerCode, bursts: Array) -> list[Sample]:
    """Return the run's bursts end to end, and then jumps across the sensors' ranges."""
    c, random = code.c, np.random.default_rng(0)
    ends = np.cumsum([len(c.structure.first.controls), len(c.sensors), len(c.setpoints), 1])
    _, z, r, is_enabled, _ = np.hsplit(np.concatenate(bursts), ends)
    samples: list[Sample] = list(
        zip(z.tolist(), r.tolist(), (is_enabled[:, 0] != 0).tolist(), strict=True)
    )
    zeros, units = np.transpose(list(code.controller.sensors.values()))
    for _ in range(16):
        extreme = zeros + units * code.controller.word * random.choice([-0.98, 0, 0.98], len(zeros))
        samples += [(extreme.tolist(), r[-1].tolist(), True)] * 8
    return samples


def check_the_bits(code: IntegerCode, replay: str) -> None:
    """Refuse C that does not give just what its Python model gives."""
    renamed = replay.replace("int main(void)", "EXPORTED int replay(void)")
    if compiled(code, renamed).replay():
        raise RunError(
            "the C was not written, since it differs from its Python model. Please report that as "
            "a fault of pbcfmi, with the scenario."
        )


def moved_margins(bench: Bench, code: IntegerCode) -> str:
    """Say how far the rounded coefficients move the margins, and warn if that is far."""
    law = bench.laws[0]
    assert isinstance(law, LinearForm)
    rounded = replace(bench, laws=[law.with_filter(code.controller.arithmetic.rounded)])
    phase = decibels = 0.0
    for exact, other in zip(bench.assessments, rounded.assessments, strict=True):
        if exact.margins and not other.margins:
            raise RunError(
                "the C was not written, since the loop is not stable with its coefficients "
                "rounded. Narrow the sensors' ranges, or choose another arithmetic."
            )
        if (before := exact.margins) and (after := other.margins):
            phase = max(phase, abs((after["phase"] or 0) - (before["phase"] or 0)))
            decibels = max(
                decibels, abs(20 * math.log10((after["gain"] or 1) / (before["gain"] or 1)))
            )
    moved = f"by up to {phase:.2f}° and {decibels:.2f} dB"
    if phase > _PHASE or decibels > _DECIBELS:
        logger.warning(
            "rounding the coefficients moves the margins %s. Narrow the sensors' ranges, or "
            "choose another arithmetic.",
            moved,
        )
    return f"Rounding the coefficients moves the margins {moved}."


def limit_cycle(bench: Bench, code: IntegerCode) -> str:
    """Hold the loop at each operating point with no noise, and say whether it keeps moving."""
    points = [p for p in dict.fromkeys([*bench.visited, *bench.region]) if bench.assess(p).margins]
    points = points[:: 1 + (len(points) - 1) // _MOST_POINTS] if points else []
    if not (cycles := [cycle for point in points for cycle in _cycle_at(bench, code, point)]):
        return f"It has no limit cycle at the {len(points)} operating points that were tried."
    name, (_, unit) = next(iter(bench.plant.setpoints.items()))
    output, control = np.max(cycles, axis=0)
    found = (
        f"a limit cycle at {len(cycles)} of {len(points)} operating points, of up to "
        f"{show(output, unit, 2)} in {name} and {control:.2g} in the control, peak to peak"
    )
    sensor = code.controller.regulated[0]
    if output > code.controller.sensors[sensor].unit * code.controller.adc_steps[0] / 2:
        logger.warning("the C has %s. A finer timer, a coarser ADC or q31 may remove it.", found)
        return "It has a limit cycle, which the warning describes."
    return f"It has {found}."


def _cycle_at(bench: Bench, code: IntegerCode, point: Frozen) -> Iterator[tuple[float, float]]:
    """Yield the swing of the first regulated signal and that of the controls, if they swing."""
    slowest = -1 / math.log(min(bench.assess(point).spectral_radius or 0.5, 1 - 1e-9))
    steps = int(np.clip(_TIME_CONSTANTS * slowest, _FEWEST_STEPS, _MOST_STEPS))
    quiet = bench.sensor.model_copy(update={"noise": {}})
    held = replace(bench.held_at(point, steps), sensor=quiet, starts_periodic=True)
    signals = signals_with(held, code, [next(iter(bench.plant.setpoints))])
    output, controls = np.hsplit(signals[-len(signals) // 4 :], [1])
    changes = np.diff(controls, axis=0)
    if ((changes > 0).any(axis=0) & (changes < 0).any(axis=0)).any():  # and so it is no slow tail
        yield float(np.ptp(output)), float(np.ptp(controls, axis=0).max())
