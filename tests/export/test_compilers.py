"""Exported C under other compilers and flags, and beside other code."""

import platform
import subprocess
import sys
from pathlib import Path

import pytest

import pbcfmi
from pbcfmi.core import storage
from support import ROOT, small_boost, tool, write

UNITS = ["c/controller.c", "c/controller_replay.c"]
CLANG = [sys.executable, "-m", "ziglang", "cc"]
ODD_NAMES = """model Odd
  input Real u(min = 0, max = 1, start = 0.5);
  input Real load(unit = "S", start = 0.25);
  output Real I(unit = "A", start = 3, fixed = true);
  output Real try(unit = "V", start = 12, fixed = true);
equation
  1e-4*der(I) = 24*u - 0.05*I - try;
  2e-4*der(try) = I - load*try;
end Odd;
"""


def replayed(*command):
    subprocess.run([*command, "-O2", *UNITS, "-lm", "-o", "replay"], check=True)
    return subprocess.run(["./replay"], capture_output=True).returncode


def test_no_control_in_single_precision_is_below_its_limit():
    pbcfmi.export_c(ROOT / "examples/circuit/buck.toml", "c", float32=True, fixed=True)
    main = write(
        "main.c",
        """#include "c/controller.h"
        int main(void) {
            float lowest = 1;
            for (int v = 13; v <= 25; v += 3) { /* the output is held above its set-point */
                controller_instance c;
                controller_output output;
                controller_init(&c, 0);
                for (int k = 0; k < 3000; k++) {
                    const float v_out = (k < 100 ? 12 : v) + 0.003f*(k%11);
                    controller_measurement z = {3 + 0.01f*(k%7), v_out};
                    controller_step(&c, &z, &output);
                    if (output.u < lowest) lowest = output.u;
                }
            }
            return lowest < 0 || lowest > 1e-6f;
        }""",
    )
    subprocess.run([tool("gcc"), "-O2", main, UNITS[0], "-lm"], check=True)
    assert subprocess.run(["./a.out"]).returncode == 0


@pytest.mark.slow
def test_flags_that_change_the_arithmetic_leave_the_control_right():
    pbcfmi.export_c(small_boost(), "c", float32=True)
    assert replayed(*CLANG, "-funsafe-math-optimizations") == 0
    assert replayed(*CLANG, "-ffp-model=fast") == 0
    if platform.machine() == "x86_64":
        assert replayed(tool("gcc"), "-mfpmath=387") == 0


def test_a_double_of_32_bits_is_refused():
    pbcfmi.export_c(small_boost(), "c")
    command = [tool("gcc"), "-U__DBL_MANT_DIG__", "-D__DBL_MANT_DIG__=24", "-c", UNITS[0]]
    assert "export with --float32" in subprocess.run(command, capture_output=True, text=True).stderr


def test_signals_keep_their_names_except_where_those_clash():
    scenario = {
        "stop_time": 2e-3,
        "step": 1e-5,
        "plant": {"modelica": str(write("Odd.mo", ODD_NAMES)), "controls": {"u": [0, 1]}},
        "setpoint": {"try": 12},
        "controller": {},
    }
    pbcfmi.export_c(scenario, "c")
    assert replayed(tool("gcc"), "-include", "complex.h") == 0
    assert replayed(tool("g++"), "-x", "c++") == 0
    for before, member in [("", "I + z.try"), ("#include <complex.h>\n", "I_ + z.try")]:
        text = f'{before}#include "c/controller.h"\ndouble f(controller_measurement z) '
        user = write("user.c", f"{text}{{ return z.{member}; }}")
        subprocess.run([tool("gcc"), "-c", user], check=True)


def test_a_source_refuses_the_header_of_another_export():
    pbcfmi.export_c(small_boost(), "c")
    header = Path("c/controller.h").read_text()
    pbcfmi.export_c(small_boost(), "c", float32=True)
    Path("c/controller.h").write_text(header)
    done = subprocess.run([tool("gcc"), "-c", UNITS[0]], capture_output=True, text=True)
    assert "is from another export" in done.stderr


def test_an_export_that_fails_while_it_writes_leaves_the_old_files(monkeypatch):
    old = {path: path.read_bytes() for path in pbcfmi.export_c(small_boost(), "c").files}

    def sync(path):
        if path.name.endswith("controller.md"):
            raise OSError("No space left on device")

    monkeypatch.setattr(storage, "sync", sync)
    with pytest.raises(OSError, match="No space"):
        pbcfmi.export_c(small_boost(), "c", float32=True)
    assert {path: path.read_bytes() for path in Path("c").iterdir()} == old
