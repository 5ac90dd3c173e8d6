"""Nested dataclasses, whose floats and arrays can be swapped for symbols or for other numbers.

All else in such a tree is its structure: flags, counts, names and classes. Code is compiled for a
structure, and then serves for any numbers.
"""

import dataclasses
from collections.abc import Callable, Hashable, Iterator
from functools import cache, cached_property
from typing import Annotated, Any, Generic, NamedTuple, TypeVar

import numpy as np

from pbcfmi.codegen.graph import Node
from pbcfmi.codegen.symbols import gathered
from pbcfmi.core.arrays import Array

Tree = TypeVar("Tree")

SETTING, SPARSE, GUESS, FLAG, COUNT = "setting", "sparse", "guess", "flag", "count"
# These mark the fields of a dataclass.
Setting = Annotated[Tree, SETTING]
"""Firmware may change it between two steps."""
Sparse = Annotated[Tree, SPARSE]
"""Its entries of 0 and ±1 are folded into the code, unless they change in the run."""
Guess = Annotated[Tree, GUESS]
"""This part of a state only aids the computation, and is no part of the dynamics."""
Flag = Annotated[Any, FLAG]
"""It is true or false. In a vector of numbers, that is 1 or 0."""
Count = Annotated[Tree, COUNT]
"""It is a whole number, which Python keeps as a float."""


class Code:
    """An object of a user's class, as part of a structure. Those of one `origin` act alike."""

    def __init__(self, value: Any, origin: Hashable) -> None:
        self.value, self.origin = value, origin

    def __hash__(self) -> int:
        return hash(self.origin)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Code) and other.origin == self.origin


class Leaf(NamedTuple):
    path: tuple[str, ...]
    value: Any
    role: str

    @property
    def name(self) -> str:
        return self.path[-1]


def leaves(tree: Any) -> list[Leaf]:
    return [leaf for leaf in _walk(tree, (), "") if _is_numeric(leaf.value)]


def flat(tree: Any) -> Array:
    """Return all of its numbers as one vector."""
    return np.concatenate([np.empty(0), *(np.ravel(leaf.value) for leaf in leaves(tree))])


def mapped(tree: Tree, function: Callable[[Leaf], Any]) -> Tree:
    """Return a copy in which each float and array is replaced."""
    return _mapped(tree, function, (), "")


def filled(tree: Tree, entries: Array) -> Tree:
    """Undo `flat`: return a tree like this one, with other numbers or with symbols."""
    taken = 0

    def take(leaf: Leaf) -> Any:
        nonlocal taken
        first, taken = taken, taken + np.size(leaf.value)
        value = gathered(entries[first:taken].reshape(np.shape(leaf.value)))
        return np.not_equal(value, 0) if leaf.role == FLAG else value

    return mapped(tree, take)


class Template(Generic[Tree]):
    """A tree, and which of its numbers are left variable in compiled code.

    Two templates are equal if the same code serves both. `changing` are places in `flat(tree)`.
    """

    def __init__(self, tree: Tree, changing: Any = ()) -> None:
        self.tree = tree
        numeric = leaves(tree)
        self._numbers = flat(tree)
        is_sparse = np.array([x.role == SPARSE for x in numeric], dtype=bool)
        is_sparse = is_sparse.repeat([np.size(x.value) for x in numeric])
        is_folded = is_sparse & ((self._numbers == 0) | (np.abs(self._numbers) == 1))
        is_folded[list(changing)] = False
        self.places = np.flatnonzero(~is_folded)
        self.values = self._numbers[self.places]
        self.changing = np.searchsorted(self.places, np.asarray(changing, dtype=int))
        """The places among `values` of those that change."""
        self._pattern = np.where(is_folded, self._numbers, 2).astype(np.int8).tobytes()

    def with_values(self, values: Array) -> Tree:
        entries = self._numbers.astype(np.asarray(values).dtype)
        entries[self.places] = values
        return filled(self.tree, entries)

    @cached_property
    def _key(self) -> Hashable:
        every = _walk(self.tree, (), "")
        shapes = (np.shape(x) if _is_numeric(x) else x for _, x, _ in every)
        return self._pattern, *shapes

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Template) and other._key == self._key


def _is_numeric(value: Any) -> bool:
    return isinstance(value, float | np.bool_ | np.ndarray | Node)


@cache
def _roles(kind: type) -> dict[str, str] | None:
    if not dataclasses.is_dataclass(kind):
        return None
    return {
        field.name: getattr(field.type, "__metadata__", [""])[0]
        for field in dataclasses.fields(kind)
    }


def _walk(tree: Any, path: tuple[str, ...], role: str) -> Iterator[Leaf]:
    """Yield the numbers and all parts of the structure."""
    if (roles := _roles(type(tree))) is not None:  # type: ignore[arg-type]
        yield Leaf(path, type(tree), role)
        for name, marked in roles.items():
            yield from _walk(getattr(tree, name), (*path, name), marked or role)
    elif isinstance(tree, dict):
        yield Leaf(path, tuple(tree), role)
        for name, value in tree.items():
            yield from _walk(value, (*path, name), role)
    else:
        yield Leaf(path, tree, role)


def _mapped(tree: Any, function: Callable[[Leaf], Any], path: tuple[str, ...], role: str) -> Any:
    if (roles := _roles(type(tree))) is not None:  # type: ignore[arg-type]
        copy = object.__new__(type(tree))  # its constructor may insist on floats
        for name, marked in roles.items():
            part = _mapped(getattr(tree, name), function, (*path, name), marked or role)
            object.__setattr__(copy, name, part)
        return copy
    if isinstance(tree, dict):
        return {name: _mapped(x, function, (*path, name), role) for name, x in tree.items()}
    return function(Leaf(path, tree, role)) if _is_numeric(tree) else tree
