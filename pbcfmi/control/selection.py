"""Which of a station's signals the keys of a table such as `limit` name."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from pbcfmi.core.errors import UnknownKeyError, suggest
from pbcfmi.core.nested import flatten
from pbcfmi.plants.plant import Station


def select(
    table: Mapping[str, Any], title: str, own: Sequence[str], known: Sequence[str], station: Station
) -> Iterator[tuple[str, int, Any]]:
    """Return each of the station's keys in full, with its place in `own` and its value.

    `known` are the names of all stations.


    A key may leave out the station's name, or an array's index to mean every element.
    """

    def names(key: str, name: str) -> bool:
        local = name.partition(".")[2] if station.name else name
        return key in (name, local, name.partition("[")[0], local.partition("[")[0])

    for key, value in sorted(flatten(table).items(), key=lambda item: len(item[0])):
        if not any(names(key, name) for name in known):
            raise UnknownKeyError(f"{title}.{key}: unknown key. {suggest(key, known)}")
        yield from ((f"{title}.{key}", k, value) for k, n in enumerate(own) if names(key, n))
