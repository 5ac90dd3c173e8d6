"""How the times of `check` and `run` grow with the number of converters on a bus."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import tomli_w

import pbcfmi
from benchmarks.commands import Row, python, ratio

_GROUP = """
  1e-3*der(i_s{k}) = 200 - 0.05*i_s{k} - (1 - u_s{k})*v_s{k};
  470e-6*der(v_s{k}) = (1 - u_s{k})*i_s{k} - i_c{k};
  50e-6*der(i_c{k}) = v_s{k} - 0.2*i_c{k} - v_b{k};
  2e-3*der(i_b{k}) = 240 - 0.05*i_b{k} - (1 - u_b{k})*v_b{k};
  1e-3*der(v_b{k}) = (1 - u_b{k})*i_b{k} + i_c{k} - i_f{k}{ties};
  0.4e-3*der(i_f{k}) = v_b{k} - 0.2*i_f{k} - v_f{k};
  47e-6*der(v_f{k}) = i_f{k} - u_l{k}*i_l{k};
  0.5e-3*der(i_l{k}) = u_l{k}*v_f{k} - 0.05*i_l{k} - v_l{k};
  100e-6*der(v_l{k}) = i_l{k} - v_l{k}/{load};"""
_TIE = "\n  100e-6*der(i_t{k}) = v_b{before} - 0.2*i_t{k} - v_b{k};"
_KINDS = {
    "s": (20e-6, 380, {"K_P": 1e-5, "K_I": 1e-3, "K_L": 1e5}),
    "b": (50e-6, 380, {"K_P": 4e-6, "K_I": 1e-3, "K_L": 5e5}),
    "l": (10e-6, 120, {"K_P": 5e-5, "K_I": 0.2, "K_L": 0}),
}


def bus(folder: Path, groups: int) -> Path:
    """Write so many of the example's three converters, with cables between them and other loads."""
    equations, converters, names = [], {}, []
    for k in range(groups):
        ties = f" + i_t{k}" * (k > 0) + f" - i_t{k + 1}" * (k + 1 < groups)
        equations.append(_GROUP.format(k=k, ties=ties, load=7.2 + 0.3 * k))
        equations += [_TIE.format(k=k, before=k - 1)] * (k > 0)
        names += [f"i_{part}{k}" for part in "scbflt"[: 5 + (k > 0)]]
        names += [f"v_{part}{k}" for part in "sbfl"]
        for part, (step, voltage, gains) in _KINDS.items():
            converters[f"{part}{k}"] = {
                "states": [f"i_{part}{k}", f"v_{part}{k}"],
                "controls": [f"u_{part}{k}"],
                "step": step,
                "setpoint": {f"v_{part}{k}": voltage},
                "controller": gains,
            }
    controls = [f"u_{name}" for name in converters]
    outputs = (f'{name}(unit = "{"A" if name[0] == "i" else "V"}")' for name in names)
    (model := folder / f"Bus{groups}.mo").write_text(
        f"model {model.stem}\n  input Real {', '.join(controls)};\n"
        f"  output Real {', '.join(outputs)};\nequation{''.join(equations)}\nend {model.stem};\n"
    )
    estimates = {name: 380 if name[0] == "v" else 0 for name in names if name[2] in "cft"}
    tables = {
        "stop_time": 0.1,
        "plant": {"modelica": model.name, "controls": dict.fromkeys(controls, (0, 0.9))},
        "controller": {"sampling": "centred", "saturate": False, "estimate": estimates},
        "converter": converters,
        "spec": {"phase_margin": 30},
    }
    (scenario := model.with_suffix(".toml")).write_text(tomli_w.dumps(tables))
    return scenario


def many_converters(folder: Path) -> Iterator[Row]:
    sizes = bus(folder, 10), bus(folder, 1)
    calls = {"check": pbcfmi.check, "run": partial(pbcfmi.run, exporter="builtin")}
    flags = {"check": [], "run": ["--exporter", "builtin", "--no-plot", "--out", folder / "out"]}
    for name, call in calls.items():
        commands = (partial(python, "-m", "pbcfmi", name, size, *flags[name]) for size in sizes)
        what = f"time of `{name}` for a bus of 30 converters over that for 3"
        yield what, ratio(*commands, 3)
        yield "the same, called again in one process", ratio(*(partial(call, s) for s in sizes), 3)
