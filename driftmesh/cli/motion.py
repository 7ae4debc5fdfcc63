"""`driftmesh motion`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from driftmesh.cli.launch import launching
from driftmesh.cli.reading import reading

if TYPE_CHECKING:
    from driftmesh.scenario.draft import Draft


@launching("local")
@reading("readings")
def motion(
    readings: Annotated[list[Path], Argument(help="Tables or NetCDF of readings, or a folder of them.")],
    stations: Annotated[Path | None, Option(metavar="FILE", help="A table of id,x,y or id,lat,lon.")] = None,
    reach: Annotated[
        float | None,
        Option("--range", metavar="METRES", help="Radio range. [default: one that connects all]"),
    ] = None,
    method: Annotated[
        str | None, Option(metavar="bank|gradient", help="The estimator. [default: bank]")
    ] = None,
    forecast: Annotated[
        float | None, Option(metavar="SECONDS", help="Also forecast each node's reading this far ahead.")
    ] = None,
    *,
    read_options: dict[str, Any],
) -> "Draft":
    """Estimate how rain or cloud moves from your sensors' readings."""
    from driftmesh.jobs.motion.api import motion_draft

    return motion_draft(readings, stations, reach, method, forecast, **read_options)
