"""The master's own integration of Model Exchange FMUs, against closed forms."""

import numpy as np
import pytest
from pytest import approx

import pbcfmi
from pbcfmi import Master, RunError
from probes import probe
from support import python

pytestmark = pytest.mark.parametrize("fmi", [2, 3])


def run(path, step, stop, **options):
    master = Master(step)
    master.add("m", path)
    return master.run(stop, **options).rename(columns=lambda name: name.removeprefix("m."))


def test_steps_longer_than_the_period_keep_the_accuracy(fmi):
    code = {"start": "v[0] = 1", "rates": "dx[0] = 100*v[1], dx[1] = -100*v[0]"}
    log = run(probe(fmi, ["x 0 output"], states=2, **code), 0.1, 1)
    assert log["x"].to_numpy() == approx(np.cos(100 * log["time"]), abs=2e-7)


def test_a_ball_bounces_at_the_exact_times(fmi):
    code = {"start": "v[0] = 1", "rates": "dx[0] = v[1], dx[1] = -2", "indicators": "z[0] = v[0]"}
    code["event"] = "if (v[0] <= 0 && v[1] < 0) v[0] = 1e-300, v[1] *= -0.5, v[2] = t"
    log = run(probe(fmi, ["h 0 output", "when 2 output"], 2, 1, **code), 0.7, 2.6)
    assert log["when"].tolist() == approx([0, 0, 1, 2, 2.5], abs=1e-9)
    assert log["h"].iloc[-1] == approx(0.25 * 0.1 - 0.01, abs=1e-9)


@pytest.mark.parametrize("step", [0.1, 0.03, 1.0])
def test_a_time_event_shows_in_the_row_of_its_own_time(fmi, step):
    """Its times are a running sum, so they miss the samples by rounding, to either side."""
    code = {"start": "m->next = 0.1", "event": "if (t >= m->next) v[1]++, m->next += 0.1"}
    path = probe(fmi, ["area 0 output", "count 1 output"], 1, rates="dx[0] = v[1]", **code)
    log = run(path, step, 3)
    assert log["count"].tolist() == np.floor(log["time"] * 10 + 1e-9).tolist()
    assert log["area"].iloc[-1] == approx(0.1 * 29 * 30 / 2, rel=1e-12)


def test_many_switchings_within_one_step_are_all_found(fmi):
    """The indicator is a bare sign, and the state is a ramp on which error control sees nothing."""
    high = "sin(2*M_PI*1000*t + 1) > 0.5"
    code = {"indicators": f"z[0] = {high} ? 1 : -1", "event": f"v[1] = {high}"}
    log = run(probe(fmi, ["on 0 output"], 1, 1, rates="dx[0] = v[1]", **code), 0.05, 0.1)
    assert log["on"].tolist() == approx([0, 0.05 / 3, 0.1 / 3], rel=1e-7)


def test_an_input_that_jumps_is_an_event(fmi):
    master = Master(0.1)
    code = {"rates": "dx[0] = v[2]", "event": "v[2] = v[1] > 0.5"}
    master.add("m", probe(fmi, ["x 0 output", "u 1 input"], 1, **code))
    master.drive("m.u", [0, 0.25, 0.7], [0, 1, 0])
    assert master.run(1)["m.x"].iloc[-1] == approx(0.45, abs=1e-12)


def test_a_discarded_evaluation_is_tried_again_with_a_shorter_step(fmi):
    code = {"start": "v[0] = 1", "rates": "if (v[0] <= 0) return v[1]++, DISCARD; dx[0] = -50*v[0]"}
    log = run(probe(fmi, ["x 0 output", "discards 1 output"], 1, **code), 0.1, 0.2)
    assert log["x"].to_numpy() == approx(np.exp(-50 * log["time"]), abs=1e-9)
    assert log["discards"].iloc[-1] > 0


