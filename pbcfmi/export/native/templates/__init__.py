"""The C of the FMUs for controllers and events."""

from string import Template

from pbcfmi.core import native
from pbcfmi.core.timing import Clock


def template(name: str) -> Template:
    return native.template(__package__, name)


def experiment(clock: Clock) -> tuple[float, float, float]:
    return clock.start, clock.stop, clock.step
