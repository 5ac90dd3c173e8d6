"""The master's own integration of Model Exchange FMUs, against closed forms."""

import numpy as np
import pytest
from pytest import approx

from pbcfmi import Master, RunError
from probes import probe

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
