"""How closely an FMU is integrated."""

from typing import NamedTuple

from pbcfmi.cosim.archive import Archive

FOR_CO_SIMULATION = 1e-8
"""What an FMU with its own solver is asked for."""

_IN_SINGLE_PRECISION = 1e-6


class Tolerances(NamedTuple):
    """The errors that Model Exchange allows, relative to a state's size plus its nominal value."""

    explicit: float = 1e-9
    stiff: float = 1e-11
    """BDF needs the tighter one to give about the same error over a run."""

    @classmethod
    def of(cls, archive: Archive, given: float | None) -> "Tolerances":
        rates = (entry.variable for entry in archive.description.derivatives)
        if given is None and any(rate.type == "Float32" for rate in rates):
            given = _IN_SINGLE_PRECISION
        return cls() if given is None else cls(given, given)
