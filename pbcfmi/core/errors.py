"""The ways in which work stops, and helpers for wording them."""

import difflib
import importlib
import logging
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import Any

logger = logging.getLogger("pbcfmi")
_MOST_MISTAKES = 20


class InputError(ValueError):
    """What was asked for is wrong. The command line exits with 2.

    Where a scenario has several mistakes, the message has a line for each.
    """

    def __str__(self) -> str:
        return "\n".join(map(str, self.args))


class UnknownKeyError(InputError):
    """A scenario has a key that it cannot have, whatever the value."""


class RunError(RuntimeError):
    """The work failed. The command line exits with 1.

    `partial` holds what a stopped simulation had logged, and is None for other failures.
    """

    partial: Any = None


class CollapseError(RunError):
    """A voltage of the plant has collapsed, and its equations have no solution from there on."""


class Interrupted(KeyboardInterrupt):
    """Ctrl-C during a simulation. `partial` holds what it had logged."""

    partial: Any = None


@contextmanager
def about(subject: str, joint: str = ": ") -> Iterator[None]:
    """Put the file or the key that bad input is about in front of its message."""
    try:
        yield
    except InputError as error:
        kind = InputError if vars(error) else type(error)  # its attributes would be lost
        raise kind(*(f"{subject}{joint}{mistake}" for mistake in error.args)) from error.__cause__


@contextmanager
def as_interrupted() -> Iterator[None]:
    """Turn any Ctrl-C into the kind that can carry a partial result."""
    try:
        yield
    except KeyboardInterrupt as error:
        raise error if isinstance(error, Interrupted) else Interrupted("interrupted.") from None


@contextmanager
def quietly() -> Iterator[None]:
    """Keep the notes and warnings of a trial from the user."""
    was_disabled, logger.disabled = logger.disabled, True
    try:
        yield
    finally:
        logger.disabled = was_disabled


@contextmanager
def recording_warnings() -> Iterator[list[str]]:
    """Collect the package's warnings, also where the caller has chosen not to see them."""
    warnings: list[str] = []
    level, shown = logger.level, logger.getEffectiveLevel()

    def record(entry: logging.LogRecord) -> bool:
        if entry.levelno >= logging.WARNING and entry.getMessage() not in warnings:
            warnings.append(entry.getMessage())
        return entry.levelno >= shown

    logger.addFilter(record)
    logger.setLevel(min(shown, logging.WARNING))
    try:
        yield warnings
    finally:
        logger.setLevel(level)
        logger.removeFilter(record)


class Mistakes:
    """`with mistakes:` notes bad input and goes on after the block, so one error can name all."""

    def __init__(self) -> None:
        self.errors: list[InputError] = []

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> bool:
        if isinstance(error, InputError):
            self.errors.append(error)
        return isinstance(error, InputError)

    def report(self) -> None:
        """Raise them as one error, if there are any."""
        if not self.errors:
            return
        lines = list(dict.fromkeys(line for error in self.errors for line in error.args))
        # A misspelt key also leaves one missing, and the misspelling is the cause.
        meant = re.findall(r"unknown key. Did you mean '(\w+)'", "\n".join(lines))
        lines = [line for line in lines if not any(f"{key}: is missing" in line for key in meant)]
        if len(lines) > _MOST_MISTAKES:
            lines[_MOST_MISTAKES:] = ["there are more mistakes. Correct these, to see them."]
        has_an_unknown_key = any(isinstance(error, UnknownKeyError) for error in self.errors)
        kind = UnknownKeyError if has_an_unknown_key else InputError
        raise kind(*lines) from self.errors[0].__cause__


def suggest(name: str, known: Iterable[str]) -> str:
    """The remedy for an unknown name: its nearest match, or else the choices."""
    choices = list(known)
    folded = {_fold(choice): choice for choice in choices}
    if close := difflib.get_close_matches(_fold(name), folded, n=1, cutoff=0.5):
        return f"Did you mean '{folded[close[0]]}'?"
    if not choices:
        return "Remove it."
    return f"Choose from: {', '.join(choices[:20])}{', …' if len(choices) > 20 else ''}."


def is_misspelt(name: str, known: Iterable[str]) -> bool:
    """Return whether it differs from a known name only in letter case and underscores."""
    return _fold(name) in map(_fold, known)


def _fold(name: str) -> str:
    return name.casefold().replace("_", "")


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs {module}, which is not installed. "
            f'In the pbcfmi checkout, run: pip install ".[{extra}]"'
        ) from error
