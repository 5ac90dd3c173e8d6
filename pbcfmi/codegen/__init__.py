"""Running NumPy code on symbols, which record what is done to them.

Plants and controllers are written once, as NumPy code. On floats, that code computes. On symbols,
it leaves a graph of scalar operations, in which zeros are folded away and common terms are shared.
Jacobians and C are both made from that graph.

Traced code cannot branch on a value. It uses `np.where`, and the loops of `loops.py`.
"""

from pbcfmi.codegen.economies import all_finite
from pbcfmi.codegen.function import Function
from pbcfmi.codegen.loops import fold, iterate, root
from pbcfmi.codegen.symbols import symbols

__all__ = ["Function", "all_finite", "fold", "iterate", "root", "symbols"]
