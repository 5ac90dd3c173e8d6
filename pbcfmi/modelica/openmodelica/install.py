"""Installing OpenModelica from conda-forge, with neither conda nor root."""

import asyncio
import re
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from tqdm import tqdm

from pbcfmi.core.errors import InputError, RunError, logger, require

_CHANNEL = "conda-forge"
_PACKAGES = {"omcompiler": "1.26.*", "ccache": "*"}
# An FMU needs neither Java nor a C++ compiler, and they are a third of the whole.
_LEFT_OUT = {"openjdk", "gxx_linux-64"}
_UNPACKED_OVER_PACKED = 4.5
_ELSEWHERE = (
    "Get it from https://openmodelica.org/download, and set OPENMODELICAHOME to its folder."
)


def install(prefix: Path) -> Path:
    """Install OpenModelica into the folder `prefix`, and return the path of its omc.

    It is put together in a folder beside `prefix`, which gets its name only when it is whole.
    """
    prefix = prefix.expanduser().resolve()
    omc = prefix / "bin" / "omc"
    if omc.is_file():
        logger.info("OpenModelica is already in %s.", prefix)
        return omc
    _check_prefix(prefix)
    rattler = require("rattler", "openmodelica", "installing OpenModelica")
    packages = _needed(_solved(rattler))
    download = sum(package.size or 0 for package in packages)
    logger.info(
        "Downloading %d packages from %s: %.0f MB, which take about %.1f GB in %s",
        *(len(packages), _CHANNEL, download / 1e6, _UNPACKED_OVER_PACKED * download / 1e9, prefix),
    )
    work = prefix.with_name(f".{prefix.name}-incomplete")
    shutil.rmtree(work, ignore_errors=True)  # left by an install that was killed
    try:
        work.mkdir(parents=True)
    except OSError as error:
        raise InputError(
            f"cannot write to {prefix.parent}: {error.strerror}. Choose a folder with --prefix."
        ) from None
    try:
        _fetch(rattler, packages, work, prefix)
        (work / "prefix").replace(prefix)
    finally:
        shutil.rmtree(work, ignore_errors=True)
    return omc


def _check_prefix(prefix: Path) -> None:
    if re.search(r"\s", str(prefix)):
        raise InputError(
            f"{prefix} has a space in it, and OpenModelica's C compiler cannot run from there. "
            "Choose another folder with --prefix."
        )
    if prefix.exists() and (not prefix.is_dir() or any(prefix.iterdir())):
        raise InputError(f"{prefix} holds other files. Give --prefix a new or an empty folder.")


def _solved(rattler: Any) -> list[Any]:
    """Return the records of the packages, and of all that they depend on."""
    from rattler.exceptions import SolverError

    wanted = [f"{name} {version}" for name, version in _PACKAGES.items()]
    try:
        machine = rattler.VirtualPackage.detect()
        return asyncio.run(rattler.solve([_CHANNEL], wanted, virtual_packages=machine))
    except SolverError:
        raise InputError(
            f"{_CHANNEL} has no OpenModelica for this machine ({rattler.Subdir.current()}). "
            f"{_ELSEWHERE}"
        ) from None
    except Exception as error:  # rattler's other errors share no base class
        raise _unreachable(error) from None


def _needed(solved: Sequence[Any]) -> list[Any]:
    """Drop the packages that are left out, and those that only they depend on."""
    by_name = {package.name.normalized: package for package in solved}
    names = list(_PACKAGES)
    for name in names:
        for requirement in by_name[name].depends:
            other = requirement.split()[0]
            if other in by_name and other not in names and other not in _LEFT_OUT:
                names.append(other)
    return [by_name[name] for name in names]


def _fetch(rattler: Any, packages: list[Any], work: Path, prefix: Path) -> None:
    from rattler.install import InstallerReporter

    with tqdm(total=len(packages), unit="package", desc="Installing", mininterval=1) as bar:

        class Progress(InstallerReporter):
            def on_transaction_operation_complete(self, operation: int) -> None:
                bar.update()

        installing = rattler.install(
            packages,
            target_prefix=work / "prefix",
            alternative_target_prefix=prefix,
            cache_dir=work / "packages",
            reporter=Progress(),  # type: ignore[abstract]
        )
        try:
            asyncio.run(installing)
        except Exception as error:
            raise _unreachable(error) from None


def _unreachable(error: Exception) -> RunError:
    return RunError(
        f"OpenModelica could not be fetched from {_CHANNEL}: {error}\n"
        "Nothing was installed. Check the network, the proxy and the free space, and try again."
    )
