"""The exported C as firmware: its starts, stops and faults, its precision, and its cost."""

import logging
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from pytest import approx

import pbcfmi
from pbcfmi.codegen import c_text
from real_converters import SEPIC, TYPE_III, terminal_buck
from support import ROOT, tool, write

HERE, CORTEX = Path(__file__).parent, ROOT / "scripts/cortex_m4"
BOOST = tomllib.loads((CORTEX / "boost.toml").read_text())
GUARDED = {"sensor.range.i_L": [-20, 20], "controller.ramp.v_C": "2 kV/s"}
TRIALS = "bad_configs set_points dead_from_the_start dead_in_a_short spike already_running disabled"


def bench(*flags):
    command = [tool("gcc"), "-std=c99", "-O2", "-Ic", *flags, HERE / "bench.c", "c/controller.c"]
    subprocess.run([*command, "-lm", "-o", "bench"], check=True)
    return lambda trial: subprocess.run(["./bench", trial]).returncode


@pytest.mark.parametrize("has_constant_settings", [False, True])
def test_it_starts_stops_and_trips(has_constant_settings):
    pbcfmi.export_c(
        BOOST, "c", set=GUARDED, float32=has_constant_settings, fixed=has_constant_settings
    )
    sanitize = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
    failing_line = bench("-DHAS_A_RANGE", *["-DIS_FIXED"] * has_constant_settings, *sanitize)
    trials = TRIALS.split() + ["changed_config"] * (not has_constant_settings)
    assert {trial: failing_line(trial) for trial in trials} == dict.fromkeys(trials, 0)


def test_a_scenario_with_none_of_the_keys_gets_the_same_care():
    pbcfmi.export_c(BOOST, "c", float32=True)
    failing_line, trials = bench(), ["already_running", "spike", "dead_from_the_start"]
    assert {trial: failing_line(trial) for trial in trials} == dict.fromkeys(trials, 0)


@pytest.mark.parametrize(
    ("trial", "keys"),
    [
        ("slow_ramp", {"estimator": "100 Hz", "ramp": {"v_C": "1 V/s"}}),
        ("slow_estimator", {"estimator": "20 mHz", "K_P": 2e-5, "K_I": 1e-3, "K_L": 5e6}),
    ],
)
def test_single_precision_does_not_stall_over_minutes(trial, keys):
    plant = {"model": "boost", "L": 1e-3, "C": 470e-6, "v_0": 400, "i_0": 0, "G_0": 0.01}
    law = {"sampling": "explicit", "delay": 1, "limit": {"i_L": 500}} | keys
    tables = {"stop_time": 1e-3, "step": 1e-5, "plant": plant, "controller": law}
    pbcfmi.export_c(tables | {"setpoint": {"v_C": 700}}, "c", float32=True, fixed=True)
    assert bench("-DIS_FIXED")(trial) == 0


SLOW_INTEGRATOR = """
#include "controller.h"
#include <stdio.h>
int main(void) {
    controller_instance c;
    controller_output output;
    const controller_measurement measured = {%s};
    controller_init(&c, 0);
    for (long k = 0; k <= 10000000; k++) {
        controller_step(&c, &measured, &output);
        if (k == 1000 || k == 10000000) printf("%%.9f ", output.u);
    }
}
"""


@pytest.mark.parametrize(
    "law",
    [
        {"K_P": 1e-4, "K_I": 1e-5, "sampling": "explicit"},
        pytest.param({"K_P": 1e-4, "K_I": 1e-5, "sampling": "centred"}, marks=pytest.mark.slow),
        pytest.param(
            {"type": "pi2d", "K_Pv": 1, "K_Iv": 1e-3, "K_Pi": 1e-2, "K_Ii": 1e-5},
            marks=pytest.mark.slow,
        ),
    ],
)
def test_a_slow_integrator_moves_as_far_in_single_precision_as_in_double(law):
    tables = BOOST | {"controller": law, "event": [], "stop_time": 1e-3}
    moved = []
    for float32 in (False, True):
        pbcfmi.export_c(tables, "c", float32=float32)
        source = write("main.c", SLOW_INTEGRATOR % "4.3125, 23.9375 + 0.125")
        subprocess.run([tool("gcc"), "-O2", "-Ic", source, "c/controller.c", "-lm"], check=True)
        first, last = map(float, subprocess.check_output(["./a.out"]).split())
        moved.append(last - first)
    assert abs(moved[0]) > 1e-4 and moved[1] == approx(moved[0], rel=0.01)


