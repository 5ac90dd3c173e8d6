#!/usr/bin/env python3
"""Replay an exported controller on an emulated Cortex-M4F, and print its size and its work.

It needs Debian's gcc-arm-none-eabi, libnewlib-arm-none-eabi and qemu-system-arm.
"""

import argparse
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterable
from pathlib import Path

import numpy as np

HERE = Path(__file__).parent
GCC = ["arm-none-eabi-gcc", "-mcpu=cortex-m4", "-mfpu=fpv4-sp-d16", "-mfloat-abi=hard", "-std=c99"]
GCC += ["-O2", "-fpeel-loops", "-fno-tree-loop-distribute-patterns", "-ffp-contract=fast"]
GCC += ["-ffunction-sections", "-fdata-sections"]
LINK = ["-nostartfiles", "--specs=nano.specs", "-Wl,--gc-sections", "-T", str(HERE / "board.ld")]
QEMU = ["qemu-system-arm", "-M", "mps2-an386", "-display", "none", "-nic", "none", "-semihosting"]
PUBLIC = ("defaults", "init", "set_point", "step")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="from pbcfmi export --as c --float32")
    parser.add_argument("--name", default="controller", help="of its files")
    options = parser.parse_args()
    source = options.folder.resolve() / f"{options.name}.c"
    with tempfile.TemporaryDirectory() as scratch:
        counts = replay(source, Path(scratch))
        flash, instance, stack = sizes(source, Path(scratch))
    print(f"All {len(counts)} samples match the host's.")
    print(f"Flash: {flash} bytes, with the C library's part")
    print(f"RAM: {instance} bytes for the struct, and at most {stack} of its own stack")
    print(f"Instructions: {counts[0]} in the first step")
    print(f"Instructions after it: median {np.median(counts[1:]):.0f}, worst {max(counts[1:])}")


def replay(source: Path, scratch: Path) -> list[int]:
    """The instructions of each step. Exits if a control differs."""
    image, trace = scratch / "replay.elf", scratch / "trace"
    units = [HERE / "board.c", source, source.with_stem(f"{source.stem}_replay")]
    run(*GCC, "-DNO_STDIO", *units, *LINK, "-lm", "-o", image)
    is_old = "-singlestep" in run(QEMU[0], "-help")
    singly = ["-singlestep"] if is_old else ["-accel", "tcg,one-insn-per-tb=on"]
    command = [*QEMU, *singly, "-d", "exec,nochain", "-D", str(trace), "-kernel", str(image)]
    if subprocess.run(command, input=b"", capture_output=True, timeout=300).returncode:
        sys.exit("The replay failed: a control differs from the host's, or the core faulted.")
    with trace.open() as lines:
        return lengths((line.split()[-1] for line in lines), f"{source.stem}_step")


def lengths(functions: Iterable[str], callee: str) -> list[int]:
    """Of main's calls of `callee`, from the function of each instruction."""
    counts, before, inside = [], "", False
    for function in functions:
        if before == "main" and function == callee:
            counts.append(0)
            inside = True
        if inside := inside and function != "main":
            counts[-1] += 1
        before = function
    return counts


def sizes(source: Path, scratch: Path) -> tuple[int, int, int]:
    """Flash, the struct, and the sum of the controller's stack frames."""
    unit, image, name = scratch / "law.o", scratch / "law.elf", source.stem
    run(*GCC, "-fstack-usage", "-c", source, "-o", unit)
    kept = [f"-Wl,--undefined={name}_{function}" for function in PUBLIC]
    run(*GCC, unit, *LINK, *kept, f"-Wl,--entry={name}_step", "-lm", "-o", image)
    if doubles := re.findall(r"__aeabi_(?:d\w+|f2d)", run("arm-none-eabi-nm", image)):
        sys.exit(f"It computes in double precision, by {doubles[0]}. Export it with --float32.")
    code, data = map(int, run("arm-none-eabi-size", image).split()[6:8])
    (probe := scratch / "probe.c").write_text(f'#include "{name}.h"\n{name}_instance c;\n')
    run(*GCC, "-I", source.parent, "-c", probe, "-o", scratch / "probe.o")
    instance = int(run("arm-none-eabi-size", scratch / "probe.o").split()[8])
    frames = re.findall(r"\t(\d+)\t", unit.with_suffix(".su").read_text())
    return code + data, instance, sum(map(int, frames))


def run(*command: str | Path) -> str:
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


if __name__ == "__main__":
    main()
