"""Choosing the Modelica libraries that a model names, in the versions that it asks for.

The first folder that has the version wins. Any other version is a substitute, and gets a warning.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

from pbcfmi.core.errors import InputError, logger
from pbcfmi.modelica import syntax
from pbcfmi.modelica.library_paths import (
    SERVICES,
    STANDARD,
    Fit,
    Library,
    Version,
    fit,
    libraries_in,
    modelica_text,
    usual_folders,
)

BUNDLED = "PBC"
_THE_MODEL = "the model"
_COMPANIONS = (SERVICES, "Complex")
_NAMING_A_CLASS = ("extends", "import", "constrainedby")
_BEFORE_A_CLASS = {*syntax.KEYWORDS, "if", "then", "else", "elseif"} - set(syntax.CLASS_KINDS)
_SUBSTITUTES = {
    Fit.UNKNOWN: "It cannot be told whether that fits.",
    Fit.OLDER: "That is older, and may lack or change what is used.",
    Fit.NEEDS_CONVERSION: "That needs a conversion of the model, which pbcfmi does not make.",
    Fit.NEWER: "That is newer, and may behave differently.",
    Fit.NEEDS_NO_CONVERSION: "It says that this needs no change.",
}


Wishes = dict[str, dict[str, str]]
"""For each library, who names it and which version they ask for. The model's wish comes first."""


@dataclass(eq=False)
class _Offer:
    library: Library
    folder: int
    """The place of its folder in the order of the search."""

    @cached_property
    def classes(self) -> list[syntax.Class]:
        return self.library.definitions()

    @cached_property
    def version(self) -> str:
        return self.library.version(self.classes)

    def fit(self, asked: str) -> Fit:
        return fit(self.version, asked, next(iter(self.classes), None))

    def rank(self, asked: str) -> tuple[object, ...]:
        have, want = Version.read(self.version), Version.read(asked)
        has_the_minor_number = bool(asked) and have.numbers[:2] == want.numbers[:2]
        is_regular = self.library.is_named_by_the_rule
        return (
            self.fit(asked),
            -self.folder,
            is_regular,
            have.is_release,
            has_the_minor_number,
            have,
        )


def find_libraries(
    texts: Iterable[str], folders: Sequence[Path]
) -> tuple[tuple[Library, ...], dict[str, str]]:
    """Return those that the texts need, each after those it uses, and a word on each missing."""
    for folder in folders:
        if not folder.exists():
            raise InputError(f"there is no library at {folder}. Check the path.")
    return _Search(
        [definition for text in texts for definition in syntax.classes(text)], folders
    ).result()


