"""The C runtime, driven by driver.c: under sanitizers, and as the Windows binary in Wine."""

import os
import subprocess
import sys
import zipfile
from pathlib import Path

import fmpy
import pytest
from pytest import approx

import pbcfmi
from support import tool

HEADERS = Path(fmpy.__file__).parent / "c-code"


def driver_arguments(path, fmi):
    zipfile.ZipFile(path).extractall()
    description = fmpy.read_model_description(path)
    known = {v.name: v.valueReference for v in description.modelVariables}
    names = {"U": "u", "L": "L", "V_C": "v_C", "DER_I_L": "der(converter.i_L)"}
    return [
        *(f"-D{macro}={known[name]}" for macro, name in names.items()),
        *(f"-DFMI={fmi}", f'-DGUID="{description.guid}"', f"-I{HEADERS}"),
        Path(__file__).with_name("driver.c"),
    ]


def assert_passes(command, fmu, **environment):
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | environment)
    assert done.returncode == 0, done.stdout + done.stderr
    options = {"stop_time": 0.02, "output_interval": 0.01, "start_values": {"u": 0.35}}
    wanted = fmpy.simulate_fmu(str(fmu), **options)["v_C"][-1]
    assert float(done.stdout.partition("=")[2]) == approx(wanted, rel=1e-12)


@pytest.mark.parametrize("fmi", [2, 3])
def test_use_and_misuse_under_address_and_undefined_behaviour_sanitizers(fmu, fmi):
    arguments = driver_arguments(fmu("boost", fmi), fmi)
    flags = ["-g", "-fsanitize=address,undefined", "-fno-sanitize-recover=all", "-Wall", "-Werror"]
    flags += ["-Wno-comment", f"-DFMI{fmi}_OVERRIDE_FUNCTION_PREFIX", "sources/all.c"]
    subprocess.run([tool("gcc"), *flags, *arguments, "-lm", "-o", "driver"], check=True)
    assert_passes(["./driver"], fmu("boost", fmi))


@pytest.mark.slow
@pytest.mark.xdist_group("windows")
@pytest.mark.parametrize("fmi", [2, 3])
def test_the_windows_binary_in_wine(fmu, fmi, pytestconfig):
    wine, (path,) = tool("wine"), pbcfmi.build("boost", fmi=fmi, platforms=["win64"])
    arguments = driver_arguments(path, fmi)
    library = next(Path("binaries").rglob("*.dll")).rename("boost.dll")
    zig = [sys.executable, "-m", "ziglang", "cc", "-target", "x86_64-windows-gnu", "-O2", "-s"]
    cache = {"ZIG_GLOBAL_CACHE_DIR": f"{os.environ['PBCFMI_CACHE']}/zig"}
    subprocess.run(
        [*zig, *arguments, library, "-o", "driver.exe"], check=True, env=os.environ | cache
    )
    prefix = str(pytestconfig.cache.mkdir("wine"))
    quiet = {"WINEDEBUG": "-all", "WINEDLLOVERRIDES": "mscoree,mshtml="}
    assert_passes([wine, "driver.exe"], fmu("boost", fmi), WINEPREFIX=prefix, **quiet)


@pytest.mark.parametrize("fmi", [2, 3])
def test_only_fmi_symbols_are_exported_and_nothing_global_is_writable(fmu, fmi):
    zipfile.ZipFile(fmu("boost", fmi)).extractall()

    def symbols(*arguments):
        listed = subprocess.check_output([tool("nm"), "--defined-only", *arguments], text=True)
        return [line.split()[1:] for line in listed.splitlines()]

    exported = symbols("-D", next(Path("binaries").rglob("*.so")))
    assert len(exported) > 30 and all(name.startswith(f"fmi{fmi}") for _, name in exported)
    subprocess.run([tool("gcc"), "-c", "-fno-pic", f"-I{HEADERS}", "sources/all.c"], check=True)
    assert [name for kind, name in symbols("all.o") if kind in "bBdDC"] == []
    assert Path("sources/all.c").read_text().count(f"#define FMI{fmi}_FUNCTION_PREFIX boost_")
