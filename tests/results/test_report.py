"""Figures of merit, thinning, the HTML page and Jupyter."""

import html
import itertools
import os
import re
import subprocess
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from pytest import approx

import pbcfmi
from pbcfmi.core.units import to_si
from pbcfmi.results.layout import Layout
from pbcfmi.results.log import Log, thin
from pbcfmi.results.merit import Merit
from pbcfmi.results.spec import table_rows
from support import ROOT, boost, tool, write

MARKUP = '</pre></script><script>document.title = "ran"</script><img src=x id=injected> $x^$'
ZOOM = """<script>addEventListener("load", async () => {
  const plot = document.getElementById("signals");
  await Plotly.relayout(plot, {"xaxis7.range": [10, 20]});
  document.body.dataset.zoom = plot._fullLayout.xaxis3.range;
  document.body.dataset.fetched = performance.getEntriesByType("resource").length;
})</script></body>"""


def test_figures_of_merit_of_known_responses():
    t = np.linspace(0, 3, 30_001)
    first_order = 10 * (1 - np.exp(-t / 0.05))
    ringing = 12 - 2 * np.exp(-20 * (t - 1)) * (np.cos(60 * (t - 1)) + np.sin(60 * (t - 1)) / 3)
    v = np.select([t < 1, t < 2], [first_order, ringing], 10 + t)
    log = Log(["time", "v", "i", "u", "v_ref"])
    log.append(
        np.array([t, v, -7 * (t == 1.5), np.where(t < 0.2, 1, 0.5), np.where(t < 1, 10.5, 12)])
    )
    layout = Layout({"v": "V", "i": "A", "u": ""}, ["v", "i"], {"u": [0, 1]}, ["v"], False)
    (merit := Merit(layout, [0, 1, 2], len(t))).add(log)
    first, second, ramp = merit.rows()
    assert first["settling_time"] == approx(0.05 * np.log(50), abs=1e-4) and not first["overshoot"]
    assert first["steady_state_error"] == approx(-0.5) and first["time_in_saturation"] == approx(
        0.2
    )
    assert second["overshoot"] == approx(np.exp(-np.pi / 3), rel=1e-4)
    assert second["peak_current"] == 7 and ramp["settling_time"] is None


def test_thinning_keeps_the_peaks():
    values = np.zeros(1_000_003)
    values[[123_457, 123_458, 1_000_001]] = 5, -3, 2
    times, kept = thin(np.arange(len(values)), values, 500)
    assert len(kept) <= 1002 and times[kept != 0].tolist() == [123_457, 123_458, 1_000_001]


@pytest.mark.slow
def test_the_report_draws_and_zooms_offline_and_text_stays_text(tmp_path):
    pbcfmi.run(boost(description=MARKUP), out="a", report=True)
    head, _, tail = Path("a/report.html").read_text(encoding="utf-8").rpartition("</body>")
    (page := tmp_path / "page.html").write_text(head + ZOOM + tail, encoding="utf-8")
    flags = """--headless --disable-gpu --disable-quic --disable-background-networking
        --disable-component-update --disable-sync --no-first-run --virtual-time-budget=10000"""
    flags += " --no-sandbox" * (os.geteuid() == 0)
    command = [tool("chromium"), *flags.split(), f"--user-data-dir={tmp_path / 'profile'}"]
    shown = subprocess.run(
        [*command, "--dump-dom", page.as_uri()], capture_output=True, timeout=120
    )
    dom = re.sub(r"(?s)<script.*?</script>", "", shown.stdout.decode())
    lines, keys = 3 * 3 + 2, 3  # with the set-point and the input that changes
    assert dom.count('class="js-line"') == lines + keys
    assert '<body data-zoom="10,20" data-fetched="0">' in dom
    assert "<title>scenario</title>" in dom and 'id="injected"' not in dom
    assert dom.count("&lt;img src=x id=injected&gt;") == 2
    titles = ["Converter", "Controller", "Margins", "Transients", "Ripple and stress"]
    titles += ["Firmware", "To repeat this"]
    assert re.findall("<h2>(.*?)</h2>", dom) == titles


def test_in_jupyter_a_result_is_a_picture_and_tables():
    result = pbcfmi.run(boost(description=MARKUP))
    result.summary["name"] = MARKUP
    shown = result._repr_html_()
    assert shown.count("<img") == 1 and shown.count("<table") == 3 and "<script" not in shown


BUCK = ROOT / "examples/circuit/buck.toml"


def page_of(scenario, **options):
    """Return the result, and the rows and the words of its report."""
    result = pbcfmi.run(scenario, out="a", report=True, **options)
    page = re.sub(r"(?s)<(script|style).*?</\1>", "", Path("a/report.html").read_text("utf-8"))
    rows = [re.findall(r"<t[dh]>(.*?)</t[dh]>", row) for row in re.findall("<tr>.*", page)]
    return result, rows, page


