"""Converters under each modulator, with results from an independent model of their period map."""

from typing import NamedTuple

from support import write

_OUTPUT = "C1 out esr {}\nResr esr 0 {}\nRload out 0 {}\n"
_SWITCH = ".model {} SW(VT=0 RON={} ROFF=100Meg)\n"


def _pulse(node, on, period, delay=0.0):
    return f"V{node} {node} 0 PULSE(-1 1 {delay} 1n 1n {on - 1e-9} {period})\n"


def buck(v_in=24, L="47u", R_L="40m", output=("220u", "30m", 4), R_on="50m", period=1e-5, duty=0.5):
    return (
        f"Buck\nVin in 0 {v_in}\nS1 in sw g 0 fet\nD1 0 sw diode\n"
        f"L1 sw x {L}\nRdcr x out {R_L}\n"
        f"{_OUTPUT.format(*output)}{_pulse('g', duty * period, period)}"
        f"{_SWITCH.format('fet', R_on)}.model diode D(Vfwd=0.4 Ron=20m)\n"
    )


def boost():
    return (
        "Boost\nVin in 0 12\nL1 in x 33u\nRdcr x sw 25m\nS1 sw 0 g 0 fet\nD1 sw out diode\n"
        f"{_OUTPUT.format('220u', '15m', 12)}{_pulse('g', 2.5e-6, 5e-6)}"
        f"{_SWITCH.format('fet', '20m')}.model diode D(Vfwd=0.45 Ron=20m)\n"
    )


def flyback(duty=0.44, load=4):
    return (
        "Flyback\nVin in 0 48\nRpri in x 100m\nLp x sw 180u\nLs 0 sec 20u\nK1 Lp Ls 1\n"
        f"S1 sw 0 g 0 fet\nD1 sec out diode\n{_OUTPUT.format('470u', '20m', load)}"
        f"{_pulse('g', duty * 1e-5, 1e-5)}{_SWITCH.format('fet', '150m')}"
        ".model diode D(Vfwd=0.5 Ron=15m)\n"
    )


def synchronous_buck():
    return (
        "Synchronous buck\nVin in 0 12\nS1 in sw g 0 high\nS2 sw 0 0 g low\nL1 sw x 4.7u\n"
        f"Rdcr x out 12m\n{_OUTPUT.format('330u', '8m', '660m')}{_pulse('g', 0.57e-6, 2e-6)}"
        f"{_SWITCH.format('high', '15m')}{_SWITCH.format('low', '8m')}"
    )


def dual_active_bridge(lag=0.0):
    return (
        "Dual active bridge\nVin in 0 400\nS1 in a gp 0 pri\nS2 a 0 0 gp pri\nS3 in b 0 gp pri\n"
        "S4 b 0 gp 0 pri\nL1 a x 60u\nRdcr x p 100m\nLp p b 3.2m\nLs c d 50u\nK1 Lp Ls 1\n"
        "S5 out c gs 0 sec\nS6 c 0 0 gs sec\nS7 out d 0 gs sec\nS8 d 0 gs 0 sec\n"
        f"{_OUTPUT.format('470u', '5m', 1.5)}{_pulse('gp', 5e-6, 1e-5)}"
        f"{_pulse('gs', 5e-6, 1e-5, lag * 1e-5)}{_SWITCH.format('pri', '80m')}"
        f"{_SWITCH.format('sec', '3m')}"
    )


def llc(frequency=1e5):
    return (
        "LLC\nVin in 0 380\nS1 in sw g 0 fet\nS2 sw 0 0 g fet\nCr sw a 42n\nLr a x 60u\n"
        "Rdcr x p 200m\nLp p 0 320u\nLs1 s1 0 20u\nLs2 0 s2 20u\nK1 Lp Ls1 1\nK2 Lp Ls2 1\n"
        f"K3 Ls1 Ls2 1\nD1 s1 out diode\nD2 s2 out diode\n{_OUTPUT.format('220u', '15m', 6)}"
        f"{_pulse('g', 0.5 / frequency, 1 / frequency)}{_SWITCH.format('fet', '150m')}"
        ".model diode D(Vfwd=0.6 Ron=10m)\n"
    )


def four_phases(delays=(0, 0.25, 0.5, 0.75)):
    """Their resistances differ by a factor of two."""
    phases = (
        f"SH{k} in s{k} g{k} 0 fet\nSL{k} s{k} 0 0 g{k} fet\nL{k} s{k} x{k} 330n\n"
        f"R{k} x{k} out {R}m\n{_pulse(f'g{k}', 214e-9, 2e-6, delay * 2e-6)}"
        for k, (R, delay) in enumerate(zip((1, 1.2, 1.4, 2), delays, strict=True), 1)
    )
    return (
        f"Four phases\nVin in 0 12\n{''.join(phases)}C1 out 0 1500u\nRload out 0 12m\n"
        f"{_SWITCH.format('fet', '2m')}"
    )


