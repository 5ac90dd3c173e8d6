import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

import pbcfmi
from pbcfmi.measurements.profile import read_profile
from support import boost, write


def read(text, **options):
    return [c.tolist() for c in read_profile(write("p.csv", text), "load", "A", **options)]


def following(times, values, target="plant.i_0", interpolation="linear", **tables):
    np.savetxt("p.csv", np.c_[times, values], delimiter=",", header="time,x", comments="")
    profile = {"target": target, "file": "p.csv", "column": "x", "interpolation": interpolation}
    return pbcfmi.run(boost(event=[], profile=[profile], **tables))


@pytest.mark.parametrize(
    "text",
    [
        "time,load\n0,20\n# again, later\n0.0015,20.5\n",
        "Time;Load\r\n0;20\r\n0,0015;20,5\r\n;\r\n",
        "Bench 3\n\nTIME [ms]\tother\tLOAD (mA)\n0\t1\t20000\n\n1.5\t1\t20500",
        '"time","load"\n"0","20"\n"0,0015","20,5"\n',
        "Model,DSO\nx-axis,load,\nsecond,Ampere,\n+0.0E+00,+2.0E+01,\n+1.5E-03,+2.05E+01,\n",
        "sep=;\nt / µs;load in kA\n0;0,02\n1500;0,0205\n",
        "# time   load\n  0      20\n  1.5e-3 20.5\n",
        "time_ms,load_mA\n0,20000\n1.5,20500\n",
        "time_ms,load_mA\nms,-\n0,20000\n1.5,20500\n",
        "Time us;Load-kA\n0;0,02\n1500;0,0205\n",
        "time [ms];load [mA]\n0;20 000,0\n1,5;20\u202f500,0\n",
        "Time;Load [A]\n24.03.2025 10:00:00,0;20\n24.03.2025 10:00:00,0015;20,5\n",
        "time,load\n3/24/2025 11:59:59.999 AM,20\n3/24/2025 12:00:00.0005 PM,20.5\n",
        "time,load\n03/04/2025 10:00:00,20\n03/04/2025 10:00:00.0015,20.5\n",
        "time,load\n0,20\n\0\0000.0015,20.5\n\0",
        "Horizontal Units,ms\nVertical Units,mA\n\nTIME,load\n0,20000\n1.5,20500\n",
    ],
)
def test_saved_forms_give_the_clean_files_numbers(text):
    assert read(text) == [[0, 0.0015], [20, 20.5]]


@pytest.mark.parametrize(
    ("column", "options", "text"),
    [
        ("I(R1)", {}, "time\tV(out)\tI(R1)\n0.0e+00\t1\t2e+01\n1.5e-03\t1\t2.05e+01\n"),
        (
            "CH2",
            {"scale": 10},
            "X,CH1,CH2,Start,Increment,\nSequence,Volt,Volt,-3e-3,1.5e-03\n2,0,2,\n3,0,2.05,\n",
        ),
        ("CH1", {}, "CH1(A),t0 = 0s, tInc = 1.5e-03,\n20,,\n20.5,,\n"),
        ("CH1", {}, "X,CH1,\nSecond,Ampere,\n0,20,\n1.5e-3,20.5,\n"),
        ("CH1", {}, "Record Length,2,,0.0,20,\nSource,CH1,,0.0015,20.5,\nVertical Units,A,,,,\n"),
        (
            5,
            {"time_column": 4},
            '"Record Length",2,"Points",0.0,20\n"Sample Interval",1,s,0.0015,20.5\n',
        ),
        ("CH1", {}, "Model,MSO54\nRecord Length,2\n\nTIME,CH1\n0,20\n0.0015,20.5\n"),
        (
            "2",
            {"scale": 1e3},
            "x-axis,1,2\nsecond,Volt,mV\n-1E-3,1,\n+0.0E+00,1,20\n+1.5E-03,1,20.5\n",
        ),
        (
            "CH2",
            {},
            "Record Length,Analog:2\nVertical Units,CH1:V,CH2:A\nSource,CH1,CH2\nSecond,Value,Value\n0,1,20\n0.0015,1,20.5\n",
        ),
        (
            2,
            {"scale": 1},
            "Record Length,Analog:2\nSample Rate,1e3\nSecond,Volt\n0,20\n0.0015,20.5\n",
        ),
        (
            "Buck/Inductor",
            {},
            '"Time / s","Vm1:Measured voltage","Buck/Inductor"\n0,1,20\n0.0015,1,20.5\n',
        ),
        ("i", {}, "time,i\n,Type: double\n,Unit: mA\n0,20000\n0.0015,20500\n"),
        ("Data", {}, "Time,Data\n0 sec,20\n0.0015 sec,20.5\n"),
        (3, {}, "0,1,20\n0.0015,1,20.5\n"),
        (2, {}, "Bench\nwhen [ms];x [mA]\n0;20000\n1,5;20500\n"),
        (
            "load",
            {},
            "time,load\n2024-03-31T01:59:59.999+01:00,20\n2024-03-31 01:00:00.0005Z,20.5\n",
        ),
        ("load", {}, 'time,note,load\n0,"two\nlines, and ""more""",20\n0.0015,5" long,20.5\n'),
        ("load", {}, 'time,"load\n[mA]"\n0,"20,000"\n0.0015,"20,500.0"\n'),
    ],
)
def test_the_exports_of_instruments_and_simulators(column, options, text):
    times, values = read_profile(write("p.csv", text), column, "A", **options)
    assert [*times, *values] == approx([0, 0.0015, 20, 20.5], abs=1e-12)


