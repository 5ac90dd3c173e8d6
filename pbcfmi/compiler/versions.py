"""The versions of Modelica libraries, ordered and matched as the language's specification says."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum

from pbcfmi.compiler import syntax


class Fit(IntEnum):
    """How well a library serves a model that asks for some version of it. Higher is better."""

    NONE = 0
    UNKNOWN = 1
    OLDER = 2
    NEEDS_CONVERSION = 3
    NEWER = 4
    NEEDS_NO_CONVERSION = 5
    EXACT = 6


@dataclass(frozen=True, order=True)
class Version:
    """A release follows its pre-releases: 2.1 Beta 1 < 2.1 Beta 2 < 2.1 < 2.1.1."""

    numbers: tuple[int, ...]
    is_release: bool
    label: str

    @classmethod
    def read(cls, text: str) -> "Version":
        # What follows a plus sign names a build of the same version.
        found = re.fullmatch(r"(\d+(?:\.\d+)*)?[ -]*([^+]*)(\+.*)?", text.strip(), re.S)
        assert found
        numbers = [int(part) for part in found[1].split(".")] if found[1] else []
        numbers += [0] * (4 - len(numbers)) if numbers else []
        return cls(tuple(numbers), not found[2], found[2])


def fit(offered: str, asked: str, top: syntax.Class | None) -> Fit:
    """Judge a library of the version `offered`, whose top-level class is `top`."""
    have, want = Version.read(offered), Version.read(asked)
    if not asked or have == want:
        return Fit.EXACT
    conversions = top.annotation("conversion") if top else []
    if want in _versions_under("noneFromVersion", conversions):
        return Fit.NEEDS_NO_CONVERSION
    if not (have.numbers and want.numbers):
        return Fit.UNKNOWN
    # Within one major version, a library keeps its names.
    if have.numbers[0] != want.numbers[0]:
        return Fit.NONE
    if have < want:
        return Fit.OLDER
    return Fit.NEEDS_CONVERSION if want in _versions_under("from", conversions) else Fit.NEWER


def _versions_under(keyword: str, conversions: Sequence[Sequence[syntax.Token]]) -> list[Version]:
    found = []
    for entry in (entry for entry in conversions if entry[0].text == keyword):
        for argument in syntax.arguments(entry, 1) if keyword == "from" else [entry]:
            if argument[0].text in ("version", "noneFromVersion"):
                found += [Version.read(t.text[1:-1]) for t in argument if t.text[0] == '"']
    return found