class _Search:
    def __init__(self, classes: Sequence[syntax.Class], given: Sequence[Path]) -> None:
        self._given = len(given)
        self._offers: dict[str, list[_Offer]] = {}
        for place, folder in enumerate([*given, *usual_folders()]):
            for library in libraries_in(folder):
                self._offers.setdefault(library.name, []).append(_Offer(library, place))
        top_level = {c.name for c in classes if "." not in c.name}
        if BUNDLED not in top_level:
            for offer in self._offers.get(BUNDLED, [])[:1]:
                if BUNDLED in self._named_by(classes):
                    logger.warning(
                        "the bundled %s is used, and not %s.", BUNDLED, offer.library.place
                    )
        self._present = {BUNDLED, *top_level}
        versions = _versions(classes)
        self._of_the_model = {name: versions.get(name, "") for name in self._named_by(classes)}
        self._models_versions = versions
        self._needs: dict[Path, dict[str, str]] = {}

    def result(self) -> tuple[tuple[Library, ...], dict[str, str]]:
        chosen: dict[str, _Offer] = {}
        # A choice brings in that library's own wishes, which may change other choices.
        for _ in range(2 * len(self._offers) + 2):
            wishes = self._wishes(chosen)
            best = {name: self._best(name, _decisive(asked)) for name, asked in wishes.items()}
            before, chosen = chosen, {name: offer for name, offer in best.items() if offer}
            if chosen == before:
                break
        missing = {}
        for name, asked in wishes.items():
            if name in chosen:
                self._warn_of_substitutes(chosen[name], asked)
            elif _THE_MODEL in asked or name not in _COMPANIONS:  # few models need those
                offered = [offer.version for offer in self._offers.get(name, [])]
                missing[name] = _missing(name, _decisive(asked), offered)
        return tuple(chosen[name].library for name in self._in_order(chosen)), missing

    def _wishes(self, chosen: Mapping[str, _Offer]) -> Wishes:
        wishes: Wishes = {}
        askers = [_THE_MODEL]
        for asker in askers:
            needs = self._of_the_model if asker == _THE_MODEL else self._needed_by(chosen[asker])
            for name in sorted(needs.keys() - self._present):
                # The model may ask for a version of a library that it uses only through another.
                wished = self._models_versions.get(name)
                wishes.setdefault(name, {_THE_MODEL: wished} if wished else {})[asker] = needs[name]
                if name in chosen and name not in askers:
                    askers.append(name)
        return wishes

    def _best(self, name: str, asked: str) -> _Offer | None:
        fitting = [offer for offer in self._offers.get(name, []) if offer.fit(asked)]
        return max(fitting, key=lambda offer: offer.rank(asked), default=None)

    def _needed_by(self, offer: _Offer) -> dict[str, str]:
        library = offer.library
        if library.path not in self._needs:
            versions, classes = _versions(offer.classes[:1]), list(offer.classes)
            # The Standard Library declares what it uses, and reading all of it would take long.
            if library.name not in (STANDARD, SERVICES):
                others = {STANDARD, *self._offers} - {library.name, *versions}
                for file in (f for f in library.files() if f.suffix == ".mo" and f != library.path):
                    text = modelica_text(file.read_bytes())
                    if any(name in text for name in others):
                        classes += syntax.classes(text)
                inner = {file.stem for file in library.files()}
                named = self._named_by(classes) - inner
            else:
                named = set()
            self._needs[library.path] = dict.fromkeys(named - {library.name}, "") | versions
        return self._needs[library.path]

    def _named_by(self, classes: Sequence[syntax.Class]) -> set[str]:
        known = {STANDARD, *_versions(classes), *self._offers}
        defined = {c.name.rpartition(".")[2] for c in classes}
        return {name for c in classes for name in _first_names(c)} & known - defined

    def _warn_of_substitutes(self, taken: _Offer, wishes: Mapping[str, str]) -> None:
        name, place = taken.library.name, taken.library.place
        for asker, asked in wishes.items():
            is_a_companion = name in _COMPANIONS and asker == STANDARD
            if taken.fit(asked) != Fit.EXACT and not is_a_companion:
                logger.warning(
                    "%s asks for %s %s, but gets %s from %s. %s",
                    *(asker, name, asked, taken.version or "one with no version", place),
                    _SUBSTITUTES.get(taken.fit(asked), "That is another major version."),
                )
        passed_over = self._offers[name][0]
        if passed_over.folder < self._given <= taken.folder and name not in _COMPANIONS:
            logger.warning(
                "%s is taken from %s, since the one given, %s, is not of the version %s.",
                *(name, place, passed_over.library.place, _decisive(wishes)),
            )

    def _in_order(self, chosen: Mapping[str, _Offer]) -> list[str]:
        graph = {name: sorted(self._needed_by(o).keys() & chosen) for name, o in chosen.items()}
        try:
            return list(TopologicalSorter(graph).static_order())
        except CycleError:  # as the Standard Library and its companions name each other
            return list(chosen)[::-1]


def _decisive(wishes: Mapping[str, str]) -> str:
    """Return the model's own wish, or else the highest version that a library asks for."""
    return wishes.get(_THE_MODEL) or max(
        filter(None, wishes.values()), key=Version.read, default=""
    )


def _first_names(definition: syntax.Class) -> Iterator[str]:
    """Yield the first part of each name in a class that may be that of another class."""
    code = definition.code()
    index = {token: k for k, token in enumerate(code)}
    for name in syntax.names(code):
        k = index[name[0]]
        before, after = code[k - 1], code[min(k + 1, len(code) - 1)]
        is_first = k == 2  # after `model Name`
        is_declared = before.is_name and before.text not in _BEFORE_A_CLASS and not is_first
        is_a_type = after.is_name or after.text in ("(", "[") or before.text in _NAMING_A_CLASS
        if name[1:] or (is_a_type and not is_declared) or (definition.is_short and k == 3):
            yield name[name[0].text == "."].text if name[1:] else name[0].text


def _versions(classes: Sequence[syntax.Class]) -> dict[str, str]:
    """Read annotations such as `uses(Modelica(version = "3.2"))`. An outer class's comes first."""
    outer_last = sorted(classes, key=lambda definition: -definition.name.count("."))
    entries = (entry for definition in outer_last for entry in definition.annotation("uses"))
    return {e[0].text: next((t.text[1:-1] for t in e if t.text[0] == '"'), "") for e in entries}


def _missing(name: str, asked: str, offered: Sequence[str]) -> str:
    version = "3.2.3" if name == STANDARD and asked.startswith("3") else asked
    where = "Get it from its authors"
    if name == STANDARD:
        where = f"Download release {version or '4.0.0'} from https://github.com/modelica/"
        where += "ModelicaStandardLibrary/releases"
    instead = f" (found instead: {', '.join(sorted(set(offered)))})" if offered else ""
    return (
        f"the library {f'{name} {asked}'.strip()} is missing{instead}. {where}, or install it in "
        "OpenModelica. Then give its folder as --library or plant.libraries, or put it on "
        "MODELICAPATH."
    )
