"""`python -m pbcfmi.core.ahead module:function …` compiles those into Numba's cache."""

import pkgutil
import sys

if __name__ == "__main__":
    for name in sys.argv[1:]:
        found = pkgutil.resolve_name(name)
        getattr(found, "load", found)()