@pytest.mark.parametrize(
    ("tables", "unreachable"),
    [
        (ROOT / "examples/cuk/cuk.toml", 3600),
        pytest.param(terminal_buck(TYPE_III), 60, marks=pytest.mark.slow),
    ],
)
def test_every_law_refuses_a_set_point_that_the_nominal_plant_cannot_reach(tables, unreachable):
    changes = {"controller.estimator": "100 Hz"} if isinstance(tables, Path) else {}
    pbcfmi.export_c(tables, "c", set=changes | {"event": [], "stop_time": 1e-3}, float32=True)
    program = f"""
        #include "controller.h"
        int main(void) {{
            controller_instance c;
            controller_init(&c, 0);
            return 10 * controller_set_point(&c, &(controller_setpoint){{{unreachable}}})
                + controller_set_point(&c, &(controller_setpoint){{20}});
        }}"""
    units = [write("main.c", program), "c/controller.c"]
    subprocess.run([tool("gcc"), "-Ic", *units, "-lm"], check=True)
    assert subprocess.run(["./a.out"]).returncode == 30


def test_the_usage_page_s_example_regulates_from_adc_counts():
    pbcfmi.export_c(BOOST, "c", set=GUARDED, float32=True, fixed=True)
    (example,) = re.findall(r"(?s)```c\n(.*?)```", Path("c/controller.md").read_text())
    strict = ["-std=c99", "-Wall", "-Wextra", "-Wconversion", "-Wdouble-promotion", "-Werror"]
    subprocess.run([tool("gcc"), *strict, "-Ic", "-c", write("example.c", example)], check=True)
    units = ["example.o", HERE / "board.c", "c/controller.c"]
    subprocess.run([tool("gcc"), "-Ic", *units, "-lm"], check=True)
    assert subprocess.run(["./a.out"]).returncode == 0


def test_it_warns_of_a_step_that_is_too_short_and_the_page_repeats_that(cli):
    short = {"step": "2 us", "stop_time": "1 ms", "event": []}
    flags = [f"--set={key}={value}" for key, value in short.items()]
    code, said, warned = cli("export", CORTEX / "boost.toml", "--as=c", "--out=c", *flags)
    assert code == 0 and "% of the step of 2 us" in said and "could not keep up" in warned
    assert 'To make it fit, set controller.form = "linear" and add --constant-settings' in warned
    fitting = ["--set=controller.form=linear", "--constant-settings", *flags]
    assert "keep up" not in cli("export", CORTEX / "boost.toml", "--as=c", "--out=c", *fitting)[2]
    assert "keep up" not in cli("export", CORTEX / "boost.toml", "--as=c", "--out=slower")[2]
    assert "keep up" not in Path("slower/controller.md").read_text()

    log = logging.getLogger("pbcfmi")
    level = log.level
    log.setLevel(logging.ERROR)
    try:
        pbcfmi.export_c(BOOST, "quiet", set=short)
        assert log.level == logging.ERROR
    finally:
        log.setLevel(level)
    assert "could not keep up" in Path("quiet/controller.md").read_text()


def test_it_warns_where_the_c_starts_otherwise_than_the_run(caplog):
    warm = {"plant.v_0": 18, "controller.estimate.v_0": 12, "event": []}
    warm |= {"plant.i_L_start": 2.885, "plant.v_C_start": 24}
    pbcfmi.export_c(BOOST, "c", set=warm)
    assert "set controller.enable = true" in Path("c/controller.md").read_text()
    pbcfmi.export_c(BOOST, "c", set=warm | {"controller.enable": True})
    assert "Warnings" not in Path("c/controller.md").read_text()


KINDS = {
    "boost": (BOOST, GUARDED | {"controller.lockout.v_0": "8 V"}, {"float32": True}),
    "fixed": (BOOST, {"controller": {"sampling": "explicit"}}, {"fixed": True}),
    "observer": (SEPIC.scenario(SEPIC.load, sensors=["i_1", "v"]), {}, {"float32": True}),
    "type III": (terminal_buck(TYPE_III), {}, {"float32": True, "fixed": True}),
    "linear form": (ROOT / "examples/circuit/firmware.toml", {}, {"arithmetic": "float32"}),
    "inverter": ("inverter-power-step", {"controller.estimator": 80}, {}),
}


