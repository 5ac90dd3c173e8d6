"""The manual's commands and examples run, and its tables are what the scripts print."""

import doctest
import inspect
import re
import shlex
import shutil
import tomllib
from pathlib import Path

import pytest
from pytest import approx

import pbcfmi
from pbcfmi.bench.designing import prepare
from pbcfmi.control.laws.pbc import Pll
from pbcfmi.scenario import schema
from pbcfmi.scenario.controller_table import LAWS, ForeignChoice
from pbcfmi.scenario.converter_tables import ConverterTable
from pbcfmi.scenario.spec import SpecTable
from support import ROOT, other_master, python, write

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
VALIDATION = "validation.md"
# These have tests of their own, here, in test_project.py and in test_tune.py.
ELSEWHERE = ("scripts/", "pip install", "pbcfmi tune")
NUMBER = re.compile(r"([-+]?\d+(?:\.\d+)?(?:e[-+]?\d+)?)(?: ([pnumkMG]?)(?=(?:[sVAWΩ]|Hz|var)))?")
PREFIXES = {"p": 1e-12, "n": 1e-9, "u": 1e-6, "m": 1e-3, "k": 1e3, "M": 1e6, "G": 1e9}


def text(page):
    return (ROOT / "docs" / page).read_text(encoding="utf-8")


def marked(page):
    """The first build for Windows takes minutes, so those tests share a worker."""
    marks = [pytest.mark.slow] * (page.stem != "README")
    marks += [pytest.mark.xdist_group("windows")] * ("--platform win64" in text(page))
    return pytest.param(page, id=page.stem, marks=marks)


def script(*arguments):
    done = python(*arguments)
    return done.returncode, done.stdout


@pytest.mark.parametrize("page", [marked(page) for page in PAGES if "```" in text(page)])
def test_a_page_runs(cli, page):
    for folder in ("examples", "scripts"):
        shutil.copytree(ROOT / folder, folder)
    scenarios, printed = [], ""
    for kind, body in re.findall(r"(?ms)^```(\w*)\n(.*?)^```", text(page)):
        if kind in ("toml", "csv"):
            path = write(body.split("\n")[0].removeprefix("# "), body)
            scenarios += [path.name] * (kind == "toml" and f"run {path.name}" not in text(page))
        elif kind == "python" and (name := re.match(r"# (\w+\.py)\n", body)):
            write(name[1], body)
        elif kind == "python":
            exec(body, {})
        elif kind in ("spice", "c"):  # an excerpt of a file that exists by now
            files = (*Path().glob("examples/*/*.cir"), *Path().glob("firmware/*"))
            assert any(body in path.read_text(encoding="utf-8") for path in files), body
        elif kind == "text":  # an excerpt of what the last commands printed
            assert [row for row in body.splitlines() if not is_among(row, printed)] == [], printed
        else:
            assert kind == "sh"
            printed = ""
            for line in (line for line in body.splitlines() if not line.startswith(ELSEWHERE)):
                program, *arguments = shlex.split(line, comments=True)
                assert program in ("pbcfmi", "python")
                code, *texts = cli(*arguments) if program == "pbcfmi" else script(*arguments)
                assert code == 0, line
                printed += "".join(texts)
    assert all(pbcfmi.run(name).passed for name in scenarios)


def figures(row):
    """Return the words of a table's row, and its numbers with their prefixes worked in."""
    numbers = [float(x) * PREFIXES.get(prefix, 1) for x, prefix in NUMBER.findall(row)]
    return NUMBER.sub("#", row).split(), numbers


def is_in(row, page):
    return is_among(row, text(page))


def is_among(row, rows):
    """Figures must agree to 2 %, or to 1e-6 where they are as small as a solver's noise."""
    words, numbers = figures(row)
    alike = (theirs for own, theirs in map(figures, rows.splitlines()) if own == words)
    return any(theirs == approx(numbers, rel=0.02, abs=1e-6) for theirs in alike)


def test_a_figure_that_is_off_is_noticed():
    row = "| 5e+09 | {} | -5.72 |"
    assert is_in(row.format("0.297 s"), VALIDATION)
    assert not any(is_in(row.format(wrong), VALIDATION) for wrong in ("310 ms", "296 us"))


