import struct
import zipfile
from pathlib import Path

import fmpy
import pytest
from fmpy.validation import validate_fmu
from pytest import approx

import pbcfmi
from support import python, rewritten, tool


def machine(binary):
    if binary.startswith(b"\x7fELF"):
        return {62: "x86_64-linux", 183: "aarch64-linux"}[binary[18]]
    if binary.startswith(b"\xcf\xfa\xed\xfe"):
        return {7: "x86_64-darwin", 12: "aarch64-darwin"}[binary[4]]
    (header,) = struct.unpack_from("<I", binary, 0x3C)
    return {b"PE\0\0\x64\x86": "x86_64-windows"}[binary[header : header + 6]]


@pytest.mark.slow
@pytest.mark.xdist_group("windows")
@pytest.mark.parametrize("fmi", [2, 3])
def test_each_folder_holds_a_binary_for_its_machine(cli, fmi):
    assert cli("build", "boost", "--platform", "all", "--fmi", fmi)[0] == 0
    assert validate_fmu("fmus/boost.fmu") == []
    archive = zipfile.ZipFile("fmus/boost.fmu")
    binaries = {n.split("/")[1]: archive.read(n) for n in archive.namelist() if "binaries/" in n}
    older = {"linux64": "x86_64-linux", "win64": "x86_64-windows", "darwin64": "x86_64-darwin"}
    assert len(binaries) == 5 and bool(older.keys() & binaries.keys()) == (fmi == 2)
    for folder, binary in binaries.items():
        assert machine(binary) == older.get(folder, folder)
        assert b"DoStep" in binary


@pytest.mark.slow
@pytest.mark.parametrize("fmi", [2, 3])
def test_fmpy_recompiles_the_sources(fmu, fmi):
    tool("gcc")

    def drop_binaries(entries):
        for name in [name for name in entries if name.startswith("binaries/")]:
            del entries[name]

    rewritten(fmu("boost", fmi), "boost.fmu", drop_binaries)
    done = python("-m", "fmpy", "compile", Path("boost.fmu").absolute())
    assert done.returncode == 0, done.stdout + done.stderr
    options = {"stop_time": 0.02, "start_values": {"u": 0.35}}
    ours, theirs = (fmpy.simulate_fmu(str(f), **options) for f in (fmu("boost", fmi), "boost.fmu"))
    assert theirs["v_C"] == approx(ours["v_C"], rel=1e-9)


def test_an_unknown_platform_is_refused():
    with pytest.raises(pbcfmi.InputError, match="Did you mean 'win64'"):
        pbcfmi.build("boost", platforms="win32")