def test_day_and_month_are_asked_for_only_where_they_matter():
    text = "time,load\n03/04/2025 10:00,1\n04/04/2025 10:00,2\n"
    with pytest.raises(pbcfmi.InputError, match="day_first = true or"):
        read(text)
    assert [read(text, day_first=first)[0][1] / 86400 for first in (True, False)] == [1, 31]


def test_a_nul_inside_a_number_is_refused():
    with pytest.raises(pbcfmi.InputError, match="line 3 has NUL bytes inside a number"):
        read("time,load\n0,20\n1,2\x005\n")


def test_a_suffix_is_a_unit_once_and_a_phases_letter_is_none():
    path = write("p.csv", "time_ms,load_mA,v_A\n100,30000,7\n")
    for scale in (None, 1e-3):
        assert np.ravel(read_profile(path, "load_mA", "A", scale=scale)) == approx([0.1, 30])
    assert read_profile(path, "v_A", "V")[1] == [7]
    with pytest.raises(pbcfmi.InputError, match="mA"):
        read_profile(path, "load_mA", "V")


@pytest.mark.parametrize("title", ["LOAD_MA", "LOAD [MA]"])
def test_a_header_in_capitals_is_not_read_as_mega(title):
    with pytest.raises(pbcfmi.InputError, match="may mean milli or mega"):
        read(f"TIME_MS,{title}\n0,20000\n")


def test_a_probes_scale_and_offset_in_a_scenario():
    write("p.csv", "x-axis,1\nsecond,Volt\n0,2\n")
    profile = {
        "target": "setpoint.v_C",
        "file": "p.csv",
        "column": 2,
        "scale": 100,
        "offset": "0.2 kV",
    }
    result = pbcfmi.run(boost(plant={"model": "BOOST"}, event=[], profile=[profile]))
    assert result.signals["v_C_ref"].to_numpy() == approx(400)


def test_a_number_that_is_also_another_columns_title_is_refused():
    with pytest.raises(pbcfmi.InputError, match="title in quotes"):
        read_profile(write("p.csv", "x-axis,1,2\nsecond,Volt,Volt\n0,1,2\n"), 2, "V")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("time,lod\n0,1\n", "no column 'load'.*'lod'"),
        ("when,load\n0,1\n", "time_column"),
        ("0,1\n1,2\n", "Add a header"),
        ("time,load\n", "no rows"),
        ("time,LOAD,Load\n0,1,2\n", "two columns"),
        ("time,load\n0,20,5\n", "line 2 has 3 cells"),
        ("time,load\n0,1\n1,#N/A\n", "line 3: '#N/A'"),
        ("time,load\n#DIV/0!,1\n1,2\n", "line 2: '#DIV/0!'"),
        ("time,load\n0,1\n1,\n", "line 3"),
        ("time,load\n0,nan\n", "line 2"),
        ("time,load\n1,1\n0,2\n", "line 3: time goes back"),
        ("time,load\n1,1\n1,2\n1,3\n", "three rows"),
        ("time,load [V]\n0,1\n", "is in V, but must be in A"),
        ("time;load\n0,5;1.5\n", "different decimal marks"),
        ("time;load\n0;1.200\n", "thousands separator"),
        ("time;load\n0;1,200\n", "thousands separator"),
        ("time;load\n0.5;1,200\n", "thousands separator"),
        ("time,load\n2024-06-01T12:00:00,1\n2024-06-01T12:00:01Z,2\n", "line 3: only some"),
        ("time,load\n2024-06-01T12:00:00,1\n2024-13-01T12:00:01,2\n", "line 3: .* no date"),
        ("time\tload\nStep Information: R=1\n0\t1\n", "several runs"),
    ],
)
def test_what_is_ambiguous_or_broken_is_named(text, words):
    with pytest.raises(pbcfmi.InputError, match=rf"p\.csv: .*{words}"):
        read(text)