@pytest.mark.slow
@pytest.mark.parametrize("section", ["boost", "hvdc", "grid", "hardware", "regulation"])
def test_the_study_prints_the_manuals_tables(section):
    done = python(ROOT / "scripts/study.py", "--only", section, "--out", "figures")
    rows = [line for line in done.stdout.splitlines() if line.startswith("|")]
    assert done.returncode == 0 and len(rows) > 8, done.stderr
    assert [row for row in rows if not is_in(row, VALIDATION)] == []
    assert all(f"figures/{path.name}" in text(VALIDATION) for path in Path().glob("figures/*"))


@pytest.mark.parametrize(
    "name", re.findall(r"(?m)^\| `([\w-]+)` \| [\d.]+ % \|$", text(VALIDATION))
)
def test_the_bundled_scenarios_have_the_manuals_errors(bundled, name):
    result = bundled(name)
    states = list(prepare(name).plant.states)
    worst = result.comparison.loc[states, "rms_share"].max()
    assert is_in(f"| `{name}` | {100 * worst:.2g} % |", VALIDATION)


@pytest.mark.slow
def test_the_benchmarks_contenders_end_at_one_state():
    other_master("ecospy")
    done = python(ROOT / "scripts/benchmark.py", "--only", "loops", "--steps=20000", "--repeats=1")
    assert done.returncode == 0 and "| libcosim |" in done.stdout, done.stderr


@pytest.mark.slow
def test_a_script_draws_every_diagram_of_the_manual():
    done = python(ROOT / "scripts/figures.py", "--only", "diagrams", "--out", "figures")
    shown = re.findall(r"figures/((?:circuit|diagram)-[\w.-]+)", "".join(map(text, PAGES)))
    assert {path.name for path in Path("figures").iterdir()} == set(shown), done.stderr


def parsed_keys():
    """Each key that the parser knows, with its field. A table stands for the keys in it."""
    tables = {
        "": [schema.Top],
        "plant.": [schema.PlantChoice, *schema.OPTIONS.values()],
        "controller.": [schema.ControllerChoice, ForeignChoice, *LAWS.values()],
        "controller.pll.": [Pll],
        "sensor.": [schema.SensorTable],
        "modulator.": [schema.ModulatorTable],
        "spec.": [SpecTable],
        "converter.": [ConverterTable],
        "event.": [schema.Event],
        "profile.": [schema.Profile],
    }
    return {
        prefix + name: field
        for prefix, kinds in tables.items()
        for kind in kinds
        for name, field in kind.model_fields.items()
        if f"{prefix}{name}." not in tables
    }


def test_the_reference_has_just_the_parsers_keys_and_its_defaults():
    listed, parsed = {}, parsed_keys()
    for first, second in re.findall(r"(?m)^\| (`.*?) \|(.*?)\|", text("scenarios.md")):
        for key in re.findall("`(.*?)`", first):
            listed[key.replace(".NAME", "")] = second.strip()
    listed["range"] = listed.pop("range.plant")
    # These are read before the tables' own fields are, and other tests use each.
    apart = {"plant", "plant.slow", "controller.system", "sensor.failure"}
    assert listed.keys() == parsed.keys() | apart
    stated = {key: cell[1:-1] for key, cell in listed.items() if re.fullmatch("`[^`]*`", cell)}
    assert len(stated) > 10
    for key, literal in stated.items():
        assert parsed[key].default == tomllib.loads(f"x = {literal}")["x"], key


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


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.slow] * (name in ("tune", "sweep", "export_ssp")))
        for name in pbcfmi.__all__
        if name[0].islower() or name in ("Law", "Master", "Plant", "PortHamiltonian")
    ],
)
def test_a_public_docstring_has_an_example_that_runs(name):
    thing, runner = getattr(pbcfmi, name), doctest.DocTestRunner()
    names = vars(inspect.getmodule(thing)) | {"pbcfmi": pbcfmi}
    for example in doctest.DocTestFinder().find(thing, globs=names):
        runner.run(example)
    assert runner.tries > 0 and runner.failures == 0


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
            is_inherited_hook = thing is pbcfmi.Law and hasattr(thing.__base__, key)
            if not key.startswith("_") and not is_inherited_hook:
                wanted = call(key, member) if inspect.isfunction(member) else f"`{key}`"
                assert wanted in page
