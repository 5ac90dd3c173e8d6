"""The built-in exporter: rumoca flattens, SymPy solves, Zig compiles."""

from pbcfmi.core.errors import InputError


class RefusedError(InputError):
    """The built-in exporter cannot build a model that OpenModelica may."""


class UnsupportedError(RefusedError):
    """The reason is a construct that can be named."""

    def __init__(self, what: str, place: str = "") -> None:
        self.what, self.place = what, place
        at = f" ({place})" if place else ""
        super().__init__(f"the built-in exporter cannot handle {what}{at}.")

    def at(self, place: str) -> "UnsupportedError":
        """Return it with a place, unless it has a nearer one."""
        return UnsupportedError(self.what, self.place or place)
