"""An engineer's own compensator: a transfer function, or a cascade of two PIs."""

import numpy as np
import pytest
from pytest import approx

import control
import pbcfmi
from pbcfmi import InputError
from real_converters import SEPIC, TYPE_III, terminal_buck
from support import small_boost

s = control.tf("s")
ZERO, POLES = 2 * np.pi * 1.3e3, 2 * np.pi * np.array([36e3, 100e3])
COMPENSATOR = 200 / s * (1 + s / ZERO) ** 2 / ((1 + s / POLES[0]) * (1 + s / POLES[1]))


def test_a_type_iii_has_the_margins_that_python_control_finds():
    L, C, R, r, h = 15e-6, 220e-6, 0.01, 0.02, 5e-6
    plant = 48 * (1 + r * C * s) / (L * C * s**2 + (R + r) * C * s + 1)
    loop = COMPENSATOR.sample(h, "tustin") * plant.sample(h) / control.tf([1, 0], 1, h)
    omega = 2 * np.pi * np.geomspace(5e3, 9e4, 400)
    gain, phase, _, crossover = control.margin(control.frd(loop, omega))
    found = pbcfmi.check(terminal_buck(TYPE_III))["intervals"][0]["margins"]
    assert [found[key] for key in ("gain", "phase", "crossover")] == approx(
        [gain, phase, crossover / (2 * np.pi)], rel=1e-4
    )
    assert (round(found["crossover"], -1), round(found["phase"], 1)) == (8060, 47.9)


def test_each_way_to_write_it_gives_the_same_run():
    wanted = pbcfmi.run(terminal_buck(TYPE_III))
    assert wanted.merit["worst_deviation"].iloc[-1] == approx(-0.441, abs=1e-3)
    polynomials = {"num": COMPENSATOR.num[0][0], "den": COMPENSATOR.den[0][0]}
    for controller in (
        {"type": "linear"} | polynomials,
        {"type": "linear", "system": control.ss(COMPENSATOR)},
        COMPENSATOR,
    ):
        found = pbcfmi.run(terminal_buck(controller), set={"controller.delay": 1}, compare=False)
        assert found.signals["v"].to_numpy() == approx(wanted.signals["v"].to_numpy(), rel=1e-8)


def test_it_does_not_wind_up_while_the_line_is_too_low():
    peaks = []
    for outage in (2e-3, 20e-3):
        events = [{"time": 1e-3, "plant.v_0": 12}, {"time": 1e-3 + outage, "plant.v_0": 14}]
        tables = terminal_buck(TYPE_III, event=events, stop_time=outage + 8e-3)
        result = pbcfmi.run(tables)
        assert result.signals["u"].max() == 0.9
        assert result.merit["settling_time"].iloc[-1] < 5e-3
        peaks.append(result.signals.query(f"time > {1e-3 + outage}")["u"].eq(0.9).sum())
    assert peaks[1] <= peaks[0] + 2


def test_a_gain_alone_leaves_the_error_that_the_algebra_gives():
    event = [{"time": 1e-3, "plant.v_0": 40}]
    tables = terminal_buck({"type": "linear", "gain": 0.004}, event=event, stop_time=0.03)
    u_star = (12 + 0.01 * 5) / 48
    wanted = (40 * (u_star + 0.004 * 12) - 0.01 * 5) / (1 + 40 * 0.004)
    assert pbcfmi.run(tables).signals["v"].iloc[-1] == approx(wanted)
    assert pbcfmi.check(tables)["intervals"][1]["equilibrium"]["v"] == approx(wanted)


