"""Nested tables as dotted keys."""

from collections.abc import Mapping
from typing import Any


def flatten(table: Any, prefix: str = "") -> dict[str, Any]:
    """{"north": {"R_T": [1, 2]}} gives {"north.R_T[1]": 1, "north.R_T[2]": 2}."""
    if isinstance(table, Mapping):
        parts = [(f"{prefix}.{key}" if prefix else key, value) for key, value in table.items()]
    elif isinstance(table, list) and table:
        head = f"{prefix[:-1]}," if prefix.endswith("]") else f"{prefix}["  # a matrix has A[1,2]
        parts = [(f"{head}{k}]", value) for k, value in enumerate(table, 1)]
    else:
        return {prefix: table}
    # Plain keys last, so that "L_T[2]" overrides an element of the list L_T.
    parts.sort(key=lambda part: not isinstance(part[1], Mapping | list))
    return {name: leaf for key, value in parts for name, leaf in flatten(value, key).items()}
