"""How the built-in exporter says no."""

from pbcfmi.base.errors import InputError

REMEDY = "Install OpenModelica and use --exporter openmodelica."


class UnsupportedError(InputError):
    """Modelica that may well be valid, but is beyond the built-in exporter."""

    def __init__(self, what: str, place: str = "") -> None:
        self.what, self.place = what, place
        at = f" ({place})" if place else ""
        super().__init__(f"the built-in exporter cannot handle {what}{at}. {REMEDY}")

    def at(self, place: str) -> "UnsupportedError":
        """With a place, unless it has a nearer one."""
        return UnsupportedError(self.what, self.place or place)
