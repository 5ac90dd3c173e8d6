"""Two grid-forming units that share a load by frequency droop, as a control law of your own."""

import numpy as np

import pbcfmi

V_DC, RATED_POWER = 750.0, 10e3
# Each unit is designed alone, for 326.6 V at its rated power.
I_STAR, U_STAR = np.array([20.445, 2.052]), np.array([0.43511, 0.017265])


def rotation(angle: np.ndarray) -> np.ndarray:
    return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


class FrequencyDroop(pbcfmi.Law):
    """Each unit is a voltage source behind a virtual resistance, in a frame of its own.

    e      = i − i*
    u      = u* + s − R_P e / V_dc
    ds/dt  = −a (s + R_L e / V_dc)
    dp/dt  = ω_c (P − P* − p)
    f      = 50 Hz − m p

    A unit uses only its own measurements. The plant's frame turns with the first unit, so that the
    loop has an equilibrium, and δ is the angle by which the second one leads.
    """

    order = 7  # x = (s_1, s_2, p_1, p_2, δ)

    droop: list[float] = [25e-6, 50e-6]  # m, in Hz/W
    proportional: float = 0.5  # R_P, in Ω
    leakage: float = 0.3  # R_L, in Ω
    rate: float = 200.0  # a, in 1/s
    power_filter: float = 5.0  # ω_c/2π, in Hz

    def output(self, x: np.ndarray, signals: pbcfmi.Signals) -> list[np.ndarray]:
        u = U_STAR + x[:4].reshape(2, 2) - self.proportional * self._errors(x, signals) / V_DC
        return [u[0], rotation(x[6]) @ u[1], 50.0 - self.droop[0] * x[4]]

    def derivative(
        self, x: np.ndarray, signals: pbcfmi.Signals, clipped: np.ndarray
    ) -> list[np.ndarray]:
        currents, voltages = signals.z[:4].reshape(2, 2), signals.z[4:8].reshape(2, 2)
        powers = 1.5 * np.array([voltages[0] @ currents[0], voltages[1] @ currents[1]])
        lags = self.droop * x[4:6]
        return [
            -self.rate * (x[:4] + self.leakage * self._errors(x, signals).ravel() / V_DC),
            2 * np.pi * self.power_filter * (powers - RATED_POWER - x[4:6]),
            2 * np.pi * (lags[0] - lags[1]),
        ]

    def _errors(self, x: np.ndarray, signals: pbcfmi.Signals) -> np.ndarray:
        return np.array([signals.z[:2], rotation(-x[6]) @ signals.z[2:4]]) - I_STAR