@pytest.mark.parametrize(
    "kind", [pytest.param(kind, marks=[pytest.mark.slow] * (kind != "boost")) for kind in KINDS]
)
def test_it_reads_well_and_passes_the_checkers(kind):
    tables, changes, options = KINDS[kind]
    pbcfmi.export_c(tables, "c", set=changes, **options)
    code = Path("c/controller.c").read_text()
    assert not re.search(r"\b(t|x|value|carried)\d+\b|< 1;|\(real\)\(?!?(is|has)_", code)
    assert not re.search(r"None|_term|\bfree\b|\* \*/|\blogf?\(", code)
    assert "/* LAW. " in code and max(map(len, code.splitlines())) <= 110

    units = ["c/controller.c", "c/controller_replay.c"]
    strict = ["-Wall", "-Wextra", "-pedantic", "-Wshadow", "-Werror", "-O2"]
    subprocess.run([tool("g++"), "-x", "c++", "-std=c++11", *strict, *units], check=True)
    assert subprocess.run(["./a.out"], capture_output=True).returncode == 0

    def cppcheck(*arguments):
        command = [
            tool("cppcheck"),
            "-q",
            "--std=c99",
            "--suppress=missingIncludeSystem",
            *arguments,
        ]
        return subprocess.run(command, capture_output=True, text=True, check=True).stderr

    remarks = cppcheck("--enable=all", "--template={message}", *units).splitlines()
    # The replay has measurements in SI, so only a user's firmware calls this entry point.
    assert set(remarks) <= {"The function 'controller_step_counts' is never used."}
    departures = set(re.findall(r"misra-c2012-([\d.]+)", cppcheck("--addon=misra", units[0])))
    listed = re.findall(r"(?m)^\| ([\d., ]+) \|", (ROOT / "docs/firmware.md").read_text("utf-8"))
    assert departures and departures <= set(", ".join(listed).split(", "))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "free", "fixed"),
    [
        ("Boost, explicit", 193, 140),
        ("Boost, centred", 500, 440),
        ("Boost with estimator and limit, explicit", 520, 410),
        ("Boost with estimator and limit, centred", 660, 550),
    ],
)
def test_the_boost_s_worst_step_is_within_its_budget(name, free, fixed):
    assert measured(name, has_constant_settings=False).worst <= free
    assert measured(name, has_constant_settings=True).worst <= fixed


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["Ćuk", "Inverter", "SEPIC with two sensors", "Buck with a type III"]
)
def test_the_estimate_is_near_the_count_and_the_manual_has_both(name):
    found = measured(name, has_constant_settings=True)
    assert 0.9 * found.worst <= found.estimate <= 1.4 * found.worst
    page = (ROOT / "docs/validation.md").read_text("utf-8")
    (row,) = re.findall(rf"(?m)^\| {name} \| \d+ \| (\d+) \| (\d+) \|", page)
    assert list(map(int, row)) == approx([found.worst, found.estimate], rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("form", "arithmetic", "core", "budget"),
    [
        ("linear form", "float32", "m4", 150),
        ("linear form", "q15", "m0", 200),
        ("full law", "float32", "m4", 600),
    ],
)
def test_the_readme_s_buck_is_within_its_budget_and_has_no_loop(form, arithmetic, core, budget):
    found = measured(f"The README's buck, {form}", True, arithmetic=arithmetic, core=core)
    assert found.worst <= budget and found.worst <= found.bound < 1.3 * budget


def measured(name, has_constant_settings, **options):
    tool("arm-none-eabi-gcc"), tool("qemu-system-arm")
    sys.path.insert(0, str(CORTEX))
    try:
        import table
    finally:
        sys.path.remove(str(CORTEX))
    return table.figures(name, has_constant_settings, **options)


def test_a_comment_spells_out_what_ascii_lacks():
    assert c_text.comment("Γ/2π · √x ≥ Δ") == "/* Gamma/2pi * sqrt x >= Delta */"
