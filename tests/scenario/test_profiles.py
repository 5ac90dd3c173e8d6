import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

import pbcfmi
from pbcfmi.analysis import reference
from pbcfmi.scenario.profile import read_profile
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
    ],
)
def test_saved_forms_give_the_clean_files_numbers(text):
    assert read(text) == [[0, 0.0015], [20, 20.5]]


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


@pytest.mark.parametrize("interpolation", ["hold", "linear"])
def test_a_long_noisy_profile(interpolation):
    t = np.linspace(0, 3, 100_000)
    load = 25 + 10 * np.sin(20 * t) + np.random.default_rng(0).normal(size=len(t))
    result = following(t, load, interpolation=interpolation, stop_time=3)
    assert result.passed and np.ptp(result.reference["v_C"]) > 10


def test_the_two_reference_solvers_agree(monkeypatch):
    t, load = np.linspace(0, 0.1, 200), np.random.default_rng(0).uniform(10, 40, 200)
    by_lsoda = following(t, load).reference
    monkeypatch.setattr(reference, "_MOST_KNOTS", 0)
    error = (following(t, load).reference - by_lsoda)[["i_L", "v_C"]].abs().max()
    assert error.min() > 0 and (error < 1e-4 * by_lsoda[["i_L", "v_C"]].apply(np.ptp)).all()


def test_a_profile_outside_the_run_or_against_an_event_is_refused():
    with pytest.raises(pbcfmi.InputError, match=r"outside the run.*time \[ms\]"):
        following([10, 20], [1, 2])
    profile = {"target": "plant.i_0", "file": "p.csv", "column": "x"}
    with pytest.raises(pbcfmi.InputError, match=r"also sets plant\.i_0"):
        pbcfmi.run(boost(profile=[profile]))
