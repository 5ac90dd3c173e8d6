#!/usr/bin/env python3
"""Replay an exported controller on an emulated Cortex-M4F, and print its size and its work.

It needs Debian's gcc-arm-none-eabi, libnewlib-arm-none-eabi and qemu-system-arm.
"""

import argparse
import functools
import itertools
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterable
from pathlib import Path

import numpy as np

HERE = Path(__file__).parent
CORES = {
    "m4": ["-mcpu=cortex-m4", "-mfpu=fpv4-sp-d16", "-mfloat-abi=hard"],
    "m0": ["-mcpu=cortex-m0", "-mthumb"],  # an M4 runs these instructions too
}
GCC = ["arm-none-eabi-gcc", "-std=c99"]
GCC += ["-O2", "-fpeel-loops", "-fno-tree-loop-distribute-patterns", "-ffp-contract=fast"]
GCC += ["-ffunction-sections", "-fdata-sections"]
LINK = ["-nostartfiles", "--specs=nano.specs", "-Wl,--gc-sections", "-T", str(HERE / "board.ld")]
QEMU = ["qemu-system-arm", "-M", "mps2-an386", "-display", "none", "-nic", "none", "-semihosting"]
PUBLIC = ("defaults", "init", "set_point", "step", "step_counts")
CONDITIONS = "eq|ne|cs|cc|mi|pl|vs|vc|hi|ls|ge|lt|gt|le"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="from pbcfmi export --as c, but not in float64")
    parser.add_argument("--name", default="controller", help="of its files")
    parser.add_argument("--core", choices=CORES, default="m4", help="what it is compiled for")
    options = parser.parse_args()
    source = options.folder.resolve() / f"{options.name}.c"
    with tempfile.TemporaryDirectory() as scratch:
        counts = replay(source, Path(scratch), options.core)
        most = bound(Path(scratch, "replay.elf"), f"{options.name}_step")
        flash, instance, stack = sizes(source, Path(scratch), options.core)
    print(f"All {len(counts)} samples match the host's.")
    print(f"Flash: {flash} bytes, with the C library's part")
    print(f"RAM: {instance} bytes for the struct, and at most {stack} of its own stack")
    print(f"Instructions: {counts[0]} in the first step")
    print(f"Instructions after it: median {np.median(counts[1:]):.0f}, worst {max(counts[1:])}")
    print(f"No path through a step has more than {most}" if most else "The step has a loop")


def replay(source: Path, scratch: Path, core: str = "m4", entry: str = "step") -> list[int]:
    """Return the instructions of each step. It exits if a control differs."""
    image, trace = scratch / "replay.elf", scratch / "trace"
    units = [HERE / "board.c", source, source.with_stem(f"{source.stem}_replay")]
    run(*GCC, *CORES[core], "-DNO_STDIO", *units, *LINK, "-lm", "-o", image)
    is_old = "-singlestep" in run(QEMU[0], "-help")
    singly = ["-singlestep"] if is_old else ["-accel", "tcg,one-insn-per-tb=on"]
    command = [*QEMU, *singly, "-d", "exec,nochain", "-D", str(trace), "-kernel", str(image)]
    if subprocess.run(command, input=b"", capture_output=True, timeout=300).returncode:
        sys.exit("The replay failed: a control differs from the host's, or the core faulted.")
    with trace.open() as lines:
        return lengths((line.split()[-1] for line in lines), f"{source.stem}_{entry}")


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


def bound(image: Path, function: str) -> int | None:
    """Return the instructions on the longest path through a function, or None if it has a loop.

    Every branch is taken to go either way. Only the start and the stand-by are left out.
    """
    listing = run("arm-none-eabi-objdump", "-d", "--no-show-raw-insn", image)
    rows = re.findall(r"(?m)^ *([0-9a-f]+):\t(\S+)\t?(.*)$", listing)
    code = {
        int(row[0], 16): (*row[1:], int(after[0], 16)) for row, after in itertools.pairwise(rows)
    }
    (entry,) = re.findall(rf"(?m)^([0-9a-f]+) <{function}>:", listing)

    @functools.cache
    def longest(address: int) -> int:
        name, operands, following = code[address]
        name, target = name.partition(".")[0], re.search(r"([0-9a-f]+) <(\w+)", operands)
        if name == "bl" and target:
            is_left_out = target[2] in ("restart", "stand_by")
            return 1 + longest(following) + (0 if is_left_out else longest(int(target[1], 16)))
        if target and re.fullmatch(f"b({CONDITIONS})?|cbn?z", name):
            return 1 + max(longest(int(target[1], 16)), 0 if name == "b" else longest(following))
        returns = name == "bx" or (
            name in ("pop", "ldmia", "ldr") and re.search(r"\bpc}|^pc", operands)
        )
        return 1 + (0 if returns else longest(following))

    sys.setrecursionlimit(max(sys.getrecursionlimit(), 3 * len(code)))
    try:
        return longest(int(entry, 16))
    except RecursionError:
        return None


def sizes(source: Path, scratch: Path, core: str = "m4") -> tuple[int, int, int]:
    """Return the bytes of flash, of the struct, and of the controller's stack frames together."""
    gcc = [*GCC, *CORES[core]]
    unit, image, name = scratch / "law.o", scratch / "law.elf", source.stem
    run(*gcc, "-fstack-usage", "-c", source, "-o", unit)
    kept = [f"-Wl,--undefined={name}_{function}" for function in PUBLIC]
    run(*gcc, unit, *LINK, *kept, f"-Wl,--entry={name}_step", "-lm", "-o", image)
    if doubles := re.findall(r"__aeabi_(?:d\w+|f2d)", run("arm-none-eabi-nm", image)):
        sys.exit(f"It computes in double precision, by {doubles[0]}. Export it in float32.")
    code, data = map(int, run("arm-none-eabi-size", image).split()[6:8])
    (probe := scratch / "probe.c").write_text(f'#include "{name}.h"\n{name}_instance c;\n')
    run(*gcc, "-I", source.parent, "-c", probe, "-o", scratch / "probe.o")
    instance = int(run("arm-none-eabi-size", scratch / "probe.o").split()[8])
    frames = re.findall(r"\t(\d+)\t", unit.with_suffix(".su").read_text())
    return code + data, instance, sum(map(int, frames))


def run(*command: str | Path) -> str:
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


if __name__ == "__main__":
    main()
