"""The controller as firmware has it: the same blocks, arranged for a short and bounded step."""

from dataclasses import replace

import numpy as np

from pbcfmi.codegen.trees import filled, flat
from pbcfmi.control.blocks.estimator import DisturbanceEstimator
from pbcfmi.control.blocks.passive import Implicit, SampledPassiveLaw
from pbcfmi.control.blocks.sensors import FeedForward
from pbcfmi.control.controller import Controller
from pbcfmi.control.signals import Settled
from pbcfmi.core.arrays import Matrix
from pbcfmi.plants.bilinear import Bilinear
from pbcfmi.plants.model import SmoothModel, state_scales

_SOLVED = 1e-3
"""Newton's method must bring u this near to the solution, as a fraction of its range."""
_MOST_ITERATIONS = 8
_QUICK = 0.02
"""With this gain in a step, single precision leaves a sum within 3e-6 of its value."""
_UPSETS = np.geomspace(1e-4, 1.0, 17)
"""The changes of a measurement on which that is tried, as fractions of the state's scale."""


def with_matrices(controller: Controller) -> Controller:
    """Return it with a bilinear model's formulas multiplied out, so that no step works them out."""
    model, blocks = controller.design.model, controller.blocks
    if not (isinstance(model, SmoothModel) and (bilinear := Bilinear.of(model))):
        return controller
    if isinstance(feed_forward := blocks.get(FeedForward.name), FeedForward):
        by_input = feed_forward.model_by_input
        once, twice = (_matrices_after(model, k * by_input) - flat(bilinear) for k in (1, 2))
        once[np.abs(once) < 1e-12 * np.abs(flat(bilinear))] = 0.0
        if not np.allclose(2 * once, twice, rtol=1e-9, atol=1e-12 * np.abs(flat(bilinear)).max()):
            return controller
        blocks = blocks | {FeedForward.name: replace(feed_forward, model_by_input=once)}
    return replace(controller, design=replace(controller.design, model=bilinear), blocks=blocks)


def _matrices_after(model: SmoothModel, changes: Matrix) -> Matrix:
    return np.array([flat(Bilinear.of(filled(model, flat(model) + row))) for row in changes])


def with_fixed_iterations(controller: Controller, at: Settled, h: float) -> Controller:
    """Return it with the fewest Newton steps that solve its law after an upset of any size."""
    if not isinstance(law := controller.blocks["law"], Implicit):
        return controller
    design, n = controller.design, len(at.z)
    sizes = np.abs(at.measurements) + np.resize(state_scales(design.model, at.z), n).min()
    upsets = np.concatenate([np.diag(sizes) * size for size in (*_UPSETS, *-_UPSETS)])

    def controls(variant: Controller) -> Matrix:
        blocks = dict(variant.blocks)
        blocks.pop("limiter", None)  # which would hide the law's control
        variant = replace(variant, blocks=blocks, monitors=0)
        state = replace(variant.settled(design, at), h_previous=h)
        with np.errstate(all="ignore"):
            return np.array([variant.step(state, at.measurements + x, h)[1].u for x in upsets])

    solved = controls(controller)
    for count in range(1, _MOST_ITERATIONS + 1):
        bounded = replace(
            controller, blocks=controller.blocks | {"law": replace(law, iterations=count)}
        )
        if not (np.abs(controls(bounded) - solved) > _SOLVED * (design.high - design.low)).any():
            break
    return bounded


def with_plain_sums(controller: Controller, h: float) -> Controller:
    """Return it without Kahan's method in the blocks that settle too quickly to need it."""
    blocks, design = dict(controller.blocks), controller.design
    for name, block in controller.blocks.items():
        if isinstance(block, DisturbanceEstimator):
            rate = 2 * np.pi * np.min(block.estimator)
        elif isinstance(block, SampledPassiveLaw):
            slope = block.law.saturation(design).slope(design.u_star, design.u_star)
            rate = np.linalg.eigvals(block.law.K_I @ block.law.K_L * slope).real.min()
        else:
            continue
        blocks[name] = replace(block, compensates_rounding=bool(rate * h < _QUICK))
    return replace(controller, blocks=blocks)
