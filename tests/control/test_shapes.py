"""Any monotone map w keeps the law's slope at u*, its proofs, its sampled forms and its C."""

import numpy as np
import pytest
import scipy
from pytest import approx

import pbcfmi
from pbcfmi.control.saturation import Shaped, Tanh
from pbcfmi.control.shapes import FAMILY, Shape, shape_of
from support import boost, write

GAINS = {"K_P": 1e-5, "K_I": 1e-3, "K_L": 5e6}
LOW, HIGH, U_STAR = np.array([0.1]), np.array([0.9]), np.array([0.27])
OWN = {"logistic": lambda x: 1 / (1 + np.exp(-x)), "clip": lambda x: np.clip(x, -1, 3)}
EVERY = FAMILY | OWN


@pytest.mark.parametrize("name", EVERY)
def test_a_shape_has_the_slope_of_tanh_and_its_bounds_hold(name):
    w = Shaped(LOW, HIGH, U_STAR, 2.0, Shape(EVERY[name]))
    slope = Tanh(LOW, HIGH, U_STAR, 2.0).slope(U_STAR, U_STAR)
    assert w(U_STAR) == U_STAR and (w(U_STAR + 1e-7) - w(U_STAR - 1e-7)) / 2e-7 == approx(slope)
    assert w(np.array([[-1e12], [1e12]])).ravel() == approx([0.1, 0.9], abs=1e-8)
    start, s = np.array([0.31]), np.array([0.2])
    d = np.random.default_rng(1).standard_cauchy((100_000, 1))
    chords = (w(start + d) - w(start)) / d
    slopes = (w(start + d + 1e-6) - w(start + d)) / 1e-6
    assert 0.99 * w.steepest() < slopes.max() <= w.steepest()
    ratios = chords / ((w(s + d) - w(s)) / d)
    assert 0.99 * w.chord_ratio(start, s) < ratios.max() <= w.chord_ratio(start, s)
    for v in (-3.0, 0.32, 7.0):
        area = scipy.integrate.quad(
            lambda a: (w(np.array([a])) - w(start))[0], *start, v, limit=200
        )
        assert w.area(start, np.array([[v]])).item() == approx(area[0], rel=1e-5)
    assert w(w.inverse(np.array([0.8]))) == approx(0.8, abs=1e-12)


@pytest.mark.parametrize("sampling", ["explicit", "implicit", "centred"])
@pytest.mark.parametrize("w", ["arctan", "progressive"])
def test_each_form_follows_its_continuous_law_and_v_falls(w, sampling):
    event = [{"time": 0.01, "setpoint": {"v_C": 560}, "plant": {"i_0": 30}}]
    tables = boost(controller=GAINS | {"w": w, "sampling": sampling}, event=event, step=1e-5)
    result, plain = pbcfmi.run(tables), pbcfmi.run(tables, set={"controller.w": "tanh"})
    assert result.passed and result.summary["intervals"][1]["verdict"] == "certified globally"
    assert np.abs(result.signals["i_L"] - plain.signals["i_L"]).max() > 3
    V = result.signals["lyapunov"][result.signals["time"] >= 0.01]
    assert np.diff(V).max() < 1e-9 * V.max() and V.iloc[-1] < 0.01 * V.max()


def test_the_implicit_law_converges_across_several_inflections_at_the_stiffest_gains():
    assert len(shape_of("progressive").turns) == 3
    assert pbcfmi.run("hvdc-power-flow", set={"controller.w": "progressive", "stop_time": 3}).passed


@pytest.mark.parametrize("arithmetic", ["float64", "float32"])
def test_a_function_beside_the_scenario_goes_into_c_and_into_a_sweep(arithmetic):
    write("maps.py", "import numpy as np\ndef soft(x):\n    return np.arctan(x + x**3)\n")
    tables = boost(controller=GAINS | {"w": "maps:soft"})
    files, _ = pbcfmi.export_c(tables, "c", arithmetic=arithmetic)  # which tests it in the loop
    assert "atan" in files[1].read_text()
    if arithmetic == "float64":
        table = pbcfmi.sweep(tables, {"controller.w": ["maps:soft", "tanh"]}, workers=1)
        assert table["status"].tolist() == ["ok", "ok"] and table["peak_current"].nunique() == 2


def test_a_function_is_read_again_when_what_it_uses_has_changed():
    def w(x):
        return np.arctan(x + cubic * x**3)

    peaks = set()
    for cubic in (0.0, 50.0):  # noqa: B007
        result = pbcfmi.run(boost(), set={"controller.w": w}, compare=False)
        peaks.add(result.signals["i_L"].max())
    assert len(peaks) == 2


@pytest.mark.parametrize(
    ("w", "cause"),
    [
        (np.sin, "falls"),
        (lambda x: x, "no bound"),
        (lambda x: np.sign(x) * np.log1p(np.abs(x)) + x / 1e9, "no bound"),
        (lambda x: -np.tanh(x), "slope at 0 is -1"),
        (lambda x: np.tanh(x) + (x > 1), "jumps near x = 1"),
        (lambda x: np.tanh(x) + 0.1 * np.sin(20 * x) * np.exp(-x * x), "falls near"),
        (lambda x: max(x, 1), "np.where"),
        ("arctn", "Did you mean 'arctan'"),
    ],
)
def test_a_map_that_the_theorem_does_not_cover_is_refused(w, cause):
    with pytest.raises(pbcfmi.InputError, match=f"controller.w: .*{cause}"):
        pbcfmi.check(boost(), set={"controller.w": w})


@pytest.mark.slow
def test_tune_chooses_a_shape_that_is_no_worse_than_tanh():
    event = [{"time": 0.002, "setpoint": {"v_C": 500}}]
    spec = {"settling": {"v_C": {"band": "3 %", "time": "60 ms"}}, "peak": {"i_L": "250 A"}}
    tables = boost(controller=GAINS, event=event, spec=spec, step=1e-4, stop_time=0.08)
    tuned = pbcfmi.tune(tables, shapes=True, out="tuned.toml")
    assert list(tuned["shapes"]) == ["tanh", *FAMILY] and tuned["before"]["w"] == "tanh"
    assert tuned["scenario"]["controller"]["w"] == tuned["after"]["w"]
    assert len({design["peak_current"] for design in tuned["shapes"].values()}) > 1
    assert pbcfmi.run("tuned.toml").passed
