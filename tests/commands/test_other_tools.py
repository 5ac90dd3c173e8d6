"""Plants, controllers and SSP files that come from other tools."""

import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

import control
import pbcfmi
from support import ROOT, boost, build_modelica, python, rewritten, write

RESEARCH = ROOT / "examples/research"
VENDOR = (RESEARCH / "Vendor.mo").read_text()
STEP = {"stop_time": 0.2, "step": 2e-5, "event": [{"time": 0.05, "plant": {"Iload": 6}}]}
INTEGRAL = {"type": "linear", "num": [0.3], "den": [1, 0], "offset": 0.51}


def bare(fmu, **tables):
    return STEP | {"plant": {"fmu": fmu}, "setpoint": {"Vout": 48}, "controller": INTEGRAL} | tables


def without(fmu, pattern, new=b""):
    def change(entries):
        entries["modelDescription.xml"] = re.sub(pattern, new, entries["modelDescription.xml"])

    return rewritten(fmu, "changed.fmu", change)


def for_co_simulation(fmu):
    return without(fmu, rb"(?s)<ModelExchange.*?(</ModelExchange>|/>\s*(?=<CoSim))")


def vendors_margins(load):
    """These come from its equations, by python-control."""
    i = (24 - np.sqrt(24**2 - 4 * 0.05 * 48 * (load + 0.048))) / (2 * 0.05)
    off = (load + 0.048) / i
    A = [[-0.05 / 470e-6, -off / 470e-6], [off / 1e-3, -1.0]]
    plant = control.ss(A, [[48 / 470e-6], [-i / 1e-3]], [[0, 1]], 0).sample(2e-5)
    L = plant * control.ss(control.tf([0.3], [1, 0]).sample(2e-5, "bilinear"))
    gain, phase, *_ = control.stability_margins(
        control.frd(L, np.geomspace(1, 1e4, 4000), smooth=True)
    )
    return 1 - off, gain, phase


@pytest.mark.parametrize("method", ["directional derivatives", "perturbation", "injected sines"])
def test_a_bare_fmu_has_the_margins_of_its_equations_by_each_method(method, exporter):
    fmu = build_modelica(VENDOR, exporter=exporter)
    if method == "injected sines":
        fmu = for_co_simulation(fmu)
    elif method == "perturbation":
        fmu = without(fmu, rb'providesDirectionalDerivative="true"')
    elif exporter == "openmodelica":  # whose FMUs are built without them
        method = "perturbation"
    for row, load in zip(pbcfmi.check(bare(fmu))["intervals"], (4, 6), strict=True):
        duty, gain, phase = vendors_margins(load)
        assert (row["linearised_by"], row["model"]) == (method, "FMU")
        assert row["equilibrium"]["duty"] == approx(duty, abs=1e-6)
        # Sines measure the FMU with its own solver, and OpenModelica's is not exact.
        allowed = {"builtin": 5e-3, "openmodelica": 2e-2}[exporter] if "sines" in method else 1e-3
        assert row["margins"]["gain"] == approx(gain, rel=allowed)
        assert row["margins"]["phase"] == approx(phase, abs=0.05)


def test_a_bare_fmu_gets_a_design_a_spec_a_range_and_a_settled_start():
    spec = {"error": {"Vout": 0.01}, "phase_margin": 40}
    tables = bare(build_modelica(VENDOR), controller={"type": "linear"}, spec=spec)
    tables |= {"range": {"plant": {"Iload": [0.0, 8.0]}}, "initial": "steady_state"}
    result = pbcfmi.run(tables)
    assert result.passed and np.ptp(result.signals["Vout"][:2000]) < 1e-6
    assert max(pbcfmi.response(tables, source="Iload", signal="Vout", measure=True).distance) < 0.01


SAMPLED = """model Held
  input Real duty(start = 0.5);
  output Real Vout(unit = "V", start = 48, fixed = true);
  discrete Real taken(start = 0.5, fixed = true);
equation
  when sample(0, 20e-6) then
    taken = 0.98*pre(taken) + 0.02*duty;
  end when;
  1e-3*der(Vout) = 96*taken - Vout;
end Held;"""


@pytest.mark.openmodelica
@pytest.mark.slow
def test_a_sampled_part_that_derivatives_miss_is_found_by_sines():
    tables = bare(build_modelica(SAMPLED), event=[], controller=INTEGRAL | {"num": [5.0]})
    (row,) = pbcfmi.check(tables)["intervals"]
    phase = control.margin(control.tf([480], [1e-6, 2e-3, 1, 0]))[1]  # with two lags of 1 ms
    assert row["linearised_by"] == "injected sines"
    assert row["margins"]["phase"] == approx(phase, abs=1)


def test_a_plant_that_never_settles_runs_but_gets_no_margins(caplog):
    text = VENDOR.replace("Vin - r*IL", "Vin + sin(300*time) - r*IL")
    tables = bare(build_modelica(text), event=[])
    with pytest.raises(pbcfmi.InputError, match=r"does not settle.*averaged form"):
        pbcfmi.check(tables)
    assert pbcfmi.run(tables).summary["intervals"] == [] and "no margins" in caplog.text


