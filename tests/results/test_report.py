"""Figures of merit, thinning, the HTML page and Jupyter."""

import os
import re
import subprocess
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

import pbcfmi
from pbcfmi.results.layout import Layout
from pbcfmi.results.log import Log, thin
from pbcfmi.results.merit import Merit
from support import boost, tool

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
    titles = ["Signals", "Certificates", "Margins", "Figures of merit", "Comparison"]
    titles += ["Frequency responses", "Scenario"]
    assert re.findall("<h2>(.*?)</h2>", dom) == titles


def test_in_jupyter_a_result_is_a_picture_and_tables():
    result = pbcfmi.run(boost(description=MARKUP))
    result.summary["name"] = MARKUP
    shown = result._repr_html_()
    assert shown.count("<img") == 1 and shown.count("<table") == 3 and "<script" not in shown