def test_a_stiff_model_takes_few_evaluations_and_still_finds_its_event(fmi):
    code = {"rates": "v[3]++, dx[0] = v[4] - v[0], dx[1] = 1e10*(v[0] - v[1])"}
    code |= {"indicators": "z[0] = v[1] - 0.5", "event": "if (v[1] > 0.5 && !v[2]) v[2] = t"}
    names = ["y 1 output", "when 2 output", "evaluations 3 output", "u 4 input"]
    master = Master(0.1)
    master.add("m", probe(fmi, names, 2, 1, **code))
    master.drive("m.u", [0, 1], [1, 0])
    last = master.run(2).iloc[-1]
    assert [last["m.y"], last["m.when"]] == approx([(1 - 1 / np.e) / np.e, np.log(2)], abs=1e-8)
    assert last["m.evaluations"] < 20_000


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ({"rates": "dx[0] = 1 + v[0]*v[0]"}, r"no step is short enough after t = 1\.5707"),
        ({"rates": 'if (t > 0.5) return say(m, ERROR, "too late"); dx[0] = 1'}, "too late"),
        (
            {
                "rates": "dx[0] = v[1]",
                "indicators": "z[0] = v[0] - 0.25",
                "event": "v[1] = v[0] > 0.25 ? -1 : 1",
            },
            r"events in a row up to t = 0\.25.* chatters",
        ),
    ],
)
def test_what_cannot_be_integrated_is_said(fmi, code, message):
    with pytest.raises(RunError, match=message):
        run(probe(fmi, ["x 0 output"], 1, int("indicators" in code), **code), 0.1, 2)


def test_a_trial_stage_that_overflows_shortens_the_step(fmi):
    """A solar cell charges its own capacitance, up to the voltage at which its diode takes all."""
    rates = """if (!isfinite(v[0])) return ERROR;
        dx[0] = 1e6*(8 - 1e-9*(exp(v[0]/1.5) - 1))"""
    log = run(probe(fmi, ["v 0 output"], 1, rates=rates), 50e-6, 1e-3)
    assert log["v"].iloc[-1] == approx(1.5 * np.log(8e9 + 1), rel=1e-8)


def test_an_event_within_rounding_of_a_sample_is_no_divergence(fmi):
    """The running sum of its edges drifts across the samples as the time grows."""
    code = {"start": "m->next = 5e-5", "event": "if (t >= m->next) v[1] = !v[1], m->next += 5e-5"}
    path = probe(fmi, ["on 0 output"], 1, rates="dx[0] = v[1]", **code)
    assert run(path, 1e-4, 12, log_interval=1)["on"].iloc[-1] == approx(6, rel=1e-6)


def test_the_stiff_method_follows_a_nominal_value_that_changes(fmi):
    code = {"start": "v[0] = v[1] = 1, m->next = 0.5"}
    code["rates"] = "dx[0] = -3*v[0], dx[1] = 1e9*(v[0] - v[1])"
    code["event"] = "if (t >= m->next) v[0] = v[1] = m->nominal = 1e-12, m->next = INFINITY"
    log = run(probe(fmi, ["x 0 output"], 2, **code), 0.5, 2)
    assert log["x"].iloc[-1] == approx(1e-12 * np.exp(-4.5), rel=1e-6, abs=0)


@pytest.mark.parametrize("speed", [1, 1e9])
def test_nothing_is_called_after_a_fatal_status(fmi, speed):
    rates = f"""if (t > 0.5) return v[62] = 1, say(m, FATAL, "all is lost");
        dx[0] = {speed}*(sin(t) - v[0])"""
    path = probe(fmi, ["x 0 output"], 1, rates=rates)
    done = python(
        "-c", f"import pbcfmi; m = pbcfmi.Master(0.2); m.add('m', {str(path)!r}); m.run(1)"
    )
    assert done.returncode == 1 and "all is lost" in done.stderr


@pytest.mark.parametrize(("given", "told"), [(None, 1e-11), (1e-5, 1e-5)])
def test_the_fmu_is_told_the_tolerance_of_the_solver(fmi, given, told):
    master = Master(0.1)
    path = probe(fmi, ["told 1 output"], 1, rates="dx[0] = 1", event="v[1] = m->tolerance")
    master.add("m", path, solver_tolerance=given)
    assert master.run(0.1)["m.told"].iloc[-1] == told


def test_a_scenario_loosens_the_tolerance_for_an_fmu_in_single_precision(fmi):
    rates = "v[2]++, dx[0] = 1 - (float)v[0], dx[1] = 1e7f*((float)v[0] - (float)v[1])"
    plant = {"fmu": str(probe(fmi, ["y 1 output", "calls 2 output"], 2, rates=rates))}
    tables = {"stop_time": 1, "step": 0.1, "solver_tolerance": 1e-5, "plant": plant}
    last = pbcfmi.run(tables).signals.iloc[-1]
    assert last["y"] == approx(1 - 1 / np.e, rel=1e-3) and last["calls"] < 1e6
