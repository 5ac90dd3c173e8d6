"""The Modelica sources of the bundled plants, whose FMUs are checked as they are built."""

from collections.abc import Iterable
from pathlib import Path

from pbcfmi import plants
from pbcfmi.compiler import choice
from pbcfmi.compiler.source import Source, library_source


def bundled_source(name: str) -> Source:
    return library_source(name, f"PBC.Plants.{plants.twin(name)}")


def export_source(
    source: Source, exporter: str, fmi: int = 2, targets: Iterable[str] = ()
) -> choice.Built:
    """Build any source. A bundled plant is also checked against its Python model."""

    def verify(fmu: Path) -> None:
        from pbcfmi.compiler.open_loop import check_open_loop  # the master is slow to import

        check_open_loop(fmu, plants.BUNDLED[source.name]())

    is_bundled = source.name in plants.BUNDLED and source == bundled_source(source.name)
    return choice.export(source, exporter, fmi, targets, verify if is_bundled else None)
