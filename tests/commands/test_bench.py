"""Measured responses as analysers export them, and SPICE's .raw files."""

import subprocess
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

import pbcfmi
from pbcfmi.measurements.analysers import read_sweep
from pbcfmi.measurements.profile import read_profile
from support import ROOT, boost, tool, write

CIRCUIT = ROOT / "examples/circuit"
F = np.geomspace(20, 2e4, 121)
S = 2j * np.pi * F
L = 2e4 / S / (1 + S / 4e4) * np.exp(-2e-5 * S)
DB, DEGREES, UNWRAPPED = (
    20 * np.log10(abs(L)),
    np.angle(L, deg=True),
    np.degrees(np.unwrap(np.angle(L))),
)


def table(header, line, *columns):
    return "\r\n".join([header, *(line.format(*row) for row in zip(*columns, strict=True)), ""])


SIGLENT = (
    "Instrument Name,SDS1104X-E\r\nSweep Type,Simple\r\nStart Frequency(Hz),20\r\nBode Data\r\n"
)
BODE_100 = "Frequency (Hz);Trace 1: Gain: Real ();Trace 1: Gain: Imaginary ();"
EXPORTS = {
    "Bode 100": table(
        f"{BODE_100}Trace 1: Gain: Magnitude (dB);Trace 2: Gain: Real ();Trace 2: Gain: Phase (°)",
        "{};{};{};{};{};{}",
        *(F, L.real, L.imag, DB, L.real, DEGREES),
    )
    .replace(".", ",")
    .encode("utf-8-sig"),
    "real and imaginary": table(BODE_100[:-1], "{};{};{}", F, L.real, L.imag).encode(),
    "Keysight": table(
        "#, Frequency (Hz), Amplitude (Vpp), Gain (dB), Phase (°)",
        "{}, {}, 0.2000, {}, {}",
        *(range(1, 122), F, DB, DEGREES),
    ).encode("latin-1"),
    "Siglent": table(
        f"{SIGLENT}Number of Points,121\r\nFrequency(Hz),CH2 Amplitude(dB),CH2 Phase(Deg)",
        "{},{},{}",
        *(F, DB, DEGREES),
    ).encode(),
    "Red Pitaya": table(
        "Frequency [Hz], Amplitude [dB], Phase [deg]", "{}, {}, {}", F, DB, UNWRAPPED
    ).encode(),
    "LTspice, polar": table(
        "Freq.\tV(a)/V(b)", "{:.14e}\t({:.14e}dB,{:.14e}°)", F, DB, DEGREES
    ).encode("cp1252"),
    "LTspice, cartesian": table(
        "Freq.\tV(a)", "{:.14e}\t{:.14e},{:.14e}", F, L.real, L.imag
    ).encode("utf-16"),
    "a row of units, and the frequency last": table(
        ";Phase;Gain;Frequency\n;deg;[dB];kHz", "0;{};{};{}", DEGREES, DB, F / 1e3
    ).encode(),
    "linear, downwards": table(
        "f [kHz]\tGain (V/V)\tPhase (rad)",
        "{}\t{}\t{}",
        F[::-1] / 1e3,
        abs(L)[::-1],
        np.angle(L)[::-1],
    ).encode(),
}


@pytest.mark.parametrize("name", EXPORTS)
def test_each_export_gives_the_same_response(name):
    Path("bode.csv").write_bytes(EXPORTS[name])
    sweep = read_sweep(Path("bode.csv"))
    assert sweep.frequency == approx(F) and sweep.values == approx(L) and not sweep.is_an_impedance


@pytest.mark.parametrize(
    ("header", "cause"),
    [
        ("Frequency,Gain,Phase (deg),x", "dB or linear"),
        ("Frequency,Gain,Phase,x\nHz,,deg,", "dB or linear"),
        ("Frequency,Gain (dB),Phase (deg),x\nNaN,1,2,3", "line 2: 'NaN'"),
        ("Frequency,Gain (dB),Phase,x", "degrees or radians"),
        ("Frequency,Gain (dB),x,y", "needs a magnitude and a phase"),
        ("Frequency (mHz),Gain (dB),Phase (deg),x", "not in Hz"),
        ("Frequency,CH2 Gain (dB),Phase (deg),CH3 Gain (dB)", "several traces.*--trace"),
        ("time,Gain (dB),Phase (deg),x", "no header with a frequency"),
    ],
)
def test_what_could_be_read_in_two_ways_is_refused(header, cause):
    path = write("bode.csv", table(header, "{},1.5,0.5,2.5", F))
    with pytest.raises(pbcfmi.InputError, match=f"bode.csv: .*{cause}"):
        read_sweep(path)


