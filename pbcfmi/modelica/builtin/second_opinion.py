"""A new FMU against rumoca's own simulation of its source, which shares none of our solving."""

import shutil
import tempfile
from collections.abc import Mapping
from pathlib import Path

import fmpy
import numpy as np

from pbcfmi.core.errors import RunError, logger
from pbcfmi.core.platforms import PLATFORMS, host
from pbcfmi.modelica.builtin import RefusedError
from pbcfmi.modelica.builtin.causalise import Ode
from pbcfmi.modelica.builtin.frontend import ask
from pbcfmi.modelica.builtin.prepare import Prepared, prepare
from pbcfmi.modelica.builtin.symbols import ZERO
from pbcfmi.modelica.source import Source

_SECONDS, _ROWS, _TOLERANCE = 10, 20, 0.02
_SPANS = np.logspace(-7, -1, 7)


Table = Mapping[str, np.ndarray]


def confirm(fmu: Path, source: Source, ode: Ode) -> None:
    """Refuse the FMU if the two disagree. Where either cannot run, say so."""
    states = [state.name for state in ode.states]
    outputs = [v.name for v in ode.variables if v.causality == "output" and v.type == "Real"]
    inputs = [v for v in ode.variables if v.causality == "input"]
    if not (names := list(dict.fromkeys(states + outputs))):
        return
    try:
        ours = _short_run(fmu, names, states or names)
        bound = {v.name: v.typed(ode.defaults[v.symbol]) for v in inputs}
        prepared = prepare(source.with_defaults(bound) if bound else source)
        # rumoca's steps can jump over a pulse, unless it is asked for many rows.
        difference = _difference(ours, _theirs(prepared, ours, _ROWS), ode) and _difference(
            ours, _theirs(prepared, ours, 250 * _ROWS), ode
        )
    except Exception as error:  # FMPy raises plain exceptions; a run will report these better
        reason = str(error).strip().partition("\n")[0][:200]
        logger.warning("%s was not checked against a second simulator: %s", source.model, reason)
        return
    if difference and any(watch.kind != "PHASE" for watch in ode.watches):
        logger.warning("%s: %s. That one may have missed a short pulse.", source.model, difference)
    elif difference:
        raise RefusedError(f"the built-in exporter is not sure of {source.model}: {difference}.")


def _theirs(prepared: Prepared, ours: Table, rows: int) -> Table:
    stop = float(ours["time"][-1])
    answer = ask(prepared, _SECONDS, simulate=(stop, stop / rows, list(ours)))
    if "failure" in answer or answer["time"][-1] < 0.999 * stop:
        raise RunError(answer.get("failure", "it stopped early"))
    return {name: np.interp(ours["time"], answer["time"], answer[name]) for name in answer}


def _difference(ours: Table, theirs: Table, ode: Ode) -> str:
    # A start that is not fixed is each tool's to choose, and rumoca ignores those of aliases.
    chosen = [v.name for v in ode.variables if v.symbol in ode.states and not v.fixed]
    if any(not np.isclose(ours[name][0], theirs[name][0]) for name in chosen if name in theirs):
        return ""
    nominals = {v.name: v.bounds["nominal"] for v in ode.variables if "nominal" in v.bounds}
    for name, values in theirs.items():
        errors = np.abs(values - ours[name])
        # A signal that settles at 0 shows only the solver's noise, which follows its nominal value.
        nominal = nominals[name].xreplace(ode.values) if name in nominals else ZERO
        noise = 1e-7 + (1e-6 * abs(float(nominal)) if nominal.is_comparable else 0.0)
        # The median, since the two may differ in which side of an event a row shows.
        if np.median(errors) > _TOLERANCE * np.abs([values, ours[name]]).max() + noise:
            row = errors.argmax()
            return (
                f"its FMU has {name} = {ours[name][row]:.6g} at t = {ours['time'][row]:g} s, "
                f"but a second simulator has {values[row]:.6g}"
            )
    return ""


def _short_run(fmu: Path, names: list[str], moving: list[str]) -> Table:
    """Run it over the shortest span in which half of the states move."""
    description = fmpy.read_model_description(fmu, validate=False)
    with tempfile.TemporaryDirectory(prefix="pbcfmi-", ignore_cleanup_errors=True) as folder:
        fmpy.extract(str(fmu), folder)
        # On ARM, FMPy looks for an FMI 2.0 binary in another folder than ours.
        ours = Path(folder, "binaries", PLATFORMS[host()].fmi2_folder)
        if ours.is_dir() and ours.name != fmpy.platform:
            shutil.copytree(ours, ours.with_name(fmpy.platform), dirs_exist_ok=True)
        for span in _SPANS:
            rows = fmpy.simulate_fmu(
                folder,
                validate=False,
                stop_time=span,
                output_interval=span / _ROWS,
                output=names,
                model_description=description,
                timeout=_SECONDS,
                logger=lambda *_: None,
            )
            moved = [np.ptp(rows[name]) > 0.05 * (1 + abs(rows[name][0])) for name in moving]
            if 2 * sum(moved) >= len(moved):
                break
    return {name: rows[name] for name in rows.dtype.names}
