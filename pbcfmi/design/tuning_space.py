"""The parameters that a tuning may change, as a vector of decades."""

from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np
import scipy

from pbcfmi.analysis.passive import PassiveControllers
from pbcfmi.control.laws.law import ControlLaw
from pbcfmi.control.laws.linear import Linear
from pbcfmi.control.laws.pbc import GAINS, Pbc
from pbcfmi.core.arrays import Matrix, Vector
from pbcfmi.core.errors import InputError
from pbcfmi.design import gain_rule
from pbcfmi.loop.period_map import Loop, averaged_loop
from pbcfmi.plants.model import per_mass

Gains = Mapping[str, Any]
"""Keys of the [controller] table, with their values."""

_DECADES = 2.0


class Space(Protocol):
    start_gains: Gains
    """The scenario's own values of all that is searched."""
    starts: list[Vector]
    bounds: Matrix

    def gains(self, x: Vector) -> Gains: ...


def space_of(loop: Loop, is_certified: bool) -> Space:
    """`loop` is that at the start of the run."""
    if isinstance(law := loop.tasks[0].structure.law, Linear) and law.num_z:
        return ScaledInS(law, loop.period)
    if not isinstance(law, Pbc):
        # Tustin's method maps a pole above half the sample rate to one that rings.
        return Scaled(law.parameters(), {"poles": 0.5 / loop.period})
    if is_certified or not (law.has_estimator or law.voltage_loop_bandwidth):
        return PassiveGains(law, loop)
    names = ("K_P", "estimator", "voltage_loop")
    # An estimate is as quick as it can be once it takes in all of an error in one sample.
    highest = dict.fromkeys(names[1:], 0.6 / loop.period)
    return Scaled({name: getattr(law, name) for name in names if getattr(law, name)}, highest, law)


class Scaled:
    """Each number other than 0 keeps its sign, and may move by two decades."""

    def __init__(
        self, given: Gains, highest: Mapping[str, float], passive: ControlLaw | None = None
    ) -> None:
        """For the `passive` law, the leakage and the integrator follow K_P as in the gain rule."""
        self._searched = given
        self._numbers = np.concatenate([np.empty(0), *map(_numbers, given.values())])
        if not (count := int(np.count_nonzero(self._numbers))):
            raise InputError(
                "tune: the law has no parameter other than 0 to scale. Give it a start."
            )
        self.start_gains: Gains = dict(given)
        self._law = passive
        self.starts, self.bounds = [np.zeros(count)], np.tile([-_DECADES, _DECADES], (count, 1))
        if passive:
            self.start_gains = {**{name: getattr(self._law, name) for name in GAINS}, **given}
        ceilings = [highest.get(name, np.inf) for name in given for x in _numbers(given[name]) if x]
        room = np.log10(ceilings / np.abs(self._numbers[self._numbers != 0]))
        self.bounds[:, 1] = np.clip(room, 0.0, _DECADES)

    def gains(self, x: Vector) -> Gains:
        numbers = self._numbers.copy()
        numbers[numbers != 0] *= 10**x
        values = iter(map(_rounded, numbers))
        gains = {name: _like(value, values) for name, value in self._searched.items()}
        if self._law and isinstance(K_P := gains.get("K_P"), float):
            factor = K_P / self.start_gains["K_P"]
            for name, k in (("K_I", factor), ("K_L", 1 / factor)):
                gains[name] = _like(
                    self.start_gains[name], map(_rounded, k * _numbers(self.start_gains[name]))
                )
        return gains


class ScaledInS(Scaled):
    """A compensator in z is searched in s, where its coefficients do not nearly cancel."""

    def __init__(self, law: Linear, step: float) -> None:
        num, den = law.polynomials()
        super().__init__({"num": (num / den[0]).tolist(), "den": (den[1:] / den[0]).tolist()}, {})
        self.start_gains, self._step = {"num_z": law.num_z, "den_z": law.den_z}, step

    def gains(self, x: Vector) -> Gains:
        in_s = super().gains(x)
        num_z, den_z = scipy.signal.bilinear(in_s["num"], [1.0, *in_s["den"]], 1 / self._step)
        return {"num_z": num_z.tolist(), "den_z": den_z.tolist()}


class PassiveGains:
    """K_P, K_I·K_L, K_D, K_L and the estimator's bandwidths, around the plant's own scales."""

    def __init__(self, law: Pbc, loop: Loop) -> None:
        passive, step = PassiveControllers.of(loop), loop.period
        assert passive
        self._estimator = law.estimator_bandwidths
        self.start_gains: Gains = {
            name: getattr(law, name) for name in (*GAINS, *["estimator"] * law.has_estimator)
        }

        F, g = loop.model.jacobians(loop.z_star, loop.u_star)
        poles = np.linalg.eigvals(per_mass(loop.model, F))
        omega = np.abs(poles.imag).max() or max(np.abs(poles).max(), 0.002 / step)
        slope = passive.slope(loop.u_star).mean()
        B = np.linalg.norm(g.T @ per_mass(loop.model, g), 2)
        centres = np.log10([omega / (B * slope), omega / slope, 1 / (B * slope), B / omega])
        self.bounds = centres[:, None] + [[-3, 2], [-2, 2.5], [-4, 1], [-2, 5]]
        # Beyond a fiftieth of the sample rate, an estimator adds more noise than speed.
        fastest, bandwidths = 0.02 / step, np.log10(_numbers(self._estimator or []))
        limits = np.log10([min(omega / (2 * np.pi), fastest) / 10, fastest])
        self.bounds = np.vstack([self.bounds, np.tile(limits, (len(bandwidths), 1))])

        bare = [Pbc(**task.structure.law.model_dump(exclude=set(GAINS))) for task in loop.tasks]
        designed = gain_rule.designed(
            averaged_loop(
                [task.structure for task in loop.tasks], loop.nominal, loop.nominal
            ).with_laws(bare)
        )[0]
        self.starts = []
        for start in (designed, law):
            K_P, K_I, K_D, K_L = (np.abs(_numbers(getattr(start, name))).max() for name in GAINS)
            x = np.log10(np.maximum([K_P, K_I * K_L, K_D, K_L], 1e-300))
            self.starts.append(np.clip(np.append(x, bandwidths), *self.bounds.T))

    def gains(self, x: Vector) -> Gains:
        K_P, leak_rate, K_D, K_L, *bandwidths = 10**x
        gains = dict(zip(GAINS, map(_rounded, (K_P, leak_rate / K_L, K_D, K_L)), strict=True))
        if not bandwidths:
            return gains
        return gains | {"estimator": _like(self._estimator, iter(map(_rounded, bandwidths)))}


def _numbers(value: Any) -> Vector:
    return np.ravel(list(value.values()) if isinstance(value, dict) else value).astype(float)


def _like(shape: Any, values: Any) -> Any:
    """Return the next values as a number, a list or a table, whichever `shape` is."""
    if isinstance(shape, dict):
        return {key: next(values) for key in shape}
    return [_like(entry, values) for entry in shape] if isinstance(shape, list) else next(values)


def _rounded(value: float) -> float:
    return float(f"{value:.3g}")
