"""Where OpenModelica's compiler omc is, and the environment in which it can build."""

import os
import shutil
from pathlib import Path

import platformdirs

from pbcfmi.core.errors import InputError
from pbcfmi.core.storage import cache_folder

INSTALL_ADVICE = "Install OpenModelica with `pbcfmi setup openmodelica`."

_COMPILER_SETTINGS = ("CC", "CXX", "CFLAGS", "CXXFLAGS", "CPPFLAGS", "LDFLAGS")


def default_prefix() -> Path:
    """Return the folder into which `pbcfmi setup openmodelica` installs by default."""
    return platformdirs.user_data_path("pbcfmi") / "openmodelica"


def find_omc() -> Path | None:
    """Look in OPENMODELICAHOME, then on PATH, then in the default prefix.

    Links are followed, since omc's tools and libraries lie beside the real file.
    """
    home = os.environ.get("OPENMODELICAHOME")
    places = [Path(home, "bin"), Path(home)] if home else []
    for place in [*places, None, default_prefix() / "bin"]:
        if omc := shutil.which("omc", path=place):
            return Path(omc).resolve()
    return None


def require_omc() -> Path:
    if omc := find_omc():
        return omc
    raise InputError(
        f"OpenModelica was asked for, but its compiler omc was not found. {INSTALL_ADVICE} "
        "If you have it from https://openmodelica.org/download, set OPENMODELICAHOME to its folder."
    )


def find_ccache(omc: Path) -> str | None:
    return shutil.which("ccache", path=omc.parent) or shutil.which("ccache")


def environment(omc: Path, folder: Path) -> dict[str, str]:
    """Return the environment variables with which omc builds in `folder`."""
    variables = dict(os.environ)
    # It calls cmake, make, zip and its C compiler by their bare names.
    variables["PATH"] = os.pathsep.join([str(omc.parent), *os.get_exec_path()])
    if (omc.parents[1] / "lib" / "omc").is_dir():
        variables["OPENMODELICAHOME"] = str(omc.parents[1])
    # The build from conda-forge links only with the compiler that comes with it.
    if any(omc.parent.glob("*-conda-*-cc")):
        for name in os.environ:
            if name in _COMPILER_SETTINGS or name.startswith("CMAKE_"):
                del variables[name]
    variables.setdefault("CMAKE_TOOLCHAIN_FILE", str(Path(__file__).with_name("quick.cmake")))
    # Every FMU compiles the same hundred files of OpenModelica's runtime.
    if ccache := find_ccache(omc):
        variables |= {
            "CMAKE_C_COMPILER_LAUNCHER": ccache,
            "CCACHE_DIR": str(cache_folder() / "ccache"),
            "CCACHE_MAXSIZE": "500M",
            "CCACHE_BASEDIR": str(folder),
            "CCACHE_NOHASHDIR": "1",
            # Each build copies the headers anew, which ccache would take for an edit in progress.
            "CCACHE_SLOPPINESS": "include_file_ctime,include_file_mtime",
        }
    return variables
