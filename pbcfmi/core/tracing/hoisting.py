"""Finding the work that can be done once, ahead of all steps."""

from collections.abc import Collection, Sequence
from typing import Any

from pbcfmi.core.tracing.graph import Node, ancestry


def worth_preparing(
    results: Sequence[Any], settings: Collection[int], constants: Collection[int] = ()
) -> list[Node]:
    """Return the nodes that follow from the settings alone, and that the rest of a step reads.

    Both `settings` and `constants` are the serials of symbols. What follows from the constants
    alone is left to the C compiler.
    """
    fixed, constant, read = {*settings, *constants}, set(constants), list(results)
    for x in ancestry(results):
        operands = [a for a in x.operands if isinstance(a, Node)]
        serials = {a.serial for a in operands}
        if operands and serials <= fixed and x.operation != "lookup":
            fixed.add(x.serial)
            if serials <= constant:
                constant.add(x.serial)
        else:
            read += operands
    derived = fixed - constant - set(settings)
    found = {x.serial: x for x in read if isinstance(x, Node) and x.serial in derived}
    return [found[serial] for serial in sorted(found)]