def test_two_inputs_that_could_be_the_duty_must_be_told_apart():
    fmu = build_modelica(
        VENDOR.replace("  output Real Vout", "  input Real mode;\n  output Real Vout")
    )
    with pytest.raises(pbcfmi.InputError, match=r"plant.controls: is missing"):
        pbcfmi.check(bare(fmu))
    assert pbcfmi.check(bare(fmu), set={"plant.controls.duty": [0, 0.9]})["intervals"][0]["margins"]


@pytest.fixture
def approximate(exporter):
    shutil.copy(RESEARCH / "vendor_model.py", ".")
    plant = {"fmu": build_modelica(VENDOR, exporter=exporter), "model": "vendor_model:Boost"}
    controller = {"sampling": "centred", "estimator": 100}
    tables = {"plant": plant | {"match": "approximate"}, "controller": controller}
    return STEP | tables | {"spec": {"error": {"Vout": 0.05}}}


def test_an_approximate_model_gives_the_design_and_the_fmu_gives_the_rest(approximate):
    exact = pbcfmi.run(approximate, set={"plant.match": "exact"})
    result, row = pbcfmi.run(approximate), pbcfmi.check(approximate)["intervals"][1]
    assert exact.passed is False and 'plant.match = "approximate"' in repr(exact)
    assert result.passed and "only near the FMU" in repr(result)
    assert result.summary["designed_gains"] == exact.summary["designed_gains"]
    assert row["equilibrium"]["IL"] == approx(result.signals["IL"].iloc[-1], rel=1e-6)
    assert row["verdict"] == "not certified" and row["margins"]["phase"] > 45
    assert pbcfmi.run({k: v for k, v in approximate.items() if k != "spec"}).passed is None


def test_a_law_that_droops_settles_where_the_sines_say(approximate):
    tables = approximate | {"controller": {"K_P": 4e-4, "K_I": 0.06, "K_L": 4e4}}
    by_state = pbcfmi.check(tables)["intervals"][1]
    changes = {"plant.fmu": for_co_simulation(tables["plant"]["fmu"])}
    by_sines = pbcfmi.check(tables, set=changes)["intervals"][1]
    assert by_state["equilibrium"]["Vout"] < 45
    assert by_sines["equilibrium"] == approx(by_state["equilibrium"], rel=1e-5)
    assert by_sines["margins"]["phase"] == approx(by_state["margins"]["phase"], abs=0.1)


@pytest.mark.slow
def test_tune_works_on_both(approximate):
    for tables in (approximate, bare(approximate["plant"]["fmu"])):
        tuned = pbcfmi.tune(tables, out="tuned.toml")
        assert tuned["after"] != tuned["before"] and pbcfmi.run("tuned.toml").passed is not False


def test_a_model_may_have_a_parameter_named_match():
    fmu = build_modelica(VENDOR.replace("Real r(", "Real match(").replace("r*IL", "match*IL"))
    row = pbcfmi.check(bare(fmu), set={"plant.match": 0.0})["intervals"][0]
    assert row["equilibrium"]["duty"] == approx(0.5)


@pytest.mark.parametrize("more", [{}, {"modulation": "pwm"}, {"delay": 1}])
def test_our_own_controller_as_an_fmu_gives_our_run_and_our_margins(more):
    ours = boost(stop_time=0.05, spec={"phase_margin": 30})
    (fmu,) = pbcfmi.export_fmu(ours, "law.fmu", set={"controller.sampling": "explicit"})
    changes = {f"controller.{key}": value for key, value in more.items()}
    theirs = ours | {"controller": {"fmu": fmu, **more}}
    ours = ours | {"controller": ours["controller"] | {"sampling": "explicit"}}
    wanted, result = pbcfmi.run(ours, set=changes), pbcfmi.run(theirs)
    if not more:
        assert result.signals["u"].to_numpy() == approx(wanted.signals["u"], abs=1e-9)
    measured, known = (r.summary["spec"]["rows"][0]["value"] for r in (result, wanted))
    assert result.passed and measured == approx(known, abs=0.1)


def test_a_modelica_controller_has_the_margins_of_the_same_law_in_python(exporter):
    write(
        "law.py",
        """import pbcfmi
class PI(pbcfmi.Law):
    order = 2
    def errors(self, x, s):
        e = s.z_star[1] - s.z[1]
        return e, s.z_star[0] + x[0] + 3 * e - s.z[0]
    def output(self, x, s):
        return s.u_star + x[1] + 0.006 * self.errors(x, s)[1]
    def derivative(self, x, s, clipped):
        return [k * e for k, e in zip((150, 3), self.errors(x, s))]
""",
    )
    step = {"step": 1e-5}
    found = pbcfmi.response(RESEARCH / "cascade.toml", set=step, exporter=exporter)
    exact = pbcfmi.response(boost(controller={"type": "law:PI"}, **step))
    known, slow = exact.margins, found.table.query("frequency < 30")
    assert [*slow["phase"]] == approx(
        np.interp(slow["frequency"], exact.table["frequency"], exact.table["phase"]), abs=0.3
    )
    assert found.model == "measured" and found.margins["phase"] == approx(known["phase"], abs=0.3)
    assert found.margins["crossover"] == approx(known["crossover"], rel=0.01)


