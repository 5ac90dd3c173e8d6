"""The manual's commands and examples run, and its tables are what the scripts print."""

import inspect
import re
import shlex
import shutil
from pathlib import Path

import pytest

import pbcfmi
from support import ROOT, other_master, python, write

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
STUDY = {"boost": "study", "hvdc": "study", "grid": "grids", "hardware": "real-controllers"}
STUDY["regulation"] = "regulation"
# These have tests of their own, here, in test_project.py and in test_tune.py.
ELSEWHERE = ("scripts/", "pip install", "pbcfmi tune")


def text(page):
    return (ROOT / "docs" / page).read_text(encoding="utf-8")


def marked(page):
    """The first build for Windows takes minutes, so those tests share a worker."""
    marks = [pytest.mark.slow] * (page.stem != "README")
    marks += [pytest.mark.xdist_group("windows")] * ("--platform win64" in text(page))
    return pytest.param(page, id=page.stem, marks=marks)


@pytest.mark.parametrize("page", [marked(page) for page in PAGES if "```" in text(page)])
def test_a_page_runs(cli, page):
    for folder in ("examples", "scripts"):
        shutil.copytree(ROOT / folder, folder)
    scenarios = []
    for kind, body in re.findall(r"(?ms)^```(\w*)\n(.*?)^```", text(page)):
        if kind in ("toml", "csv"):
            path = write(body.split("\n")[0].removeprefix("# "), body)
            scenarios += [path.name] * (kind == "toml" and f"run {path.name}" not in text(page))
        elif kind == "python":
            exec(body, {})
        else:
            assert kind == "sh"
            for line in (line for line in body.splitlines() if not line.startswith(ELSEWHERE)):
                program, *arguments = shlex.split(line, comments=True)
                assert program in ("pbcfmi", "python")
                code = cli(*arguments)[0] if program == "pbcfmi" else python(*arguments).returncode
                assert code == 0, line
    assert all(pbcfmi.run(name).passed for name in scenarios)


@pytest.mark.slow
@pytest.mark.parametrize(("section", "page"), STUDY.items())
def test_the_study_prints_the_manuals_tables(section, page):
    def plain(line):
        return re.sub(r"[-+]?\d[\d.]*(e[-+]?\d+)? ?[pnumkM]?", "#", line)

    done = python(ROOT / "scripts/study.py", "--only", section, "--out", "figures")
    rows = [line for line in done.stdout.splitlines() if line.startswith("|")]
    assert done.returncode == 0 and len(rows) > 8, done.stderr
    # Last digits vary between machines; the claims and their verdicts may not.
    assert set(map(plain, rows)) <= set(map(plain, text(f"{page}.md").splitlines()))
    assert all(f"figures/{path.name}" in text(f"{page}.md") for path in Path().glob("figures/*"))


@pytest.mark.slow
def test_the_benchmarks_contenders_end_at_one_state():
    other_master("ecospy")
    done = python(ROOT / "scripts/benchmark.py", "--only", "loops", "--steps=20000", "--repeats=1")
    assert done.returncode == 0 and "| libcosim |" in done.stdout, done.stderr


def test_links_lead_somewhere():
    for page in PAGES:
        for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text(page)):
            target = page.parent / path if path else page
            assert target.exists(), (page.name, path)
            if anchor:
                titles = re.findall(r"(?m)^#+ (.*)", text(target))
                slugs = [
                    re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles
                ]
                assert anchor in slugs, (page.name, anchor)


def test_every_public_name_is_documented():
    page = text("python.md")

    def call(name, function):
        bare = [
            p.replace(annotation=p.empty, default=p.empty)
            for p in inspect.signature(function).parameters.values()
            if p.name != "self"
        ]
        return f"`{name}{inspect.Signature(bare)}`"

    for name in pbcfmi.__all__:
        thing = getattr(pbcfmi, name)
        assert (call(name, thing) if inspect.isfunction(thing) else f"`{name}") in page
        for key, member in vars(thing).items():
            if not key.startswith("_"):
                wanted = call(key, member) if inspect.isfunction(member) else f"`{key}`"
                assert wanted in page
