"""Scenario files as people type them, and one clear error for each mistake."""

import codecs
from pathlib import Path

import pytest
import tomli_w
from hypothesis import given, settings
from hypothesis import strategies as st

import pbcfmi
from pbcfmi.bench.designing import prepare
from pbcfmi.core import limits
from pbcfmi.core.units import show, to_si
from pbcfmi.scenario.document import BUNDLED, parse_value
from support import boost, write

TEXT = """description = "café"
stop_time = 0.1
step = "50 µs"
[plant]
model = "boost"
L = "1.12 mH"
[controller]
K_P = 1e-5
K_I = 1e-3
[[event]]
time = "10 ms"
plant.i_0 = "40 A"
"""
PREFIXES = {"n": -9, "u": -6, "\u00b5": -6, "\u03bc": -6, "m": -3, "": 0, "k": 3, "M": 6, "G": 9}
UNITS = [(u, u) for u in ("s", "H", "F", "S", "V", "A", "W", "var", "Hz", "Ohm")]
UNITS += [("\u03a9", "Ohm"), ("\u2126", "Ohm")]


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    ("mark", "encoding"),
    [
        (b"", "utf-8-sig"),
        (b"", "utf-16"),
        (codecs.BOM_UTF16_BE, "utf-16-be"),
        (b"", "utf-16-le"),
        (b"", "cp1252"),
    ],
)
def test_encodings_and_line_ends(mark, encoding, newline):
    Path("saved.toml").write_bytes(mark + TEXT.replace("\n", newline).encode(encoding))
    assert prepare("saved.toml").resolved == prepare(write("a.toml", TEXT)).resolved


@given(
    st.integers(-(10**6), 10**6),
    st.integers(-3, 3),
    st.sampled_from(list(PREFIXES)),
    st.sampled_from(UNITS),
    st.sampled_from(["", " ", "\xa0"]),
)
def test_a_quantity_has_the_bits_of_its_number(digits, power, prefix, units, gap):
    text, wanted = (
        f"{digits}e{power}{gap}{prefix}{units[0]}",
        f"{digits}e{power + PREFIXES[prefix]}",
    )
    assert to_si(text, units[1]) == to_si(parse_value(text), units[1]) == float(wanted)
    with pytest.raises(pbcfmi.InputError, match="wrong unit"):
        to_si(text, "V" if units[1] == "A" else "A")


@given(st.floats(-1e14, 1e14), st.sampled_from(UNITS))
def test_what_is_shown_reads_back(value, units):
    assert to_si(show(value, units[1], 9), units[1]) == pytest.approx(value, rel=1e-8, abs=1e-300)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ("plant.L=1.12 mF", ["plant.L", "wrong unit", "must be in H"]),
        ("plant.L=1,12 mH", ["plant.L", "decimal point"]),
        ("plant.L=-1e-3", ["plant.L", "positive"]),
        ("plant.L=nan", ["plant.L", "not a finite number"]),
        ("plant.io=3", ["plant.io", "unknown key", "'i_0'"]),
        ("plant.model=bost", ["plant.model", "'boost'"]),
        ("controller.Kp=1", ["controller.Kp", "'K_P'"]),
        ("stoptime=1", ["stoptime", "'stop_time'"]),
        ("controller.K_P=-1", ["controller.K_P", "semidefinite"]),
        ("controller.K_P=[[1,2],[2,1]]", ["controller.K_P", "semidefinite"]),
        ("controller.K_P=[1,2]", ["controller.K_P", "1"]),
        ("controller.sampling=implict", ["controller.sampling", "implicit"]),
        ("event[1].time=5", ["event[1].time", "outside the run", "stop_time"]),
        ("event[1].plant.L=1", ["event[1].plant.L", "cannot change"]),
        (
            "event=[{time=0.01, plant.i_0=1}, {time='10 ms', plant.i_0=2}]",
            ["event[2].plant.i_0", "another event", "Remove one"],
        ),
        ("setpoint.v_C=200", ["setpoint.v_C", "reachable range is 308.5 V to"]),
        ("event[1].setpoint.v_C=9 kV", ["setpoint.v_C", "at t = 0.01 s", "reachable range"]),
        ("step=1e-15", ["step", "limit"]),
        ("stop_time=5e3", ["log_interval", "limit"]),
        ("stop_time=0", ["stop_time"]),
        ("controller.delay=1000", ["controller.delay", "32"]),
        ("format=2", ["format", "pbcfmi"]),
    ],
)
def test_a_mistake_gets_one_message_with_the_file_and_the_key(cli, change, words):
    code, out, said = cli("run", write("mine.toml", TEXT).name, "--set", change)
    assert (code, out, said.count("\n")) == (2, "", 1) and said.startswith("error: mine.toml: ")
    assert [word for word in words if word not in said] == [] and not Path("results").exists()


