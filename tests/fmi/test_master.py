import os
import pty
import subprocess
import sys
import tempfile
import termios

import numpy as np
import pytest
from pytest import approx

import pbcfmi
from pbcfmi import InputError, Master, RunError
from support import build_modelica, python, rewritten

INTEGRATOR = """model Model input Real u(unit = "V");
output Real x(start = 0, fixed = true, unit = "V");
output Real twice(unit = "V") = 2*u; equation der(x) = u; end Model;"""
WAYS = [(fmi, kind) for fmi in (2, 3) for kind in ("co-simulation", "model-exchange")]


class Function:
    def __init__(self, function, inputs=("u",), outputs=("y",), **more):
        self.step, self.inputs, self.outputs = function, inputs, outputs
        vars(self).update(more)


@pytest.fixture
def integrator():
    return build_modelica(INTEGRATOR)


def chain(path, step=0.1, every=1, **options):
    master = Master(step, **options)
    master.add("a", path, values={"u": 1})
    master.add("b", path, every=every)
    master.connect("a.x", "b.u")
    return master


@pytest.mark.parametrize(
    ("step", "start", "stop", "rows"),
    [
        (1e-5, 0, 3, 300_001),
        (1 / 60, 0, 1, 61),
        (0.3, 0, 1, 5),
        (0.1, -2.5, 1, 36),
        (1e-3, 1e3, 1001, 1001),
    ],
)
def test_time_is_on_the_grid_and_ends_on_the_stop(integrator, step, start, stop, rows):
    log = chain(integrator, step).run(stop, start_time=start)
    assert log["time"].tolist() == [*(start + np.arange(rows - 1) * step), stop]
    assert log["a.x"].iloc[-1] == approx(stop - start, rel=1e-10)


@pytest.mark.parametrize(("fmi", "interface"), WAYS)
def test_an_event_between_samples_lands_at_its_own_time(fmi, interface):
    master = Master(0.1)
    master.add("a", build_modelica(INTEGRATOR, fmi=fmi), interface=interface)
    master.drive("a.u", [0, 0.234], [0, 1])
    assert master.run(1)["a.x"].iloc[-1] == approx(0.766, abs=1e-12)


def test_a_ramp_is_integrated_exactly(integrator):
    master = Master(0.1)
    master.add("a", integrator)
    master.drive("a.u", [0.05, 0.55], [0, 1], interpolation="linear")
    assert master.run(1)["a.x"].iloc[-1] == approx(0.25 + 0.45, abs=1e-12)


@pytest.mark.parametrize(
    ("options", "area"),
    [({}, 0.55), ({"order": "jacobi"}, 0.45), ({"order": "jacobi", "every": 5}, 0.25)],
)
def test_orders_and_multiples_of_the_step(integrator, options, area):
    assert chain(integrator, **options).run(1)["b.x"].iloc[-1] == approx(area)


@pytest.mark.parametrize(
    ("order", "factors"), [("gauss-seidel", [1, 0.9, 0.81]), ("jacobi", [1, 0.9, 0.8])]
)
def test_a_row_holds_the_state_and_the_input_applied_from_then(integrator, order, factors):
    master = Master(0.1, order=order)
    master.add("plant", integrator)
    master.add("law", Function(lambda t, h, x: 1 - x))
    master.connect("plant.x", "law.u")
    master.connect("law.y", "plant.u")
    log = master.run(0.2)
    assert log["law.y"].tolist() == approx(1 - log["plant.x"])
    assert log["law.y"].tolist() == approx(factors)


def test_a_slow_python_slave_sees_its_own_step():
    calls, master = [], Master(0.1)
    master.add("slow", Function(lambda t, h: calls.append((t, h)) or t, inputs=[]), every=3)
    assert master.run(0.7)["slow.y"].tolist() == approx([0, 0, 0, 0.3, 0.3, 0.3, 0.6, 0.6])
    assert np.array(calls) == approx(np.array([(0, 0.3), (0.3, 0.3), (0.6, 0.3)]))


def test_a_python_slave_with_a_state_breaks_a_loop():
    master = Master(1)
    master.add("memory", Function(lambda t, h, u: u, start=[1.0]))
    master.add("double", Function(lambda t, h, u: 2 * u))
    master.connect("memory.y", "double.u")
    master.connect("double.y", "memory.u")
    assert master.run(3)["memory.y"].tolist() == [1, 2, 4, 8]


def test_a_second_run_starts_afresh_in_an_odd_folder(integrator, tmp_path, monkeypatch):
    (odd := tmp_path / "t mp é").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(odd))
    master = chain(integrator.rename(odd / "m é.fmu"))
    assert master.run(1).equals(master.run(1))
    assert [path.name for path in odd.iterdir()] == ["m é.fmu"]


