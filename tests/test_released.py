"""What was released keeps working: tests/released-1.json is `surface()` of release 1."""

import inspect
import json

import pbcfmi
from pbcfmi.commands.parser import make_parser
from pbcfmi.control import LAWS
from pbcfmi.plants import BUNDLED
from pbcfmi.scenario import schema
from support import ROOT

RELEASED = json.loads((ROOT / "tests/released-1.json").read_bytes())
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


def test_every_name_takes_its_arguments_in_their_order_and_new_ones_are_optional():
    now = surface()["names"]
    for name, arguments in RELEASED["names"].items():
        assert now[name][: len(arguments)] == arguments, name
        assert all("=" in added for added in now[name][len(arguments) :]), name


def test_every_flag_stays_with_its_choices():
    now = surface()["flags"]
    for command, flags in RELEASED["flags"].items():
        for flag, choices in flags.items():
            assert set(choices) <= set(now[command][flag]), (command, flag)


def test_every_key_of_a_scenario_stays():
    now = surface()["keys"]
    for table, keys in RELEASED["keys"].items():
        assert set(keys) <= set(now[table]), table
