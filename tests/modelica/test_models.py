"""Valid models with known results, from OpenModelica 1.26.9 or in closed form."""

import json
from pathlib import Path

import numpy as np
import pytest

import pbcfmi

MODELS = Path(__file__).with_name("models")
EXPECTED = json.loads((MODELS / "expected.json").read_bytes())
REFUSED = {
    "ClassExtends": r"`model extends` \(ClassExtends.mo, line 8\)",
    "ClassModifier": "the nested class Choke .*line 8",
    "ConstrainedByModifier": "`constrainedby` .*line 8",
    "DerOfProduct": r"der\(.*line 5",
    "FluxLadder": "`f` .*line 3",
    "FunctionLoop": "unbalanced",
    "Hysteresis": "a when clause .*line 5",
    "MslSwitchedBuck": "a when clause .*Sources.mo",
    "MslTable": "does not compile with the built-in exporter",
    "ParallelCapacitors": "high index",
    "RedeclareClass": "redeclaration of `Load`.*line",
    "RedeclareReal": "`redeclare Real` .*line 5",
    "ShortClassScope": "short class definition .*line 7",
    "ShortPackage": "the package constant volts .*line 8",
    "ShortRecord": "the record d, .*line 6",
}


@pytest.mark.parametrize("name", EXPECTED)
def test_it_is_right_by_both_interfaces_or_refused_by_name(name, request):
    require_its_library(name, request)
    if name in REFUSED:
        with pytest.raises(
            pbcfmi.InputError, match=f"(?s){REFUSED[name]}.*OpenModelica"
        ) as refusal:
            pbcfmi.build(MODELS / f"{name}.mo")
        assert "Correct the model" not in str(refusal.value)
        return
    assert_is_right(name, "builtin", ["co-simulation", "model-exchange"])


@pytest.mark.slow
@pytest.mark.openmodelica
@pytest.mark.parametrize("name", EXPECTED)
def test_it_is_right_through_openmodelica(name, request):
    require_its_library(name, request)
    assert_is_right(name, "openmodelica", ["model-exchange"])


def require_its_library(name, request):
    if name in ("MslRectifier", "MslSineRL", "MslUnits"):  # they use names that version 4 brought
        request.getfixturevalue("standard_library_4")
    elif EXPECTED[name]["msl"]:
        request.getfixturevalue("standard_library")


def assert_is_right(name, exporter, interfaces):
    case = EXPECTED[name]
    (fmu,) = pbcfmi.build(MODELS / f"{name}.mo", exporter=exporter)
    times = list(map(float, case["values"]))
    for interface in interfaces:
        master = pbcfmi.Master(case["step"])
        master.add("m", fmu, interface=interface)
        log = master.run(case["stop"])
        for output in next(iter(case["values"].values())):
            wanted = np.array([row[output] for row in case["values"].values()])
            found = np.interp(times, log["time"], log[f"m.{output}"])
            assert np.abs(found - wanted).max() <= 1e-4 * np.abs(wanted).max(), (interface, output)
