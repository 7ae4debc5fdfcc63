"""What a live view shows of a map job: what each vehicle is doing, and one level of each node's map."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from cluster.control.view import Legend
from driftmesh.jobs.map.results import OutputGrid
from driftmesh.report.figures import Map, Raster
from nodeagent.arrays import Array, Floats, Table

_SIDE = 40
_MOST_LEVELS = 11


class LevelView:
    """The level is the one at which the field is expected to vary most, or the middle one of several."""

    def __init__(self, output_grid: OutputGrid, nodes: int) -> None:
        grid = (_SIDE, _SIDE, min(output_grid.mission.grid[2], _MOST_LEVELS))
        self._grid, self._nodes = replace(output_grid, mission=replace(output_grid.mission, grid=grid)), nodes
        self._spread = self._grid.spread()
        x, y, depths = self._grid.axes
        spread = output_grid.mission.climate.spread_at(depths)
        most_varied = np.flatnonzero(spread == spread.max())
        self._level = int(most_varied[len(most_varied) // 2])
        half_x, half_y = (x[1] - x[0]) / 2, (y[1] - y[0]) / 2
        self._extent = (x[0] - half_x, x[-1] + half_x, y[0] - half_y, y[-1] + half_y)
        units = (output_grid.inputs.units or "").replace("degC", "°C")
        self._where = f"at {depths[self._level]:.3g} m" + (f" ({units})" if units else "")
        self.legend = Legend(value=f"Mean {self._where}")

    def _levels(self, weights: Array) -> Floats:
        return self._grid.values(weights, self._spread)[:, self._level]

    def node_states(self, tables: Mapping[str, Table]) -> Table:
        status = np.full(self._nodes, "relay", "U16")
        status[: len(self._grid.inputs.vehicles)] = "under_way"
        states: Table = {"node": np.arange(self._nodes), "status": status}
        if rows := tables.get("surfacing"):
            status[rows["node"]] = np.where(rows["relay"] >= 0, "in_contact", "surfaced")
            states["place"] = np.full((self._nodes, 2), np.nan)
            states["place"][rows["node"]] = rows["place"]
        at_sea = np.isfinite(self._spread[self._level])
        if (rows := tables.get("weights")) and at_sea.any():
            states["value"] = np.full(self._nodes, np.nan)
            states["value"][rows["node"]] = self._levels(rows["weights"])[:, at_sea].mean(axis=1)
        return states

    def node_map(self, tables: Mapping[str, Table]) -> Map | None:
        if not (rows := tables.get("weights")):
            return None
        raster = Raster(f"estimate {self._where}", self._levels(rows["weights"])[0], extent=self._extent)
        return Map("The map", self._extent, "m", [raster])
