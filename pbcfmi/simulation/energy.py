"""Energy along a logged run."""

from collections.abc import Sequence

import numpy as np

from pbcfmi.analysis.certificate import Certificate
from pbcfmi.core.timing import Array, Values
from pbcfmi.core.timing.timeline import Timeline
from pbcfmi.plants.form import mass
from pbcfmi.plants.model import Plant


class PowerBalance:
    """Stored energy H, and the residual dH/dt − (E(u)ᵀz − zᵀRz − ΣP), block by block.

    The residual is a mean over the time since the row before, by the trapezoidal rule. It is
    small only if the FMU obeys the Python model's balance and the log resolves the transient.
    """

    def __init__(self, plant: Plant, actual: Timeline) -> None:
        models = [plant.matrices(actual.at(t)) for t in actual.probes()]
        self._M, self._lossy = mass(models[0]), np.nonzero(np.any([m.R for m in models], axis=0))
        self._switched = np.nonzero(np.any([m.E_u for m in models], axis=0))

        def coefficients(p: Values) -> Array:
            model = plant.matrices(p)
            losses, switched = -model.R[self._lossy], model.E_u[self._switched]
            return np.concatenate([model.E, losses, switched, [-model.P.sum()]])

        self._first, self._varying, self._curve = actual.map_varying(coefficients)
        self._before: tuple[Array, Array, Array] | None = None

    def __call__(self, times: Array, z: Array, u: Array) -> tuple[Array, Array]:
        t_0, z_0, u_0 = self._before or (times[:1], z[:1], u[:1])
        self._before = times[-1:].copy(), z[-1:].copy(), u[-1:].copy()
        times, z = np.append(t_0, times), np.vstack([z_0, z])
        terms = np.hstack([z, z[:, self._lossy[0]] * z[:, self._lossy[1]]])
        terms = (terms[1:] + terms[:-1]) / 2
        held = np.vstack([u_0, u[:-1]])[:, self._switched[0]] * terms[:, self._switched[1]]
        terms = np.hstack([terms, held, np.ones((len(terms), 1))])
        changed = self._curve.at((times[1:] + times[:-1]) / 2) - self._first[self._varying]
        supplied = terms @ self._first + (terms[:, self._varying] * changed).sum(axis=1)
        energy, span = 0.5 * np.einsum("ij,ij->i", z @ self._M, z), np.diff(times)
        stored = np.divide(np.diff(energy), span, out=supplied.copy(), where=span > 0)
        return energy[1:], stored - supplied


def lyapunov(
    starts: Sequence[float],
    certificates: Sequence[Certificate | None],
    times: Array,
    z: Array,
    s: Array,
) -> Array:
    """About each interval's own equilibrium; NaN in an interval that has none."""
    values, firsts = np.full(len(times), np.nan), np.searchsorted(times, [*starts, np.inf])
    for k in np.flatnonzero(np.diff(firsts)).tolist():
        if certificate := certificates[k]:
            rows = slice(firsts[k], firsts[k + 1])
            values[rows] = certificate.lyapunov(z[rows], s[rows])
    return values
