"""Parameters that shape a model, such as a number of phases: another value needs another build."""

from collections import Counter
from collections.abc import Collection, Mapping
from typing import Any

from pbcfmi.core.errors import InputError, about
from pbcfmi.core.units import to_si
from pbcfmi.cosim.archive import Archive
from pbcfmi.cosim.variables import Variable


def structural_values(
    archive: Archive, stated: Mapping[str, Any], done: Collection[str], shaping: Collection[str]
) -> dict[str, Any]:
    """Those of the stated values that must go into the source, as Modelica has them."""
    variables, found = archive.variables, {}
    needed = (name for name in stated if name in shaping or archive.needs_rebuild(name))
    arrays = {_array(name) for name in needed if name not in done}
    if not arrays:
        return {}
    # An array of another length must come along with the number that sizes it.
    lengths = Counter(map(_array, variables))
    for array, count in Counter(map(_array, stated)).items():
        elements = [f"{array}[{k}]" for k in range(1, count + 1)]
        first = variables.get(elements[0])
        if (
            first
            and first.causality == "parameter"
            and count != lengths[array]
            and set(elements) <= set(stated)
        ):
            arrays.add(array)
    settable = {name: v.start_number for name, v in variables.items() if v.settable and v.is_number}
    kept = {n: x for n, x in (settable | archive.built_in).items() if _array(n) in arrays}
    for name, value in (kept | {n: x for n, x in stated.items() if _array(n) in arrays}).items():
        with about(f"plant.{name}"):
            found[name] = in_modelica(variables.get(name) or variables[f"{_array(name)}[1]"], value)
    return found


def _array(name: str) -> str:
    return name.rpartition("[")[0] if name.endswith("]") else name


def in_modelica(variable: Variable, given: Any) -> Any:
    value = to_si(given, variable.unit) if variable.is_real else variable.fitted(given)
    if variable.is_number and not variable.low <= value <= variable.high:
        raise InputError(
            f"{value:g} is outside the bounds that the model gives it. "
            f"Choose a value from {variable.low:g} to {variable.high:g}."
        )
    for item in (item for item, number in variable.items.items() if number == value):
        return f"{variable.declared_type}.{item}"
    return bool(value) if variable.type == "Boolean" else value
