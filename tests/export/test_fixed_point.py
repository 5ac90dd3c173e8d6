"""Linear controllers as integer C, and the entry point from the ADC's counts to the timer's."""

import re
import subprocess
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

import pbcfmi
from pbcfmi import InputError, RunError
from pbcfmi.export.c import export
from support import ROOT, boost, small_boost, tool, write

STRICT = "-O2 -Wall -Wextra -pedantic -Werror -Wshadow -Wconversion".split()
SANITIZE = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
EXAMPLES = ROOT / "examples"
BUCK = EXAMPLES / "circuit/firmware.toml"


def adc(low, high, bits=12):
    return {"bits": bits, "range": [low, high]}


GUARDED = {
    "controller.ramp.v_out": "8 kV/s",
    "controller.lockout.Vin": "15 V",
    "sensor.counts.Vin": adc(0, 33, 10),
    "sensor.range.i_l1": [-3.5, 14],
}
TYPE_III = {"controller.limit.i_l1": 9, "sensor.range": {"i_l1": [-20, 20], "v_out": [-1, 15]}}
BOOST = {"sampling": "centred", "estimator": "auto", "voltage_loop": "auto", "form": "linear"}
BOOST_RANGES = {"sensor.counts": {"i_L": adc(-5, 20, 18), "v_C": adc(0, 33, 16)}}
PHASES = {"controller.estimator": "auto", "controller.form": "linear", "controller.limit.i_L": 30}
PHASES["plant.k"] = 0
PHASES["sensor.range"] = {f"i_L[{k}]": [-10, 50] for k in (1, 2, 3)} | {"v_C": [0, 150]}
KINDS = {
    "buck": (BUCK, {}),
    "guarded": (BUCK, GUARDED),
    "type III": (EXAMPLES / "circuit/type-iii.toml", TYPE_III),
    "no delay": (small_boost(controller=BOOST | {"limit": {"i_L": 14}}), BOOST_RANGES),
    "long delay": (
        small_boost(controller=BOOST | {"limit": {"i_L": 14}, "delay": 2}),
        BOOST_RANGES,
    ),
    "phases": ("interleaved-boost-sharing", PHASES),
    "peak current": (
        EXAMPLES / "modulators/peak_current.toml",
        {"sensor.counts.v_out": adc(0, 16.5)},
    ),
    "phase shift": (
        EXAMPLES / "modulators/phase_shift.toml",
        {"sensor.counts.v_out": adc(0, 66), "modulator.counts": 20000},
    ),
}