def test_an_unstable_loop_under_such_a_controller_fails_its_check(cli):
    code, out, _ = cli("check", RESEARCH / "cascade.toml", "--set", "controller.ki=0.5", "--strict")
    assert code == 1 and "unstable or has a limit cycle" in out


def test_a_sweep_takes_such_a_controller_along():
    table = pbcfmi.sweep(RESEARCH / "cascade.toml", {"controller.kv": [2, 4]}, workers=1)
    assert table["spec_passed"].all() and table["spec.phase_margin"].nunique() == 2


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"controller.signals": {"u": "duty"}}, "nothing feeds its input"),
        ({"controller.signals.u": "dty"}, "Did you mean 'duty'"),
        ({"controller.kw": 1}, "controller.kw: .*Did you mean"),
        ({"controller.fmu": "x.fmu"}, "either"),
        ({"controller.signals.v_C": "Iin", "controller.signals.i_L": "Vdc"}, "is in [VA], but"),
    ],
)
def test_a_controller_that_does_not_fit_is_refused(changes, cause):
    with pytest.raises(pbcfmi.InputError, match=cause):
        pbcfmi.run(RESEARCH / "cascade.toml", set=changes)


def edited(ssp, old, new):
    def change(entries):
        assert old.encode() in entries["SystemStructure.ssd"]
        entries["SystemStructure.ssd"] = entries["SystemStructure.ssd"].replace(
            old.encode(), new.encode(), 1
        )

    return rewritten(ssp, "edited.ssp", change)


def test_our_ssp_gives_our_run_with_a_step_of_delay(cli, exporter):
    tables = boost(stop_time=0.03, step=1e-3 / 30)
    ssp = pbcfmi.export_ssp(tables, "loop.ssp", exporter=exporter)
    assert cli("run", ssp, "--out", "out")[0] == 0 and Path("out/signals.png").is_file()
    log, wanted = (
        pbcfmi.load("out").signals,
        pbcfmi.run(tables, set={"controller.delay": 1}).signals,
    )
    assert log["plant.v_C"].to_numpy() == approx(wanted["v_C"], abs=1e-5)
    changed = pbcfmi.run(ssp, set={"plant.C": "3 mF", "stop_time": "20 ms"}).signals
    assert changed["time"].iloc[-1] == approx(0.02)
    assert changed["plant.v_C"].min() < log["plant.v_C"].min() - 1


BINDING = """<ssd:ParameterBindings><ssd:ParameterBinding><ssd:ParameterValues><ssv:ParameterSet>
<ssv:Parameters><ssv:Parameter name="{}"><ssv:Real value="3e-3" unit="{}"/></ssv:Parameter>
</ssv:Parameters></ssv:ParameterSet></ssd:ParameterValues></ssd:ParameterBinding>
</ssd:ParameterBindings><ssd:Elements>"""


def test_an_ssp_applies_its_bindings_and_refuses_by_name_what_is_not_supported():
    ssp = pbcfmi.export_ssp(boost(stop_time=0.02), "loop.ssp")
    bound = pbcfmi.run(edited(ssp, "<ssd:Elements>", BINDING.format("plant.C", "F")))
    assert bound.signals.equals(pbcfmi.run(ssp, set={"plant.C": 3e-3}).signals)
    for old, new, cause in [
        ("<ssd:Elements>", BINDING.format("plant.C", "mF"), "is in mF"),
        ("<ssd:Elements>", '<ssd:Elements><ssd:System name="inner"/>', "nested System 'inner'"),
        (
            "<ssd:Connections>",
            "<ssd:Connections><ssc:LinearTransformation/>",
            "LinearTransformation",
        ),
        ("x-fmu-sharedlibrary", "x-ssp-package", "x-ssp-package is not supported"),
        ("resources/plant.fmu", "../plant.fmu", "not within the SSP"),
        ("</ssd:System>", "", "not valid XML"),
    ]:
        with pytest.raises(pbcfmi.InputError, match=cause):
            pbcfmi.run(edited(ssp, old, new))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("script", "words"),
    [
        ("shapes", "my own: certified globally"),
        ("region", "25 are certified"),
        ("vendor_plant", "meets its spec +yes +yes"),
        ("other_controller", r"63\.7° at 323 Hz(?s:.*)380\.00 V"),
    ],
)
def test_the_researchers_examples_run(script, words, exporter):
    done = python(RESEARCH / f"{script}.py", exporter)
    assert re.search(words, done.stdout) and list(Path("results").glob("*/*.png")), done.stderr
