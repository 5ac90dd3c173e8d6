"""What was released keeps working. Each file in tests/released is `surface()` of that commit."""

import inspect
import json
import re
import subprocess
from pathlib import Path

import pytest
import tomli_w

import pbcfmi
from pbcfmi.cli import main
from pbcfmi.cli.parser import make_parser
from pbcfmi.plants.library import BUNDLED
from pbcfmi.scenario import schema
from pbcfmi.scenario.controller_table import LAWS
from support import ROOT, python, small_boost, tool, write

RELEASES = {p.stem: json.loads(p.read_bytes()) for p in ROOT.glob("tests/released/*.json")}
EACH_RELEASE = pytest.mark.parametrize("released", RELEASES.values(), ids=RELEASES)
EVERYTHING = {"sampling": "centred", "delay": 1, "estimator": "1 kHz"}
EVERYTHING |= {"limit": {"i_L": 12}, "ramp": {"v_C": 4e3}}
VSC = {"stop_time": 1e-3, "step": 1e-5, "plant": {"model": "vsc_hvdc", "three_phase": True}}
FIRMWARE = {
    "everything": small_boost(controller=EVERYTHING),
    "unsaturated": small_boost(controller={"sampling": "explicit", "saturate": False}),
    "pi2d": small_boost(controller={"type": "pi2d"}),
    "power_pi": VSC | {"controller": {"type": "power_pi"}},
}
TABLES = ("Top", "PlantChoice", "ControllerChoice", "SensorTable", "Event", "Profile")


def surface():
    """Every public name with its arguments, every command with its flags, and every key."""

    def arguments(function):
        parameters = inspect.signature(function).parameters.values()
        return [str(p.replace(annotation=p.empty)) for p in parameters]

    names = {}
    for name in pbcfmi.__all__:
        thing = getattr(pbcfmi, name)
        names[name] = arguments(thing) if inspect.isfunction(thing) else []
        for key, member in vars(thing).items():
            if not key.startswith("_") or (key == "__init__" and name != "Result"):
                names[f"{name}.{key}"] = arguments(member) if inspect.isfunction(member) else []
    (commands,) = (action.choices for action in make_parser()._actions if action.choices)
    flags = {
        name: {
            flag: list(action.choices or ())
            for action in parser._actions
            for flag in action.option_strings or [action.dest]
        }
        for name, parser in commands.items()
    }
    tables = [getattr(schema, name) for name in TABLES] + list(LAWS.values())
    keys = {table.__name__: list(table.model_fields) for table in tables}
    for name, kind in BUNDLED.items():
        plant = kind()
        own = (plant.states, plant.controls, plant.parameters, plant.inputs, plant.setpoints)
        keys[name] = [key for table in own for key in table]
    return {"names": names, "flags": flags, "keys": keys}


def c_surface(name):
    """The members of the structs that firmware fills or reads, as they are declared."""
    scenario = write("s.toml", tomli_w.dumps(FIRMWARE[name]))
    assert main(["export", str(scenario), "--as", "c", "--out", "c"]) == 0
    header = re.sub(r"(?s)/\*.*?\*/", "", Path("c/controller.h").read_text())
    for macro, value in re.findall(r"#define (\w+) (\d+)", header):
        header = header.replace(f"[{macro}]", f"[{value}]")
    structs = re.findall(r"{([^{}]*)} controller_(config|measurement|setpoint|output);", header)
    return {kind: [member.strip() for member in body.split(";")[:-1]] for body, kind in structs}


@EACH_RELEASE
def test_every_name_takes_its_arguments_in_their_order_and_new_ones_are_optional(released):
    now = surface()["names"]
    for name, arguments in released["names"].items():
        assert len(now[name]) >= len(arguments), name
        for before, own in zip(arguments, now[name], strict=False):
            assert before in (own, own.partition("=")[0]), name  # it may have gained a default
        assert all("=" in added for added in now[name][len(arguments) :]), name


@EACH_RELEASE
def test_every_flag_stays_with_its_choices(released):
    now = surface()["flags"]
    for command, flags in released["flags"].items():
        for flag, choices in flags.items():
            assert set(choices) <= set(now[command][flag]), (command, flag)


@EACH_RELEASE
def test_every_key_of_a_scenario_stays(released):
    now = surface()["keys"]
    for table, keys in released["keys"].items():
        assert set(keys) <= set(now[table]), table


@pytest.mark.parametrize("name", FIRMWARE)
def test_the_structs_of_exported_c_start_with_their_released_members(name):
    now = c_surface(name)
    for release in ("06399a8", "498d111"):
        for kind, members in RELEASES[release]["c"][name].items():
            assert now[kind][: len(members)] == members, (release, kind)


@pytest.mark.parametrize("v_C", [41, 50, 54, 60])
def test_an_export_that_was_released_is_still_written_after_any_step_of_its_set_point(v_C):
    """The surface alone cannot show this. The error of Newton's last step varies with v_C."""
    plant = {"model": "boost", "L": 200e-6, "R": 0.03, "C": 440e-6, "G": 1e-3, "v_0": 24}
    scenario = {
        "stop_time": 0.03,
        "step": 5e-6,
        "plant": plant | {"i_0": 1, "G_0": 0.05},
        "controller": {"K_P": 2e-3, "K_I": 2, "K_L": 2e3, "steepness": 2},
        "setpoint": {"v_C": 48},
        "event": [{"time": 0.01, "setpoint": {"v_C": v_C}}],
    }
    proof = pbcfmi.export_c(scenario, "c").proof
    assert float(re.search(r"is (\S+) of range", proof)[1]) < 1e-10


def test_released_firmware_compiles_and_regulates():
    c_surface("everything")
    units = [ROOT / "tests/released/firmware.c", "c/controller.c"]
    subprocess.run([tool("gcc"), "-std=c99", "-Wall", "-Werror", "-Ic", *units, "-lm"], check=True)
    assert subprocess.run(["./a.out"]).returncode == 0


def test_the_script_in_a_released_ssp_still_finds_what_it_calls():
    script = """import pbcfmi.export.ssp.python_slave
import pbcfmi.cosim.python_fmu

pbcfmi.cosim.python_fmu.keep_alive(globals())


class controller(pbcfmi.export.ssp.python_slave.CController):
    station, types = 0, {}
"""
    done = python("-c", script)
    assert done.returncode == 0, done.stderr
