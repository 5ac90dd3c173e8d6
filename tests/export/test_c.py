"""Controllers exported as C."""

import re
import subprocess
from pathlib import Path

import pytest
import tomli_w

from pbcfmi.export.c import loop_test
from support import ROOT, python, small_boost, tool, write

STRICT = "-std=c99 -O2 -Wall -Wextra -pedantic -Werror -Wshadow -Wconversion -Wdouble-promotion"
SANITIZE = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
GAINS = {"K_P": 1e-3, "K_I": 0.3, "K_D": 1e-9, "K_L": 1e4}
EVERYTHING = {"sampling": "centred", "delay": 1, "estimator": 300}
EVERYTHING |= {"limit": {"i_L": 9}, "ramp": {"v_C": 4e3}}
LAWS = {
    "implicit": GAINS | {"delay": 2, "derivative_filter": 3e-5},
    "explicit": GAINS | {"sampling": "explicit"},
    "unsaturated": GAINS | {"saturate": False, "delay": 1, "compensate_delay": False},
    "everything": EVERYTHING,
    "pi": {"type": "pi2d", "limit": {"i_L": 9}},
}


def scenario(law, **tables):
    events = [{"time": 0.002, "plant": {"i_0": 4.0}}, {"time": 0.006, "setpoint": {"v_C": 21}}]
    own = small_boost(stop_time=0.01, controller=law) | {"event": events} | tables
    return write("small.toml", tomli_w.dumps(own))


def export(cli, source, *flags, out="c"):
    """The distance that the export prints."""
    code, said, errors = cli("export", source, "--as", "c", "--out", out, *flags)
    assert code == 0, errors
    return float(re.search(r"is (\S+) of range", said)[1])


def run_c(*units, flags=None):
    flags = STRICT.split() if flags is None else flags
    subprocess.run([tool("gcc"), *flags, *SANITIZE, *units, "-lm", "-o", "program"], check=True)
    return subprocess.run(["./program"], capture_output=True, text=True)


def assert_replays(folder="c"):
    replays = list(Path(folder).glob("*_replay.c"))
    for replay in replays:
        done = run_c(replay, str(replay).replace("_replay", ""))
        assert done.returncode == 0 and done.stdout.startswith("0 of "), done.stdout + done.stderr
    return len(replays)


@pytest.mark.parametrize("law", LAWS)
def test_each_law_equals_its_slave_and_compiles_clean(cli, law):
    assert export(cli, scenario(LAWS[law], sensor={"noise": {"v_C": 0.01}})) < 1e-9
    assert assert_replays() == 1


@pytest.mark.parametrize(
    ("name", "changes", "count"),
    [
        ("hvdc-three-terminal", ["stop_time=1.05", "event=[{time=1, setpoint.west.P=1e8}]"], 3),
        ("interleaved-boost-sharing", ["controller.modulation=pwm", "controller.estimator=80"], 1),
        ("inverter-power-step", ["controller.estimator=80", "controller.limit.i_d=25"], 1),
    ],
)
@pytest.mark.slow
def test_several_controls_and_several_terminals(cli, name, changes, count):
    assert export(cli, name, *(f"--set={change}" for change in changes)) < 1e-9
    assert assert_replays() == count


def test_single_precision_has_no_double_no_global_and_needs_only_math(cli):
    assert 0 < export(cli, scenario(EVERYTHING), "--float32") < 1e-3
    assert assert_replays() == 1
    code = Path("c/controller.c").read_text() + Path("c/controller.h").read_text()
    assert "double" not in code
    flags = ["-std=c99", "-fno-pic", "-fno-stack-protector", "-c", "c/controller.c"]
    subprocess.run([tool("gcc"), *flags], check=True)
    listed = subprocess.check_output([tool("nm"), "controller.o"], text=True)
    symbols = [line.split()[-2:] for line in listed.splitlines()]
    assert {name for kind, name in symbols if kind == "U"} <= {
        "copysignf",
        "expm1f",
        "logf",
        "memcpy",
        "memset",
    }
    assert [name for kind, name in symbols if kind in "bBdDC"] == []


def test_single_precision_warns_past_the_tolerance(cli):
    source = scenario(GAINS, tolerance=1e-9)
    code, said, warned = cli("export", source, "--as", "c", "--float32", "--out", "c")
    assert code == 0 and "past the tolerance" in warned and "Take care" in said
    assert "Take care" in Path("c/controller.md").read_text()


def test_c_that_differs_from_the_slave_is_not_written(cli, monkeypatch):
    right = loop_test.files

    def wrong(controller):
        return {n: text.replace("{{0.3}}", "{{0.30001}}") for n, text in right(controller).items()}

    monkeypatch.setattr(loop_test, "files", wrong)
    code, _, said = cli("export", scenario(GAINS), "--as", "c", "--out", "c")
    assert code == 1 and "the C was not written" in said and not list(Path("c").iterdir())


def test_the_replay_notices_another_gain(cli):
    export(cli, scenario(GAINS))
    source = Path("c/controller.c")
    source.write_text(source.read_text().replace("{{0.3}}", "{{0.30001}}"))
    assert run_c(source, "c/controller_replay.c").returncode == 1


def test_names_and_text_cannot_break_the_code(cli):
    text = "*/ #error \\\n /* ??/ <script> größer $name"
    export(cli, scenario(GAINS, description=text), out="c/sample.c")
    assert assert_replays() == 1
    assert "<script>" not in Path("c/sample.md").read_text()


def test_an_export_replaces_an_earlier_one_and_nothing_else(cli):
    source, own = scenario(GAINS), write("c/main.c", "int main;")
    text = source.read_text()
    for flags in (["--as=c", "--out", own], ["--as=fmu", "--out", source], ["--out", source]):
        code, _, said = cli("export", source, *flags)
        assert code == 2 and "would be lost" in said
    assert (own.read_text(), source.read_text()) == ("int main;", text)
    assert export(cli, source) == export(cli, source)


def test_what_c_cannot_do_is_refused(cli):
    changing = scenario(GAINS, event=[{"time": 0.002, "controller": {"estimate": {"i_0": 3}}}])
    own = ROOT / "examples/own_controller/damper.toml"
    for source, reason in {changing: "in C the model is fixed", own: "use --as ssp"}.items():
        code, _, said = cli("export", source, "--as", "c", "--out", "c")
        assert code == 2 and reason in said and not Path("c").exists()
    for flag in ("--float32", "--fixed"):
        code, _, said = cli("export", "boost-setpoint", flag, "--out", "a.ssp")
        assert code == 2 and "Add --as c" in said


@pytest.mark.slow
def test_a_cortex_m4f_matches_the_host(cli):
    tool("arm-none-eabi-gcc"), tool("qemu-system-arm")
    folder = ROOT / "scripts/cortex_m4"
    export(cli, folder / "boost.toml", "--float32")
    done = python(folder / "measure.py", "c")
    assert done.returncode == 0 and "All 512 samples match" in done.stdout, done.stderr

    source = Path("c/controller.c")
    source.write_text(source.read_text().replace("{9.0f, 0.0f}", "{8.9f, 0.0f}"))
    assert "a control differs" in python(folder / "measure.py", "c").stderr
