"""The project as a whole: installing, starting, and the order of its imports."""

import ast
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from support import ROOT, python, tool

LAYERS = """core codegen plants fmi modelica circuits control loop analysis design measurements
scenario bench results simulation export commands cli __main__""".split()


def test_help_imports_nothing_heavy():
    done = python("-X", "importtime", "-m", "pbcfmi", "run", "--help")
    imported = {
        line.rpartition("|")[2].strip().partition(".")[0] for line in done.stderr.split("\n")
    }
    assert "boost-load-step" in done.stdout.replace("-\n", "-").replace(" ", "")
    assert "argparse" in imported
    assert not imported & {"numpy", "scipy", "pandas", "fmpy", "sympy", "pydantic"}


def test_imports_run_one_way():
    def rank(part):
        return LAYERS.index(part) if part in LAYERS else -1

    upward = []
    for path in set((ROOT / "pbcfmi").rglob("*.py")) - {ROOT / "pbcfmi/__init__.py"}:
        own = path.relative_to(ROOT / "pbcfmi").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("pbcfmi"):
                parts = node.module.split(".")[1:2] or [alias.name for alias in node.names]
                upward += [(path.name, part) for part in parts if rank(part) > rank(own)]
    assert upward == []


@pytest.mark.parametrize("how", ["wheel", "git"])
@pytest.mark.slow
def test_an_install_runs_outside_the_checkout(tmp_path, how):
    for name in ("pbcfmi", "modelica"):
        shutil.copytree(ROOT / name, f"copy/{name}", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, "copy")
    pip = [sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check"]
    offline = ["--no-deps", "--no-index", "--no-build-isolation"]
    if how == "wheel":
        subprocess.run([*pip, "wheel", *offline, "./copy"], check=True)
        (source,) = Path().glob("pbcfmi-*.whl")
    else:
        git = [tool("git"), "-C", "copy", "-c", "user.name=test", "-c", "user.email="]
        for command in ("init", "add .", "commit -m copy"):
            subprocess.run([*git, *command.split()], check=True, capture_output=True)
        source = f"git+{(tmp_path / 'copy').as_uri()}"
    subprocess.run([*pip, "install", *offline, "--target", "site", source], check=True)
    shutil.rmtree("copy")
    own = {"PYTHONPATH": str(tmp_path / "site")}
    assert str(tmp_path) in python("-c", "import pbcfmi; print(pbcfmi)", env=own).stdout
    done = python("site/bin/pbcfmi", "run", "boost-load-step", "--strict", env=own)
    assert done.returncode == 0 and "PASSED" in done.stdout, done.stderr


@pytest.mark.slow
def test_the_demo(tmp_path):
    if not (ROOT / ".venv").is_dir():
        pytest.skip("it would create .venv; scripts/test has that already")
    done = subprocess.run(
        [ROOT / "scripts/demo", "--out", tmp_path], capture_output=True, text=True
    )
    assert done.returncode == 0 and "PASSED" in done.stdout and Path("signals.png").exists()


def test_the_build_script():
    assert python(ROOT / "scripts/build_fmus.py", "--out", "here").returncode == 0
    assert {path.name for path in Path("here").iterdir()} == {"boost.fmu", "vsc_hvdc.fmu"}
