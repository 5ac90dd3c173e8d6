"""A control law of your own, which gets margins, responses, the comparison and exported C."""

import numpy as np

import pbcfmi


class SeriesDamping(pbcfmi.Law):
    """A virtual resistance in series with the inductor, under an integrator of the voltage.

    u     = u* − R (i − i* − x) / (∂f_i/∂u)
    dx/dt = K (v* − v)
    """

    order = 1  # x is what the integrator adds to the current's reference, in A

    # These are keys of the scenario's [controller] table.
    resistance: float = 1.0  # R, in Ω
    integral_gain: float = 100.0  # K, in A/(V s)

    def output(self, x: np.ndarray, signals: pbcfmi.Signals) -> np.ndarray:
        current_error = signals.z[0] - signals.z_star[0] - x[0]
        _, g = signals.model.jacobians(signals.z_star, signals.u_star)
        return signals.u_star - self.resistance * current_error / g[0]

    def derivative(self, x: np.ndarray, signals: pbcfmi.Signals, clipped: np.ndarray) -> np.ndarray:
        voltage_error = signals.z_star[1] - signals.z[1]
        # The integrator stops while it would drive the control further into its limit.
        winds_up = clipped * voltage_error < 0
        return np.where(winds_up, 0.0, self.integral_gain * voltage_error)
