"""The passivity-based PID family: PID, PLID, mPID and mPLID are one law."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field

from pbcfmi.control.blocks.passive import Centred, Explicit, Implicit, SampledPassiveLaw
from pbcfmi.control.continuous import PassiveLaw
from pbcfmi.control.laws.law import ControlLaw, Gain
from pbcfmi.control.nominal.model import Nominal
from pbcfmi.control.shapes import shape_of
from pbcfmi.core.arrays import Matrix, is_semidefinite
from pbcfmi.core.errors import InputError, about, suggest
from pbcfmi.core.settings import Positive, Settings, check_sign, flatten, quantity
from pbcfmi.core.units import to_si

_PREDICTING = {"implicit": Implicit, "centred": Centred}
AUTO = "auto"
GAINS = ("K_P", "K_I", "K_D", "K_L")


def _matrix(value: Any) -> list[list[float]]:
    rows = isinstance(value, list) and value and all(isinstance(row, list) for row in value)
    if not rows or len({len(row) for row in value}) != 1:
        raise InputError(f"{value!r} is no matrix. Write rows of equal length: [[1, 0], [0, 1]].")
    return [[to_si(entry, "") for entry in row] for row in value]


def _gain(value: Any) -> float | list[list[float]]:
    if isinstance(value, list) and value and not any(isinstance(row, list) for row in value):
        value = np.diag([to_si(entry, "") for entry in value]).tolist()
    gain = _matrix(value) if isinstance(value, list) else to_si(value, "")
    K = np.atleast_2d(gain)
    if K.shape[0] != K.shape[1] or not is_semidefinite(K):
        raise InputError(
            f"{gain} is not positive semidefinite. Give a number of 0 or more, or a symmetric "
            "matrix with no negative eigenvalue."
        )
    return gain


def _bandwidth(value: Any) -> float | str:
    return AUTO if value == AUTO else check_sign(to_si(value, "Hz"), positive=False)


def _current(value: Any) -> float | str:
    return AUTO if value == AUTO else check_sign(to_si(value, "A"), positive=False)


def _bandwidths(value: Any) -> float | dict[str, float] | str:
    if not isinstance(value, dict):
        return _bandwidth(value)
    if not value:
        raise InputError('is empty. Give a bandwidth for each equation, or write "auto".')
    bandwidths = {}
    for name, given in flatten(value).items():
        with about(name):
            bandwidths[name] = check_sign(to_si(given, "Hz"), positive=True)
    return bandwidths


def _shape(name: Any) -> Any:
    shape_of(name)
    return name


class Pll(Settings):
    """The keys of a phase-locked loop. `PhaseLockedLoop` has its equations."""

    K_P: Positive
    K_I: Annotated[float, quantity("")]
    voltage: Annotated[list[str], Field(min_length=2, max_length=2)] = ["v_d", "v_q"]


def _pll(value: Any) -> Pll:
    if not isinstance(value, dict):
        raise InputError("must be a table, as in { K_P = 180, K_I = 16000 }.")
    return Pll.read(value)


Auto = Literal["auto"]
GainMatrix = Annotated[float | list[list[float]], BeforeValidator(_gain)]
Output = Annotated[
    str | list[list[float]], BeforeValidator(lambda G: G if isinstance(G, str) else _matrix(G))
]


class Pbc(ControlLaw):
    """The keys of the controller type `pbc`. `PassiveLaw` has its equations."""

    K_P: GainMatrix = 0.0
    K_I: GainMatrix = 0.0
    K_D: GainMatrix = 0.0
    K_L: GainMatrix = 0.0
    G: Output = "passive"
    steepness: Positive = 1.0
    w: Annotated[Any, BeforeValidator(_shape)] = None
    """The name of the saturation's shape. None is the paper's tanh."""
    saturate: bool = True
    derivative_filter: Annotated[float, quantity("s")] = 0.0
    sampling: Literal["implicit", "explicit", "centred"] = "implicit"
    compensate_delay: bool = True
    estimator: Annotated[float | dict[str, float] | Auto, BeforeValidator(_bandwidths)] = 0.0
    voltage_loop: Annotated[float | Auto, BeforeValidator(_bandwidth)] = 0.0
    droop: Annotated[float, quantity("Ohm")] = 0.0
    """The regulated voltage falls by this resistance times the current that the converter feeds."""
    pll: Annotated[Pll, BeforeValidator(_pll)] | None = None
    light_load: Annotated[float | Auto, BeforeValidator(_current)] | None = None
    """The sampled current below which conduction is taken to be discontinuous. With 0, never."""
    form: Literal["full", "linear"] | None = None
    """With "linear", the design ends by reducing the law to a linear filter."""

    def continuous(self, nominal: Nominal) -> PassiveLaw:
        identity = np.eye(len(nominal.u_star))
        given = (self.K_P, self.K_I, self.K_D, self.K_L)
        K_P, K_I, K_D, K_L = (np.array(K) if isinstance(K, list) else K * identity for K in given)
        steepness, tau = self.steepness if self.saturate else None, self.derivative_filter
        G, shape = self._given_output(nominal), shape_of(self.w)
        return PassiveLaw(K_P, K_I, K_D, K_L, steepness, tau, tau > 0, G, shape)

    def sampled(self, nominal: Nominal) -> SampledPassiveLaw:
        if self.sampling == "explicit":
            return Explicit(self.continuous(nominal))
        by_the_model = bool(self.has_estimator and self.voltage_loop_bandwidth)
        return _PREDICTING[self.sampling](
            self.continuous(nominal), predicts_by_the_model=by_the_model
        )

    def described(self) -> Mapping[str, Gain]:
        units = ("1/W", "1/J", "s/W", "W")
        if self.G != "passive":
            units = ("1/[y]", "1/([y] s)", "s/[y]", "[y]")
        meanings = (
            "proportional gain",
            "integral gain",
            "derivative gain",
            "leakage of the integrator",
        )
        matrices = zip(GAINS, meanings, units, strict=True)
        return {
            **{name: Gain(meaning, unit, is_symmetric=True) for name, meaning, unit in matrices},
            "steepness": Gain("lambda in the saturation w", least=1e-30),
            "tau": Gain("time constant of the derivative's filter", "s", key="derivative_filter"),
            "droop": Gain("resistance by which the voltage falls with the load", "Ohm"),
            "pll_K_P": Gain("proportional gain of the PLL", "1/s", key="pll.K_P"),
            "pll_K_I": Gain("integral gain of the PLL", "1/s2", key="pll.K_I"),
            "light_load": Gain("current below which conduction is discontinuous", "A", least=1e-30),
        }

    @property
    def gains_to_design(self) -> list[str]:
        """The gains that are left out. Where K_P and K_I are given, a K_L that is not is 0."""
        missing = [name for name in ("K_P", "K_I", "K_L") if name not in self.model_fields_set]
        automatic = [name for name in ("estimator", "voltage_loop") if getattr(self, name) == AUTO]
        return ([] if missing == ["K_L"] else missing) + automatic

    @property
    def named_signals(self) -> list[str]:
        return [*super().named_signals, *(self.pll.voltage if self.pll else ())]

    @property
    def estimator_bandwidths(self) -> float | dict[str, float]:
        """This is Γ/2π in Hz, for all equations or by their states. It is 0 until designed."""
        return 0.0 if isinstance(self.estimator, str) else self.estimator

    @property
    def has_estimator(self) -> bool:
        return bool(self.estimator)

    def with_an_estimator(self) -> Self:
        """Return the law with a designed estimator, unless the scenario has that key."""
        is_told = "estimator" in self.model_fields_set
        return self if is_told else self.model_copy(update={"estimator": AUTO})

    @property
    def voltage_loop_bandwidth(self) -> float:
        """It is in Hz, and is 0 if there is no voltage loop or until that is designed."""
        return 0.0 if isinstance(self.voltage_loop, str) else self.voltage_loop

    def table(self) -> dict[str, Any]:
        # A droop gets an estimator unless it is told to have none.
        return super().table() | ({"estimator": self.estimator} if self.droop else {})

    def check(self, nominal: Nominal) -> None:
        n, m, law = len(nominal.z_star), len(nominal.u_star), self.continuous(nominal)
        for name, shape in (dict.fromkeys(GAINS, (m, m)) | {"G": (n, m)}).items():
            if (matrix := getattr(law, name)) is not None and matrix.shape != shape:
                raise InputError(
                    f"{name}: is {matrix.shape[0]}×{matrix.shape[1]}, but the plant has {n} "
                    f"states and {m} controls. Make it {shape[0]}×{shape[1]}."
                )
        if law.shape and not self.saturate:
            raise InputError("w: with saturate = false, the control has no map w. Remove one key.")
        if self.estimator and n < len(nominal.plant.states):
            raise InputError(
                "estimator: this controller measures only its own terminal, so it would take the "
                "cables' currents for a load and undo the droop that shares the grid's power. "
                "Remove it."
            )
        super().check(nominal)

    def _given_output(self, nominal: Nominal) -> Matrix | None:
        if isinstance(self.G, list):
            return np.array(self.G)
        if self.G == "passive":
            return None
        named = nominal.plant.output_matrices(nominal.values)
        if self.G not in named:
            raise InputError(f"G: unknown name '{self.G}'. {suggest(self.G, ['passive', *named])}")
        return np.asarray(named[self.G], dtype=float)[np.ix_(*nominal.places)]