def exported(found, sign=1, gain=1.0, title="Gain (dB)"):
    rows = found.table.iloc[:: len(found.table) // 150, :3]
    phase = (rows["phase"] + 90 * (1 - sign) + 180) % 360 - 180
    columns = rows["frequency"], 20 * np.log10(gain * rows["magnitude"]), phase
    return write("bode.csv", table(f"Frequency (Hz),{title},Phase (deg)", "{},{},{}", *columns))


@pytest.mark.parametrize("sign", [1, -1])
def test_a_measured_loop_of_either_sign_has_its_own_margins_beside_ours(sign, cli):
    scenario = CIRCUIT / "type-iii.toml"
    ours = pbcfmi.response(scenario)
    found = pbcfmi.response(scenario, against=exported(ours, sign, gain=1.25))
    assert found.against["is_inverted"] == (sign < 0)
    assert found.against["distance"] == approx((20 * np.log10(1.25), 0), abs=0.02)
    assert found.margins["phase"] == approx(ours.margins["phase"], abs=0.05)
    assert found.against["margins"]["gain"] == approx(ours.margins["gain"] / 1.25, rel=0.01)
    code, out, _ = cli("response", scenario, "--against", "bode.csv")
    assert code == 0 and "predicted" in out and "measured" in out


def test_the_loop_at_a_sensor_turns_unstable_at_its_gain_margin():
    law = """import pbcfmi
class Two(pbcfmi.Law):
    order = 1
    k: float = 1.0
    def output(self, x, s):
        return s.u_star + x + 0.01 * (s.z_star[0] - s.z[0]) + self.k * 0.02 * (380 - s.z[1])
    def derivative(self, x, s, clipped):
        return self.k * (380 - s.z[1])
"""
    write("two.py", law)
    tables = boost(controller={"type": "two:Two"}, event=[])
    file = exported(at_u := pbcfmi.response(tables))
    found = pbcfmi.response(tables, against=file)
    assert found.against["line"] == "Loop gain at v_C"
    assert found.margins["gain"] != approx(at_u.margins["gain"], rel=0.1)
    for factor in (0.99, 1.01):
        k = factor * found.margins["gain"]
        radius = pbcfmi.check(tables, set={"controller.k": k})["intervals"][0]["spectral_radius"]
        assert (radius < 1) == (factor < 1)
    assert pbcfmi.response(tables, against=file, at="u").against["distance"][0] < 0.01


def test_a_measured_impedance_goes_over_the_output_impedance():
    ours = pbcfmi.response("buck-load-step", source="i_0", signal="v_C")
    found = pbcfmi.response("buck-load-step", against=exported(ours, title="Impedance (dB)"))
    assert found.against["line"].startswith("Output impedance") and not found.against["margins"]
    assert max(found.against["distance"]) < 0.01


def ngspice(netlist, kind):
    options = f".options filetype={kind}\n.end\n"
    write("c.cir", netlist.replace(".end\n", options))
    subprocess.run([tool("ngspice"), "-b", "-r", "c.raw", "c.cir"], check=True, capture_output=True)
    return Path("c.raw")


@pytest.mark.parametrize("kind", ["binary", "ascii"])
def test_ngspices_raw_file_gives_a_profile_and_a_response(kind):
    analyses = ".op\n.tran 10u 5m uic\n.ac dec 10 10 10k\n.end\n"
    path = ngspice(f"RC\nV1 in 0 1 AC 1\nR1 in out 1k\nC1 out 0 1u\n{analyses}", kind)
    t, v = read_profile(path, "v_out", "V")
    assert v == approx(1 - np.exp(-t / 1e-3), abs=1e-4) and t[-1] == approx(5e-3)
    sweep = read_sweep(path, "V(out)")
    assert sweep.values == approx(1 / (1 + 2e-3j * np.pi * sweep.frequency))
    profile = {"target": "plant.i_0", "file": "c.raw", "column": "V(out)", "scale": 30}
    log = pbcfmi.run(boost(stop_time=5e-3, event=[], profile=[profile])).signals
    assert log["i_0"].iloc[-1] == approx(30 * v[-1], rel=1e-3)
    with pytest.raises(pbcfmi.InputError, match="is in V, but must be in A"):
        read_profile(path, "V(out)", "A")
    path.write_bytes(path.read_bytes()[:-200])
    with pytest.raises(pbcfmi.InputError, match="is damaged"):
        read_profile(path, "v_out", "V")


def test_compare_takes_the_means_of_a_simulators_uneven_steps():
    netlist = (CIRCUIT / "buck.cir").read_text().replace(".end\n", ".tran 2u 6m uic\n.end\n")
    path = ngspice(netlist, "binary")
    starts = {"i_l1_start": 0, "v_c1_start": 0}
    ours = {"stop_time": 6e-3, "plant": {"circuit": "c.cir", **starts}}
    plain = pbcfmi.run(ours).signals
    (line, *_) = [
        axes.lines[1]
        for axes in pbcfmi.compare([ours | {"step": 2e-5}, path]).plot().axes
        if axes.get_ylabel().startswith("$i_{l1}$")
    ]
    mean = np.diff(plain["i_l1_integral"].to_numpy()[[-21, -1]]).item() / 2e-5
    assert line.get_ydata()[-1] == approx(mean, rel=5e-3)


@pytest.mark.parametrize("flags", ["real forward", "real forward fastaccess", "real double"])
def test_ltspices_binary_layouts(flags):
    t, v = np.array([0.0, -1e-3, 2e-3]), np.array([1.0, 2.5, 4.0])  # it marks a point by the sign
    head = f"""Title: x\nPlotname: Transient Analysis\nFlags: {flags}\nNo. Variables: 2
No. Points: 3\nOffset: 1e-3\nVariables:\n\t0\ttime\ttime\n\t1\tI(L1)\tdevice_current\nBinary:\n"""
    v_bytes = [x.tobytes() for x in v.astype("<f8" if "double" in flags else "<f4")]
    t_bytes = [x.tobytes() for x in t]
    parts = t_bytes + v_bytes if "fast" in flags else map(bytes.__add__, t_bytes, v_bytes)
    Path("a.raw").write_bytes(head.encode("utf-16-le") + b"".join(parts))
    times, values = read_profile(Path("a.raw"), "i_l1", "A")
    assert times == approx([1e-3, 2e-3, 3e-3]) and values.tolist() == v.tolist()
