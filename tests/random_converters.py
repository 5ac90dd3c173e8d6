"""Seeded converters from 5 V to 800 kV, sized as an engineer would size them."""

import numpy as np

KINDS = ("boost", "buck", "buck_boost", "interleaved_boost", "inverter", "vsc_hvdc")


def converter(seed):
    """A scenario with no gains, and a step of its first set-point by 2 % at a tenth of its time."""
    rng = np.random.default_rng(seed)

    def between(low, high):
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    kind = KINDS[seed % len(KINDS)]
    v = between(*{"inverter": (400, 30e3), "vsc_hvdc": (30e3, 800e3)}.get(kind, (5, 800e3)))
    i = between(1, 3000)
    if kind in ("inverter", "vsc_hvdc"):
        V_d, step = v * rng.uniform(0.3, 0.45), between(1e-5, 2e-4)
        base = 1.5 * V_d**2 / (v * i)
        plant = {"V_d": V_d, "L": between(0.05, 0.2) * base / 314, "R": between(0.002, 0.02) * base}
        plant |= {"C": 2 * between(0.005, 0.05) * i / v, "G": 1e-3 * i / v}
        if kind == "inverter":
            plant, setpoint = plant | {"i_0": i}, {"v_1": v, "Q": 0.0}
        else:
            cable = between(0.3, 3) * v / i / 500
            plant |= {"V_2": v, "three_phase": True, "R_T": [cable * R for R in (531, 24.4, 3.2)]}
            plant["L_T"] = [cable * L for L in (0.12, 0.06, 0.56)]
            setpoint = {"P": v * i, "Q": 0.0}
    else:
        duty, step = rng.uniform(0.2, 0.75), between(1e-6, 2e-4)
        ratio = {"buck": duty, "buck_boost": duty / (1 - duty)}.get(kind, 1 / (1 - duty))
        phases = int(rng.integers(2, 5)) if kind == "interleaved_boost" else 1
        i_L = i if kind == "buck" else i / (1 - duty) / phases
        across = v / ratio - v * (kind == "buck")
        resistive = rng.uniform(0, 1)
        plant = {
            "v_0": v / ratio,
            "L": across * duty * step / (between(0.05, 0.4) * i_L),
            "C": i * step / (between(0.002, 0.02) * v),
            "R": between(0.002, 0.02) * min(v, v / ratio) / i_L,
            **{"G": 0.0, "G_0": resistive * i / v, "i_0": (1 - resistive) * i},
        } | ({"phases": phases} if phases > 1 else {})
        setpoint = {"v_C": v}
    return {
        "step": step,
        "plant": {"model": kind, **plant},
        "controller": {"sampling": "centred", "delay": int(rng.integers(0, 2))},
        "setpoint": setpoint,
    }