def test_a_report_that_passes_names_the_worst_points_and_says_nothing_against_itself():
    changes = {
        "range.plant.Rload": [2, 12],
        "spec.phase_margin": 20,
    }
    result, rows, page = page_of(BUCK, set=changes)
    assert result.passed and page.index("PASSED") < page.index("<h2>Requirements")
    assert not re.search("not certified|too far|not settled|FAILED|NO<", page)
    where = {row[0]: row[-1] for row in rows}
    assert where["deviation.v_out"] == "from t = 1 ms"
    assert where["phase_margin"] == "at Rload = 12 Ohm"
    assert "instructions" in page and 'alt="Margins over the range"' in page
    scenario = html.unescape(re.search(r'(?s)<pre class="long">(.*?)</pre>', page)[1])
    assert pbcfmi.run(write("again.toml", scenario)).summary["spec"] == result.summary["spec"]


def test_a_report_says_at_its_top_what_its_verdict_does_not_cover():
    result, _, page = page_of(boost(range={"plant": {"P_0": [0, 2e5]}}))
    top = page.partition("<h2>")[0]
    assert result.passed and "PASSED" not in top and "No spec was given" in top
    assert "The loop has no margins at" in top


def test_each_parts_stress_is_what_ngspice_measures():
    netlist = (ROOT / "examples/circuit/buck.cir").read_text()
    tables = {"stop_time": 1e-3, "plant": {"circuit": write("buck.cir", netlist)}}
    figures = {row[0]: row[1:7] for row in page_of(tables)[1] if len(row) == 8}
    probes = {"S1": "i(Vin)", "L1": "i(L1)", "C1": "par('v(esr)/40m')"}
    kinds = {"RMS": 3, "PP": 5}
    measures = [
        f".meas tran {k}{n} {k} {x} from=29m to=30m" for n, x in probes.items() for k in kinds
    ]
    measures.append(".meas tran peak MAX par('v(in)-v(sw)') from=29m to=30m")
    write("m.cir", netlist.replace(".end", "\n".join([".tran 50n 30m 28m 50n", *measures, ".end"])))
    said = subprocess.run([tool("ngspice"), "-b", "m.cir"], capture_output=True, text=True).stdout
    theirs = {name: float(x) for name, x in re.findall(r"(?m)^(\w+) += +(\S+)", said)}
    for name, (kind, k) in itertools.product(probes, kinds.items()):
        assert to_si(figures[name][k], "A") == approx(theirs[f"{kind}{name}".lower()], rel=0.01)
    assert to_si(figures["S1"][0], "V") == approx(theirs["peak"], rel=0.01)


def test_a_schematic_is_drawn_and_its_words_stay_text():
    text = (ROOT / "tests/circuits/drawn.asc").read_text("utf-8").replace("out+", "<b>out")
    page = page_of({"stop_time": 2e-4, "plant": {"circuit": write("d.asc", text)}})[2]
    drawing = ElementTree.fromstring(re.search("<svg.*</svg>", page)[0])
    assert {"L1", "68µ", "<b>out"} <= {label.text for label in drawing.iter("text")}


def test_a_start_within_the_ripple_has_no_overshoot():
    result = pbcfmi.run(BUCK, set={"controller.modulation": "pwm"}, compare=False)
    assert result.summary["merit"][0]["overshoot"] is None


@pytest.mark.parametrize(
    ("name", "value", "limit", "words"),
    [
        ("phase_margin", 44.97, 45.0, ["44.97°", "at least 45.00°"]),
        ("error.v", 0.0500001, 0.05, ["50.0001 mV", "at most 50 mV"]),
        ("stability", 1.00002, 1.0, ["1.00002", "at most 1"]),
    ],
)
def test_a_figure_near_its_limit_has_the_digits_that_show_why_it_fails(name, value, limit, words):
    row = {"name": name, "value": value, "limit": limit, "passed": False}
    assert table_rows([row], {"v": "V"})[1][1:3] == words


@pytest.mark.parametrize(
    "scenario",
    [
        "boost-load-step",
        "hvdc-power-flow",
        BUCK,
        ROOT / "examples/modulators/peak_current.toml",
        ROOT / "examples/dc_bus/dc_bus.toml",
    ],
)
@pytest.mark.parametrize("command", ["check", "run"])
def test_a_command_that_passes_fits_in_15_lines(command, scenario, cli):
    code, out, errors = cli(command, scenario, "--strict")
    lines = [line for line in (errors + out).splitlines() if not line.startswith("Building")]
    assert code == 0 and len(lines) <= 15 and "not certified" not in out
