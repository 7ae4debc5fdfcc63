"""`driftmesh motion`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from cluster.commands.launch import launching

if TYPE_CHECKING:
    from cluster.loading import Draft


@launching("local")
def motion(
    readings: Annotated[list[Path], Argument(help="A table of `time` and a column for each station.")],
    stations: Annotated[Path | None, Option(metavar="FILE", help="A table of id,x,y or id,lat,lon.")] = None,
    reach: Annotated[
        float | None,
        Option("--range", metavar="METRES", help="Radio range. [default: one that connects all]"),
    ] = None,
    method: Annotated[str | None, Option(metavar="gradient", help="The estimator.")] = None,
    forecast: Annotated[
        float | None, Option(metavar="SECONDS", help="Also forecast each node's reading this far ahead.")
    ] = None,
    timezone: Annotated[
        str | None, Option(metavar="ZONE", help="The zone of times that name none. [default: UTC]")
    ] = None,
    variable: Annotated[
        str | None, Option(metavar="NAME", help="The values to use, if there are several.")
    ] = None,
) -> "Draft":
    """Estimate how rain or cloud moves from your sensors' readings."""
    from cluster.jobs.motion.entry import motion_draft

    return motion_draft(readings, stations, reach, method, forecast, timezone=timezone, variable=variable)