@pytest.mark.parametrize(
    ("output", "target", "message"),
    [
        ("plant.v_c", "law.u", "Did you mean 'v_C'"),
        ("plnt.v_C", "law.u", "Did you mean 'plant'"),
        ("plant.u", "law.u", "no output: it is listed as 'input'"),
        ("law.y", "plant.L", "no input: it is listed as 'parameter'"),
        ("plant.i_L", "plant.v_0", "is in A, but plant.v_0 is in V"),
        ("plant.i_L", "law.u", "is in A, but law.u is in V"),
        ("plant.v_C", "plant.u", "two sources: it already follows law.y"),
    ],
)
def test_connections_are_checked(fmu, output, target, message):
    master = Master(1e-3)
    master.add("plant", fmu())
    master.add("law", Function(lambda t, h, u: u, units={"u": "V"}))
    master.connect("law.y", "plant.u")
    with pytest.raises(InputError, match=message):
        master.connect(output, target)


def test_an_algebraic_loop_and_an_open_input_are_named(integrator):
    master = Master(0.1)
    master.add("a", integrator)
    master.add("law", Function(lambda t, h, u: u))
    master.connect("law.y", "a.u")
    with pytest.raises(InputError, match=r"law\.u has no source"):
        master.run(1)
    master.connect("a.twice", "law.u")
    with pytest.raises(InputError, match=r"algebraic loop: a\.twice → law\.y → a\.twice"):
        master.run(1)


@pytest.mark.parametrize(
    ("late", "cause"),
    [
        (lambda: 1 / 0, "ZeroDivisionError.*test_master.py"),
        (lambda: float("nan"), "its output y is nan"),
        (lambda: "text", "not one number for each"),
        (sys.exit, "SystemExit"),
    ],
)
def test_a_failing_slave_is_named_with_time_and_cause(late, cause):
    master = Master(0.25)
    master.add("mine", Function(lambda t, h: late() if t > 0.4 else t, inputs=[]))
    with pytest.raises(RunError, match=f"'mine' failed at t = 0.5 s: .*{cause}") as stopped:
        master.run(1)
    assert stopped.value.partial["mine.y"].tolist() == [0, 0.25]


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"converter.L": 1}, "lists converter.L as calculated"),
        ({"L": -1}, "outside the bounds"),
        ({"l": 1}, "Did you mean 'L'"),
    ],
)
def test_a_value_that_would_be_ignored_is_an_error(fmu, values, message):
    with pytest.raises(InputError, match=message):
        Master(1).add("plant", fmu(), values=values)


def move_binary(entries):
    name = next(name for name in entries if name.startswith("binaries/"))
    entries["binaries/win32/boost.dll"] = entries.pop(name)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (move_binary, "no binary for this machine.*it has win32"),
        (lambda e: e.update({"../outside": b""}), "points outside its folder"),
        (lambda e: e.update({"/absolute": b""}), "points outside its folder"),
        (lambda e: e.update({"modelDescription.xml": b"<"}), "no readable modelDescription"),
        (lambda e: e.update({n: b"junk" for n in e if "binaries" in n}), "Export it again"),
    ],
)
def test_a_bad_archive_is_refused(fmu, change, message):
    with pytest.raises(InputError, match=message):
        master = Master(1)
        master.add("plant", rewritten(fmu(), "bad.fmu", change))
        master.run(1)


@pytest.mark.slow
def test_a_truncated_or_huge_archive_is_refused(fmu, tmp_path, monkeypatch):
    (tmp_path / "cut.fmu").write_bytes(fmu().read_bytes()[:-100])
    with pytest.raises(InputError, match="truncated"):
        Master(1).add("plant", "cut.fmu")
    monkeypatch.setattr(pbcfmi.core.limits, "FMU_UNPACKED_BYTES", 1000)
    with pytest.raises(InputError, match="past the limit"):
        Master(1).add("plant", fmu())


def test_a_progress_bar_shows_on_a_terminal_only():
    program = """
import time, pbcfmi
class Slow:
    inputs = outputs = []
    def step(self, t, h): time.sleep(0.01)
master = pbcfmi.Master(1); master.add("slow", Slow()); master.run(80)"""
    assert python("-c", program, check=True).stderr == ""
    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, (24, 80))
    subprocess.run([sys.executable, "-c", program], stderr=theirs, check=True)
    assert b"step/s" in os.read(ours, 10_000)


def test_an_attribute_optional_that_is_no_list_is_the_slaves_own():
    class Doubler:
        inputs, outputs, optional = ["x"], ["y"], True

        def step(self, t, h, x):
            return 2 * x

    master = pbcfmi.Master(0.1)
    master.add("own", Doubler(), values={"x": 3})
    assert master.run(0.2)["own.y"].tolist() == [6, 6, 6]
