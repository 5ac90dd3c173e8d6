"""Choosing an exporter, and turning to the other one when the first fails."""

import contextlib
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from pbcfmi.core import platforms
from pbcfmi.core.errors import InputError, RunError, logger, suggest
from pbcfmi.core.storage import write_bytes
from pbcfmi.fmi.archive import Archive
from pbcfmi.modelica.builtin import RefusedError
from pbcfmi.modelica.cache import BUILTIN, OPENMODELICA, Verify, cached_fmu, entry_stem
from pbcfmi.modelica.openmodelica import location
from pbcfmi.modelica.source import NATIVE, Source

EXPORTERS = ("auto", OPENMODELICA, BUILTIN)

# Advice never names one exporter, which might only send the user back to the other.
_TRY_BOTH = "With --exporter auto, both OpenModelica and the built-in exporter are tried."


@dataclass(frozen=True)
class Built:
    path: Path
    exporter: str


def export(
    source: Source,
    exporter: str = "auto",
    fmi: int = 2,
    targets: Iterable[str] = (),
    verify: Verify | None = None,
) -> Built:
    """Return the FMU of a source. `verify` may refuse a new one by raising an error."""
    chosen = platforms.resolve(targets)
    if exporter not in EXPORTERS:
        raise InputError(f"unknown exporter '{exporter}'. {suggest(exporter, EXPORTERS)}")
    if fmi not in (2, 3):
        raise InputError(f"unknown FMI version {fmi!r}. Choose 2 or 3.")
    if NATIVE in source.files:
        return Built(cached_fmu(source, BUILTIN, fmi, chosen, verify), BUILTIN)
    is_within_reach = fmi == 2 and chosen == [platforms.host()]
    if exporter == OPENMODELICA:
        if not is_within_reach:
            raise InputError(
                "OpenModelica exports only FMI 2.0, and only for this machine. "
                "Use --exporter auto, or leave out --fmi and --platform."
            )
        try:
            fmu = cached_fmu(source, OPENMODELICA, fmi, chosen, verify)
        except RunError as error:
            raise RunError(f"{error}\n{_TRY_BOTH}") from None
        _failure_record(source).unlink(missing_ok=True)
        return Built(fmu, OPENMODELICA)
    if exporter == "auto" and is_within_reach and location.find_omc():
        return _by_either(source, verify)
    try:
        return Built(cached_fmu(source, BUILTIN, fmi, chosen, verify), BUILTIN)
    except RefusedError as error:
        raise InputError(f"{error} {_beyond_the_builtin(is_within_reach)}") from None


def _beyond_the_builtin(is_within_reach: bool) -> str:
    advice = _TRY_BOTH if location.find_omc() else location.INSTALL_ADVICE
    if is_within_reach:
        return advice
    return f"OpenModelica may build it, but only as FMI 2.0 for this machine. {advice}"


def _failure_record(source: Source) -> Path:
    """A failure of OpenModelica is kept, since finding it again would take seconds in each run."""
    return entry_stem(source, OPENMODELICA, 2, [platforms.host()]).with_suffix(".failed")


def _by_either(source: Source, verify: Verify | None) -> Built:
    here = [platforms.host()]

    def by(exporter: str) -> Built:
        return Built(cached_fmu(source, exporter, 2, here, verify), exporter)

    record = _failure_record(source)
    if record.is_file():
        failure = record.read_text(encoding="utf-8")
    else:
        try:
            built = by(OPENMODELICA)
        except RunError as error:
            failure = str(error)
        else:
            if hidden := Archive(built.path).hidden_switches:
                with contextlib.suppress(InputError, RunError):
                    built = by(BUILTIN)
                    logger.info(
                        "The built-in exporter is used, since OpenModelica makes no events in %s.",
                        hidden[0],
                    )
            return built
    try:
        built = by(BUILTIN)
    except (InputError, RunError) as error:
        kind = InputError if isinstance(error, InputError) else RunError
        raise kind(
            f"neither exporter can build it. Change the model where they say.\n{failure}\n"
            f"And {error}"
        ) from None
    write_bytes(record, failure.encode())
    logger.warning(
        "the built-in exporter is used, because OpenModelica failed. "
        "--exporter openmodelica gives its whole message, which begins:\n%s",
        "\n".join(failure.splitlines()[:2])[:400],
    )
    return built