def test_the_decimal_mark_can_be_stated():
    assert read("time;load\n0;1.200\n", decimal=".") == [[0], [1.2]]


@given(
    st.lists(st.floats(-1e6, 1e6), min_size=1, max_size=8),
    st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", ","), ("\t", ".")]),
    st.sampled_from(["", "Title\n", "a,b;c\n\n"]),
    st.sampled_from(["{!r}", "{:.3f}", "{:,.1f}", "{:,.0f}", "{:E}"]),
)
def test_a_file_is_read_rightly_or_refused(values, marks, title, form):
    cells = [form.format(value) for value in values]
    swap = str.maketrans(".,", ",." if marks[1] == "," else ".,")
    rows = "".join(f"{k}{marks[0]}{cell.translate(swap)}\n" for k, cell in enumerate(cells))
    try:
        found = read(f"{title}time{marks[0]}load\n{rows}")
    except pbcfmi.InputError:
        assert form.startswith(("{:,", "{:.3f}")) or any(c[-4:-3] == "." for c in cells)
    else:
        assert found[1] == [float(cell.replace(",", "")) for cell in cells]


def test_a_repeated_time_is_the_same_jump_as_an_event():
    result, stepped = following([0, 0.01, 0.01, 1], [20, 20, 40, 40]), pbcfmi.run(boost())
    for ours, theirs in [(result.signals, stepped.signals), (result.reference, stepped.reference)]:
        assert ours["v_C"].to_numpy() == approx(theirs["v_C"], rel=1e-8)


@pytest.mark.parametrize(("interpolation", "middle"), [("hold", 380), ("linear", 390)])
def test_a_set_point_follows_a_profile_in_both_models(interpolation, middle):
    result = following([0.02, 0.06], [380, 400], "setpoint.v_C", interpolation, step=1e-5)
    assert result.passed
    for log in (result.signals, result.reference):
        assert np.interp([0, 0.04, 0.1], log["time"], log["v_C_ref"]) == approx([380, middle, 400])


@pytest.mark.slow
@pytest.mark.slow
@pytest.mark.parametrize("interpolation", ["hold", "linear"])
def test_a_long_noisy_profile(interpolation):
    t = np.linspace(0, 3, 100_000)
    load = 25 + 10 * np.sin(20 * t) + np.random.default_rng(0).normal(size=len(t))
    result = following(t, load, interpolation=interpolation, stop_time=3)
    assert result.passed and np.ptp(result.reference["v_C"]) > 10


def test_a_long_profile_is_compared_with_every_option_on():
    t, load = np.linspace(0, 0.1, 2001), np.random.default_rng(0).uniform(19, 21, 2001)
    law = {"sampling": "centred", "estimator": 20, "limit": {"i_L": 90}, "ramp": {"v_C": 1e3}}
    assert following(t, load, controller=law).passed


def test_a_profile_outside_the_run_or_against_an_event_is_refused():
    with pytest.raises(pbcfmi.InputError, match=r"outside the run.*time \[ms\]"):
        following([10, 20], [1, 2])
    profile = {"target": "plant.i_0", "file": "p.csv", "column": "x"}
    with pytest.raises(pbcfmi.InputError, match=r"also sets plant\.i_0"):
        pbcfmi.run(boost(profile=[profile]))
