"""`pbcfmi new FILE`: the scenario that it writes must work with no edit."""

import re
import shutil
import tomllib
from pathlib import Path

import pytest
from pytest import approx

import pbcfmi
from circuit_support import BUCK, by_ngspice, changed, circuit
from support import ROOT, write


def new(cli, path):
    """Return the tables, and the comment above each key."""
    code, _, errors = cli("new", path)
    assert code == 0, errors
    text = Path(f"{Path(path).stem}.toml").read_text(encoding="utf-8")
    pairs = re.findall(r"(?m)((?:^#.*\n)*)^(\S+) = ", text)
    return tomllib.loads(text), {key: " ".join(above.split()) for above, key in pairs}


def volts(text):
    return float(text.removesuffix(" V"))


def test_a_netlist_gets_the_output_that_it_has_as_drawn(cli):
    tables, comments = new(cli, shutil.copy(BUCK, "buck.cir"))
    assert tables["plant"] == {"circuit": "buck.cir"} and "step" not in tables
    assert volts(tables["setpoint"]["v_out"]) == approx(by_ngspice(BUCK, 6e-3, 5e-6), abs=0.05)
    assert "GUESS" in comments["v_out"] and "duty cycle of 0.51" in comments["v_out"]
    assert tables["event"][0]["plant"] == {"Rload": "3.2 Ohm"}
    assert pbcfmi.run("buck.toml", compare=False).summary["spec"]["passed"]
    code, _, errors = cli("new", "buck.cir")
    assert code == 2 and "already exists" in errors


@pytest.mark.slow
def test_a_board_loses_its_controller_and_gets_devices_and_gates(cli, exporter):
    tables, comments = new(cli, circuit("board.cir"))
    plant = tables["plant"]
    assert plant["gates"] == {"XQ2": "1 - u", "XQ1": "u"} and tables["step"] == "4 us"
    assert {"XU1", "Dboot", "Cboot"} <= set(plant["ignore"]) and plant["Vin"] == "36 V"
    assert plant["parts"]["XQ1"]["pins"] == "G D S" and list(plant["models"]) == ["D1"]
    for key in ("gates", "step", "ignore", "Vin", "parts.XQ1", "models.D1", "v_out", "sensors"):
        assert "GUESS" in comments[key]
    assert "only assumed" in comments["v_out"].replace("# ", "")
    assert cli("check", "board.toml", "--strict")[0] == 0
    assert pbcfmi.run("board.toml", exporter=exporter).passed
    assert pbcfmi.run("board.toml", set={"controller.modulation": "pwm"}).passed


@pytest.mark.slow
@pytest.mark.parametrize(
    "path",
    [
        *map(circuit, ("drawn.asc", "flyback.cir", "forward.cir", "two_phases.cir", "leg.cir")),
        ROOT / "examples/cuk/Cuk.mo",
        ROOT / "tests/converters/GatedBoost.mo",
    ],
    ids=lambda path: path.name,
)
def test_the_scenario_passes_with_no_edit(cli, path):
    new(cli, path)
    assert cli("check", f"{path.stem}.toml", "--strict")[0] == 0
    assert pbcfmi.run(f"{path.stem}.toml").passed


@pytest.mark.slow
def test_a_period_that_nothing_gives_is_said_to_be_assumed(cli):
    tables, comments = new(cli, changed("board.cir", ".param fsw=250k", ""))
    assert "only assumed" in comments["step"]
    # The ripple is v_out (1 − u) T / L, and the load takes v_out / R.
    period = float(tables["step"].removesuffix(" us")) * 1e-6
    assert 0.2 <= 0.6 * period / 15e-6 * 2.4 <= 0.5


@pytest.mark.slow
def test_a_light_load_runs_switched(cli):
    tables, comments = new(cli, changed("buck.cir", "out 0 4", "out 0 60"))
    assert tables["controller"]["modulation"] == "pwm" and "discontinuous" in comments["modulation"]


@pytest.mark.slow
def test_all_that_cannot_be_guessed_is_listed_at_once(cli):
    pairs = "PWL(0 0 100u 36)", "SINE(0 325 50)", "15u", "{choke}", ".param fsw=250k", ""
    code, _, errors = cli("new", changed("board.cir", *pairs))
    assert code == 2
    assert all(f"\n  {key}: " in errors for key in ("plant.Vin", "plant.L1", "step"))
    given = {"plant.Vin": 36, "plant.L1": 15e-6, "step": 4e-6, "setpoint.v_out": 12}
    (row,) = pbcfmi.check("board.toml", set=given | {"stop_time": 1e-3})["intervals"]
    assert row["equilibrium"]["i_l1"] == approx(5, rel=1e-3) and row["margins"]


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("ic.cir", "title\nV1 in 0 5\nXU1 in sw 0 LT1\nL1 sw out 1u\nR1 out 0 1", "inside an IC"),
        ("A.mo", "model A parameter Real d = 1; Real x; equation der(x) = d - x; end A;", "input"),
    ],
)
def test_a_file_with_nothing_to_control_gets_no_scenario(cli, name, text, cause):
    code, _, errors = cli("new", write(name, text))
    assert code == 2 and cause in errors and not list(Path().glob("*.toml"))


def test_names_stay_text(cli):
    pairs = "D1 0 sw schottky", "D\"1]=x 0 sw it's", "Rload out 0 4", "Rload out 0 {unknown}"
    path = changed("buck.cir", *pairs).rename('a "b".cir')
    assert cli("new", path)[0] == 2
    plant = tomllib.loads(Path('a "b".toml').read_text())["plant"]
    assert plant["circuit"] == 'a "b".cir' and list(plant["models"]) == ['D"1]=x']
