"""A controller in plain Python, which pbcfmi steps beside the plant's FMU."""


class Damper:
    """Feed-forward of the set-point, with active damping and a slow voltage integrator."""

    inputs = ["i_L", "v_C", "v_C_ref"]  # the plant's outputs, and set-points as NAME_ref
    outputs = ["u", "trim"]  # the plant's controls, and anything else to log

    def __init__(self, resistance: float, k_i: float) -> None:
        self.resistance, self.k_i = resistance, k_i
        self.mean_current: float | None = None
        self.trim = 0.0

    def step(self, t: float, h: float, i_L: float, v_C: float, v_ref: float) -> tuple[float, float]:
        mean = i_L if self.mean_current is None else self.mean_current
        self.mean_current = mean + 50 * h * (i_L - mean)
        self.trim += h * self.k_i * (v_ref - v_C)
        u = 1 - 278 / v_ref + self.trim - self.resistance * (i_L - mean) / v_C
        return min(max(u, 0.1), 0.9), self.trim