def test_it_follows_a_ramp_and_drives_parallel_phases_alike():
    law = {"type": "linear", "gain": 0.3, "poles": [0], "ramp": {"v_C": 200}, "delay": 1}
    tables = {"stop_time": 0.2, "step": 1e-5, "controller": law, "setpoint": {"v_C": 100}}
    tables |= {"plant": {"model": "interleaved_boost", "phases": 2, "v_0": 48, "G_0": 0.3}}
    log = pbcfmi.run(tables | {"event": [{"time": 0.01, "setpoint.v_C": 110}]}).signals
    assert np.interp(0.035, log["time"], log["v_C"]) < 105 and log["v_C"].iloc[-1] > 109.99
    assert log["u[1]"].equals(log["u[2]"])


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"gain": 1, "zeros": [1e3]}, "no more zeros than poles"),
        ({"num": [1]}, "either num and den, or gain"),
        ({"num": [1], "den": [0]}, "divides by 0"),
        ({"gain": 1, "limit": {"i": 9}, "sensors": ["v"]}, "Add it to sensors"),
        ({"gain": 1, "sensors": ["i", "v"]}, "measures v, and nothing else"),
        ({"gain": 1, "sensors": ["i"]}, "Add v to sensors"),
        ({"system": control.tf(1, [1, -1], 1e-6)}, "are for a step of 1 us"),
        ({"system": control.tf([1, 0], 1, 5e-6)}, "more zeros than poles in z"),
    ],
)
def test_what_is_no_compensator_is_refused(keys, words):
    with pytest.raises(InputError, match=words):
        pbcfmi.check(terminal_buck({"type": "linear"} | keys))


def test_a_cascade_takes_its_own_gains():
    gains = {"K_Pv": 1.5, "K_Iv": 900, "K_Pi": 0.04, "K_Ii": 120}
    law = {"type": "pi2d"} | gains
    tables = small_boost(controller=law, log_interval=1e-5)
    log = pbcfmi.run(tables).signals
    i, v, u = (log[name].to_numpy()[:-1] for name in ("i_L", "v_C", "u"))

    def pi(error, K_P, K_I):
        return K_P * error + K_I * 1e-5 * (np.cumsum(error) - error)

    current = i[0] + pi(24 - v, gains["K_Pv"], gains["K_Iv"])
    assert u == approx(u[0] + pi(current - i, gains["K_Pi"], gains["K_Ii"]), abs=1e-8)
    assert v[-1] == approx(24, abs=1e-3)


def test_a_cascade_on_a_sepic_needs_only_its_two_sensors():
    gains = {"K_Pv": 0.5, "K_Iv": 200, "K_Pi": 0.05, "K_Ii": 100}
    law = {"type": "pi2d", "current": "i_1", "sensors": ["i_1", "v"], "delay": 1} | gains
    result = pbcfmi.run(SEPIC.scenario(SEPIC.load) | {"controller": law})
    assert result.signals.iloc[-1][["i_1", "v"]].tolist() == approx([4.152212, 18], rel=1e-5)


def test_the_plant_s_own_response_and_the_impedance_under_a_load_of_any_name():
    table = pbcfmi.response(terminal_buck(TYPE_III)).table.query("frequency < 5e3")
    L, C, R, r, jw = 15e-6, 220e-6, 0.01, 0.02, 2j * np.pi * table["frequency"].to_numpy()
    resonance = L * C * jw**2 + (R + r) * C * jw + 1
    own, impedance = (
        table.filter(like=f"magnitude of {name}").iloc[:, 0].to_numpy()
        for name in ("control to output", "output impedance")
    )
    assert own == approx(np.abs(48 * (1 + r * C * jw) / resonance), rel=2e-3)
    loop = table["magnitude"].to_numpy() * np.exp(1j * np.radians(table["phase"].to_numpy()))
    # The load is held over each step, and the controller reads its drop across r a sample later.
    z, open_loop = (
        np.exp(jw * 5e-6),
        (R + s * L) * (1 + r * C * s) / (L * C * s**2 + (R + r) * C * s + 1),
    )
    unseen = r * (1 - 1 / z)
    wanted = unseen + (open_loop.sample(5e-6)(z) - unseen) / (1 + loop)
    assert impedance == approx(np.abs(wanted), rel=1e-4)


def test_a_state_space_system_acts_as_its_transfer_function():
    # Converted back in the usual way, its numerator has rounding in place of zeros.
    law = 10 / s / (1 + s / (2 * np.pi * 2e3)) / (1 + s / (2 * np.pi * 9e3))
    scenario = {
        "stop_time": 0.02,
        "step": 5e-6,
        "plant": {"model": "buck", "L": 22e-6, "C": 100e-6, "v_0": 48, "G": 1},
        "setpoint": {"v_C": 12},
        "event": [{"time": 1e-3, "setpoint": {"v_C": 14}}],
    }
    wanted, by_states = (
        pbcfmi.run(scenario | {"controller": system}, compare=False).signals["v_C"].to_numpy()
        for system in (law, control.ss(law))
    )
    assert by_states == approx(wanted, rel=1e-8) and wanted[-1] == approx(14, abs=0.01)
