"""The ways in which work stops, and helpers for wording them."""

import difflib
import importlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import Any


class InputError(ValueError):
    """What was asked for is wrong. The command line exits with 2."""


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
        kind = UnknownKeyError if isinstance(error, UnknownKeyError) else InputError
        raise kind(f"{subject}{joint}{error}") from error.__cause__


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
    """Whether it differs from a known name only in letter case and underscores."""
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