@pytest.mark.parametrize(
    ("line", "remedy"),
    [
        ("step = 50 us", "quotes around"),
        ("step = “50 us”", "straight quotes"),
        ("step = 0,00005", "decimal point"),
        ('description = "C:\\users"', "single quotes"),
        ("stop_time = 2", "once"),
    ],
)
def test_what_is_not_toml_is_explained(line, remedy):
    with pytest.raises(pbcfmi.InputError, match=rf"bad\.toml: is not valid TOML.*{remedy}"):
        pbcfmi.run(write("bad.toml", f"stop_time = 1\n{line}\n"))


def test_a_missing_binary_or_huge_file_is_refused(monkeypatch):
    Path("picture.toml").write_bytes(bytes(range(256)))
    for name, words in {"boost-loadstep": "'boost-load-step'", "picture.toml": "UTF-8"}.items():
        with pytest.raises(pbcfmi.InputError, match=words):
            pbcfmi.run(name)
    monkeypatch.setattr(limits, "SCENARIO_BYTES", 100)
    with pytest.raises(pbcfmi.InputError, match="limit of 100 bytes"):
        pbcfmi.run(write("long.toml", TEXT))


@given(st.permutations([{"time": 0.01 * k, "plant": {"i_0": 20.0 + k}} for k in range(1, 6)]))
def test_events_may_come_in_any_order(events):
    actual = prepare(boost(event=events)).actual
    assert [actual.at(0.01 * k + 0.005)["i_0"] for k in range(6)] == [20, 21, 22, 23, 24, 25]


@pytest.mark.parametrize("name", BUNDLED)
def test_the_resolved_scenario_is_a_scenario(name):
    resolved = prepare(name).resolved
    assert prepare(write("again.toml", tomli_w.dumps(resolved))).resolved == resolved


KEYS = """stop_time start_time step log_interval tolerance plant plant.model plant.L plant.R
plant.v_0 plant.i_0 plant.G_0 plant.v_C_start plant.signals plant.terminals plant.cables controller
controller.type controller.K_P controller.K_I controller.K_D controller.K_L controller.G
controller.steepness controller.delay controller.estimate controller.estimate.L setpoint
controller.derivative_filter setpoint.v_C sensor sensor.noise.i_L event event[1].time
event[1].plant profile""".split()
VALUES = st.recursive(
    st.floats() | st.integers() | st.booleans() | st.sampled_from(["", "1 ms", "2 V", "pi2d", "x"]),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.just("a"), inner),
    max_leaves=4,
)


@pytest.mark.slow
@settings(max_examples=600)
@given(st.sampled_from(KEYS), VALUES)
def test_any_value_under_any_key_gives_a_verdict_or_an_input_error(key, value):
    try:
        found = pbcfmi.check(boost(), set={key: value})
    except pbcfmi.InputError as error:
        assert all(line.startswith("scenario: ") for line in str(error).splitlines())
    else:
        assert found["intervals"][0]["verdict"]


def test_paths_are_relative_to_the_file_and_for_a_bundled_name_to_here():
    profile = [{"target": "plant.v_0", "file": "v.csv", "column": "v"}]
    write("a/v.csv", "time,v\n0,270\n")
    write("v.csv", "time,v\n0,260\n")
    for name, wanted in {write("a/s.toml", TEXT): 270, "boost-setpoint": 260}.items():
        assert prepare(name, {"profile": profile}).actual.at(0)["v_0"] == wanted