def any_counts(code, bursts):
    """Return samples that sit on the ends of each range, jump between them, or are anywhere."""
    random, controller = np.random.default_rng(1), code.controller
    zeros, units = np.transpose(list(controller.sensors.values()))
    regulated, samples = [list(controller.sensors).index(n) for n in controller.regulated], []
    for _ in range(150):
        ends = random.choice([-1, -0.97, 0.97, 1], (2, len(zeros)))
        pair = ends if random.random() < 0.6 else random.uniform(-1, 1, ends.shape)
        z = (zeros + units * controller.word * pair).tolist()
        r, is_enabled = [z[1][k] for k in regulated], bool(random.random() < 0.8)
        period = random.choice([1, 2, 1000])
        samples += [(z[k // period % 2], r, is_enabled) for k in range(random.choice([3, 60]))]
    return samples


def build(*units, compiler=("gcc", "-std=c99")):
    subprocess.run([tool(compiler[0]), *compiler[1:], *STRICT, *SANITIZE, *units], check=True)
    return subprocess.run(["./a.out"], capture_output=True, text=True)


@pytest.mark.parametrize("arithmetic", ["q15", "q31"])
@pytest.mark.parametrize(
    "kind", [pytest.param(kind, marks=[pytest.mark.slow] * (kind != "guarded")) for kind in KINDS]
)
def test_it_regulates_and_for_any_counts_is_clean_and_equals_its_model(
    kind, arithmetic, monkeypatch
):
    monkeypatch.setattr(export, "samples_to_replay", any_counts)
    scenario, changes = KINDS[kind]
    proof = pbcfmi.export_c(scenario, "c", set=changes, arithmetic=arithmetic).proof
    assert float(re.search(r"is (\S+) of range", proof)[1]) < 0.1
    units = ["c/controller.c", "c/controller_replay.c"]
    for compiler in (("gcc", "-std=c99"), ("g++", "-x", "c++", "-std=c++11")):
        done = build(*units, compiler=compiler)
        assert (done.returncode, done.stderr) == (0, "")
    code = re.sub(r"(?s)/\*.*?\*/", "", Path(units[0]).read_text())
    assert not re.search(r"float|double|[/%]|\d\.\d", code)


def test_c_that_differs_from_its_model_by_one_bit_is_not_written(monkeypatch):
    right = export.IntegerCode.files.fget

    def wrong(code):
        return {name: text.replace(") >> 1;", " + 1) >> 1;") for name, text in right(code).items()}

    monkeypatch.setattr(export.IntegerCode, "files", property(wrong))
    with pytest.raises(RunError, match="differs from its Python model"):
        pbcfmi.export_c(BUCK, "c", set={"sensor.counts.v_out.bits": 16}, arithmetic="q15")
    assert not list(Path("c").iterdir())


BOARD = """#include <math.h>
#include "controller.h"
void power_up(void);
controller_status on_sample(void);
static double i, v, v_out, load = 4, highest;
static int32_t compare;
static bool is_on;
uint32_t adc_counts(int k) {
    return (uint32_t)lround(4096 * (k ? v_out / 16.5 : (i + 4) / 20));
}
void set_compare(int k, int32_t counts) { (void)k, compare = counts; }
void set_gates(bool are_on) { is_on = are_on; }
int main(void) {
    power_up();
    for (int k = 0; k < 1000; k++) {
        const int32_t loaded = compare; /* the timer takes it as a period begins */
        if (on_sample() != CONTROLLER_OK) return 1;
        const double duty = is_on ? loaded / 10000.0 : 0;
        load = (k > 300 && k < 400) ? 0.1 : 4;
        for (int part = 0; part < 20; part++) {
            v_out = (v + 0.04 * i) * load / (load + 0.04);
            i = fmax(0, i + 1e-6 / 100e-6 * (24 * duty - 0.09 * i - v_out));
            v += 1e-6 / 470e-6 * (i - v_out / load);
        }
        highest = fmax(highest, i);
    }
    return (fabs(v_out - 12) < 0.005 && highest > 8.9 && highest < 9.3) ? 0 : 2;
}
"""


@pytest.mark.parametrize("arithmetic", ["float32", "q15"])
def test_the_usage_page_s_example_takes_a_buck_through_a_short_by_counts(arithmetic):
    pbcfmi.export_c(BUCK, "c", arithmetic=arithmetic)
    (example,) = re.findall(r"(?s)```c\n(.*?)```", Path("c/controller.md").read_text())
    units = [write("example.c", example), write("board.c", BOARD), "c/controller.c"]
    assert build("-Ic", *units, "-lm").returncode == 0


def test_a_coarse_timer_is_warned_of_and_has_the_limit_cycle_that_a_fine_one_has_not(cli):
    coarse = ["--set=modulator.counts=1000", "--set=event=[]"]
    warned = cli("check", BUCK, *coarse)[2]
    enough = re.search(r"too coarse for the ADC.* at least (\d+) counts", warned)[1]
    assert int(enough) == approx(23.9 / (16.5 / 4096), rel=0.03)
    _, said, warned = cli("export", BUCK, "--as=c", "--arithmetic=q31", "--out=c", *coarse)
    assert "has a limit cycle" in said and "limit cycle at 1 of 1" in warned
    fine = [f"--set=modulator.counts={enough}", coarse[1]]
    _, said, warned = cli("export", BUCK, "--as=c", "--arithmetic=q31", "--out=c", *fine)
    assert "no limit cycle" in said and "warning" not in warned


def test_coefficients_that_round_badly_are_reported(caplog):
    """This filter has a pole next to its integrator, so their large terms nearly cancel."""
    tables = boost(controller=BOOST | {"delay": 1})
    tables["sensor"] = {"range": {"i_L": [-50, 200], "v_C": [0, 500]}}
    assert "by up to 0.00°" in pbcfmi.export_c(tables, "c", arithmetic="q31").proof
    assert "moves the margins" not in caplog.text and "in fixed point" not in caplog.text
    pbcfmi.export_c(tables, "c", arithmetic="q15")
    assert "rounding the coefficients moves the margins" in caplog.text


def test_an_adc_rounds_and_clips():
    echo = write("echo.py", "class Echo:\n    inputs, outputs = ['i_L'], ['u', 'seen']\n"
                 "    def step(self, t, h, i_L):\n        return 0.5, i_L\n")  # fmt: skip
    tables = small_boost(controller={"type": f"{echo}:Echo"})
    log = pbcfmi.run(tables, set={"sensor.counts.i_L": adc(5.1, 9.1, 4)}, compare=False).signals
    counts = np.clip(np.round((log["i_L"] - 5.1) / 0.25), 0, 15)
    assert counts.max() == 15 and log["i_L"].max() > 10 and counts.nunique() > 8
    assert log["seen"].to_numpy()[:-1] == approx((5.1 + 0.25 * counts).to_numpy()[:-1])


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"controller.form": "full"}, "only a linear controller"),
        ({"sensor": {}}, "i_l1 has none"),
        ({"controller.limit.i_l1": 17}, "beyond what its ADC reads"),
        ({"setpoint.v_out": 17}, "beyond what its ADC reads"),
        ({"controller.ramp.v_out": "1 mV/s"}, "too slow for q15"),
        ({"sensor.counts.v_out": 12}, "must be a table"),
        ({"sensor.counts.v_out.bits": 40}, "sensor.counts.v_out.bits"),
        ({"sensor.counts.v_out.range": [5, 1]}, "two rising values"),
        ({"sensor.resolution.v_out": 0.01}, "counts give that"),
        (
            {
                "controller": {"type": "linear", "gain": 1, "poles": [0, 0]},
                "sensor": {"range": {"v_out": [0, 15]}},
            },
            "double integrator",
        ),
    ],
)
def test_what_cannot_be_scaled_is_refused(changes, words):
    with pytest.raises(InputError, match=words):
        pbcfmi.export_c(BUCK, "c", set=changes, arithmetic="q15")
