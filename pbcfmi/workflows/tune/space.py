"""The parameters that a tuning may change, as a vector of decades."""

from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np

from pbcfmi.analysis import gain_rule
from pbcfmi.analysis.closed_loop import Setup
from pbcfmi.control.law import ControlLaw
from pbcfmi.control.pbc import GAINS
from pbcfmi.core.errors import InputError
from pbcfmi.core.timing import Matrix, Vector
from pbcfmi.plants.model import per_mass

Gains = Mapping[str, Any]
"""Keys of the [controller] table, with their values."""

_DECADES = 2.0


class Space(Protocol):
    own: Gains
    """The scenario's own values of all that is searched."""
    starts: list[Vector]
    bounds: Matrix

    def gains(self, x: Vector) -> Gains: ...


def space_of(setup: Setup, is_certified: bool) -> Space:
    law, first = setup.laws[0], setup.diagrams[0].first
    if not law.passive_form(first):
        # Tustin's method maps a pole above half the sample rate to one that rings.
        return Scaled(law.parameters(), {"poles": 0.5 / setup.step})
    if is_certified or not (law.has_estimator or law.voltage_loop_bandwidth):
        return PassiveGains(setup)
    names = ("K_P", "estimator", "voltage_loop")
    # An estimate is as quick as it can be once it takes in all of an error in one sample.
    highest = dict.fromkeys(names[1:], 0.6 / setup.step)
    return Scaled({name: getattr(law, name) for name in names if getattr(law, name)}, highest, law)


class Scaled:
    """Each number other than 0 keeps its sign, and may move by two decades."""

    def __init__(
        self, own: Gains, highest: Mapping[str, float], passive: ControlLaw | None = None
    ) -> None:
        """For the `passive` law, the leakage and the integrator follow K_P as in the gain rule."""
        self._searched = own
        self._numbers = np.concatenate([np.empty(0), *map(_numbers, own.values())])
        if not (count := int(np.count_nonzero(self._numbers))):
            raise InputError(
                "tune: the law has no parameter other than 0 to scale. Give it a start."
            )
        self.own: Gains = dict(own)
        self._law = passive
        self.starts, self.bounds = [np.zeros(count)], np.tile([-_DECADES, _DECADES], (count, 1))
        if passive:
            self.own = {**{name: getattr(self._law, name) for name in GAINS}, **own}
        ceilings = [highest.get(name, np.inf) for name in own for x in _numbers(own[name]) if x]
        room = np.log10(ceilings / np.abs(self._numbers[self._numbers != 0]))
        self.bounds[:, 1] = np.clip(room, 0.0, _DECADES)

    def gains(self, x: Vector) -> Gains:
        numbers = self._numbers.copy()
        numbers[numbers != 0] *= 10**x
        values = iter(map(_rounded, numbers))
        found = {name: _like(own, values) for name, own in self._searched.items()}
        if self._law and isinstance(K_P := found.get("K_P"), float):
            factor = K_P / self.own["K_P"]
            for name, k in (("K_I", factor), ("K_L", 1 / factor)):
                found[name] = _like(self.own[name], map(_rounded, k * _numbers(self.own[name])))
        return found


class PassiveGains:
    """K_P, K_I·K_L, K_D, K_L and the estimator's bandwidths, around the plant's own scales."""

    def __init__(self, setup: Setup) -> None:
        law, loop, step = setup.laws[0], setup.at(setup.nominal.curve.times[0]), setup.step
        assert loop.passive
        self._estimator = law.estimator_bandwidths
        self.own: Gains = {
            name: getattr(law, name) for name in (*GAINS, *["estimator"] * law.has_estimator)
        }

        F, g = loop.model.jacobians(loop.z_star, loop.u_star)
        poles = np.linalg.eigvals(per_mass(loop.model, F))
        omega = np.abs(poles.imag).max() or max(np.abs(poles).max(), 0.002 / step)
        slope, B = (
            loop.passive.slope(loop.u_star).mean(),
            np.linalg.norm(g.T @ per_mass(loop.model, g), 2),
        )
        centres = np.log10([omega / (B * slope), omega / slope, 1 / (B * slope), B / omega])
        self.bounds = centres[:, None] + [[-3, 2], [-2, 2.5], [-4, 1], [-2, 5]]
        # Beyond a fiftieth of the sample rate, an estimator adds more noise than speed.
        fastest, bandwidths = 0.02 / step, np.log10(_numbers(self._estimator or []))
        limits = np.log10([min(omega / (2 * np.pi), fastest) / 10, fastest])
        self.bounds = np.vstack([self.bounds, np.tile(limits, (len(bandwidths), 1))])

        bare = [type(own)(**own.model_dump(exclude=set(GAINS))) for own in setup.laws]
        designed = gain_rule.designed(setup.with_gains(bare), loop.nominal, step)[0]
        self.starts = []
        for own in (designed, law):
            K_P, K_I, K_D, K_L = (np.abs(_numbers(getattr(own, name))).max() for name in GAINS)
            x = np.log10(np.maximum([K_P, K_I * K_L, K_D, K_L], 1e-300))
            self.starts.append(np.clip(np.append(x, bandwidths), *self.bounds.T))

    def gains(self, x: Vector) -> Gains:
        K_P, leak_rate, K_D, K_L, *bandwidths = 10**x
        found = dict(zip(GAINS, map(_rounded, (K_P, leak_rate / K_L, K_D, K_L)), strict=True))
        if not bandwidths:
            return found
        return found | {"estimator": _like(self._estimator, iter(map(_rounded, bandwidths)))}


def _numbers(value: Any) -> Vector:
    return np.ravel(list(value.values()) if isinstance(value, dict) else value).astype(float)


def _like(shape: Any, values: Any) -> Any:
    """Return the next values as a number, a list or a table, whichever `shape` is."""
    if isinstance(shape, dict):
        return {key: next(values) for key in shape}
    return [_like(own, values) for own in shape] if isinstance(shape, list) else next(values)


def _rounded(value: float) -> float:
    return float(f"{value:.3g}")