class Expected(NamedTuple):
    control: float
    mean: float
    ripple: float
    radius: float
    crossover: float
    phase: float
    decibels: float


def _case(netlist, v_out, num_z, den_z, delay, modulator, plant=None, **top):
    controller = {"type": "linear", "num_z": num_z, "den_z": den_z, "delay": delay}
    tables = {"plant": plant or {}, "setpoint": {"v_out": v_out}, "controller": controller}
    return netlist, {
        "stop_time": 2e-3,
        "modulator": {"edge": "trailing"} | modulator,
    } | tables | top


def _buck(load):
    K = [0.98848, -1.8626, 0.87725], [1, -1.2, 0.2]
    return _case(buck(), 12, *K, "7 us", {"sample_at": 0.2}, {"Rload": load})


def _flyback(load):
    K = [0.50226, -0.97657, 0.47465], [1, -1.4, 0.4]
    return _case(flyback(), 12, *K, "8 us", {"sample_at": 0.1}, {"Rload": load})


def _synchronous(sample_at, delay):
    K, timer = ([0.59652, -1.0525, 0.46395], [1, -1.1, 0.1]), {"frequency": "500 kHz"}
    return _case(synchronous_buck(), 3.3, *K, delay, timer | {"sample_at": sample_at}, step=8e-6)


_PEAK = {"type": "peak_current", "current": "i_l1", "ramp": "0.5 A/us", "sample_at": 0.4}
_SHIFT = {"type": "phase_shift", "shifted": ["S5", "S6", "S7", "S8"], "sample_at": 0.3}
_PEAK_BUCK = buck(12, "10u", "20m", ("100u", "10m", 2), "30m", 5e-6)

# fmt: off
CASES = {
    "buck": (_buck(4), Expected(0.517806, 12.0077, 38.50e-3, 0.97388, 4998.4, 50.02, 10.68)),
    "light buck": (_buck(40), Expected(0.346501, 11.9963, 28.67e-3, 0.99367, 290.9, 43.86, 22.68)),
    "flyback": (_flyback(4), Expected(0.444555, 12.0541, 0.14307, 0.99007, 2500.9, 50.97, 12.38)),
    "light flyback": (
        _flyback(40), Expected(0.243001, 12.0076, 38.80e-3, 0.99837, 88.3, 35.01, 31.78)),
    "sampled mid-on": (
        _synchronous("mid_on", "3.5 us"),
        Expected(0.284199, 3.3004, 8.19e-3, 0.95656, 8000.7, 44.78, 13.43)),
    "sampled late": (
        _synchronous(0.6, "0.5 us"),
        Expected(0.284094, 3.2992, 8.19e-3, 0.95686, 7994.7, 53.34, 23.25)),
    "averaging ADC": (
        _synchronous("mean", "5.8 us"),
        Expected(0.284162, 3.3000, 8.19e-3, 0.95620, 8001.0, 35.39, 9.83)),
    "peak current": (
        _case(_PEAK_BUCK, 8, [5.1291, -4.9394], [1, -1], "2.5 us", _PEAK,
              {"controls": {"u": [0, 10]}}),
        Expected(6.38972, 8.0024, 14.13e-3, 0.96172, 7999.9, 69.53, 12.28)),
    "phase shift": (
        _case(dual_active_bridge(), 48, [0.032449, -0.031643], [1, -1], "6 us", _SHIFT,
              {"controls": {"u": [-0.25, 0.25]}}),
        Expected(0.0700426, 47.9759, 0.41269, 0.99941, 4000.0, 80.73, 16.55)),
    "frequency": (
        _case(llc(), 48, [-809.62, 663.15], [1, -1], "1 us",
              {"type": "frequency", "sample_at": 0.25}, {"controls": {"u": [70e3, 150e3]}}),
        Expected(94454.4, 47.9193, 0.20737, 0.98619, 600.0, 95.02, 5.15)),
}
# fmt: on


def with_netlist(netlist, tables):
    path = write(f"{netlist.split()[0].lower()}.cir", netlist)
    return tables | {"plant": {"circuit": str(path), **tables.get("plant", {})}}


def scenario(name):
    return with_netlist(*CASES[name][0])
