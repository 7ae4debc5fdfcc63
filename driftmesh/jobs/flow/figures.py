"""The maps and charts of a flow result."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import pandas as pd

from driftmesh.jobs.flow.results import ResultFrames
from driftmesh.readers.message_text import duration
from driftmesh.report.figures import Arrows, Chart, Layer, Map, Raster, Segments, Series
from driftmesh.report.packing import spread
from fieldserver.flow.world import NO_FRAME
from fieldserver.ground import transform_covariances, transform_vectors
from nodeagent.arrays import Array
from nodeagent.flow.estimate import Status
from nodeagent.flow.tiling import Tiling

_ARROWS_ACROSS = 12
_SCALED_FRAMES = 12
"""The frames that are read to find how hard it rains."""


class FlowFigures:
    def __init__(self, read: ResultFrames, table: pd.DataFrame, tiling: Tiling) -> None:
        self.read, self.table, self.tiling, self.inputs = read, table, tiling, read.inputs
        self.x_edges, self.y_edges = (_edges(axis) for axis in self.inputs.places)
        self.speed_unit = "m/s" if self.inputs.in_metres else "pixels/frame"
        frames = self.inputs.schedule.frames
        self.steps, self._latest = np.flatnonzero(frames != NO_FRAME), np.maximum.accumulate(frames)

    def __call__(self) -> tuple[list[Map], list[Chart]]:
        return self._maps(), self._charts()

    def _by_step(self, of_frame: Callable[[int], Array]) -> Callable[[int], Array]:
        return lambda step: of_frame(int(self._latest[step]))

    def _map(self, title: str, *layers: Layer) -> Map:
        extent = (self.x_edges[0], self.x_edges[-1], self.y_edges[0], self.y_edges[-1])
        unit = "pixel" if self.inputs.in_pixels else "m"
        return Map(title, extent, unit, layers, projection=self.inputs.projection)

    @property
    def _unit(self) -> str:
        return "" if self.inputs.units in (None, "1") else str(self.inputs.units)

    @cached_property
    def _limits(self) -> tuple[float, float]:
        """Shared by the images and their forecasts, in the user's unit."""
        scale = self.inputs.scale
        if not scale.logarithmic:
            return scale.low, scale.low + scale.span
        images = (self.read(index, "image") for index in spread(len(self.steps), _SCALED_FRAMES))
        wet = np.concatenate([image[image > scale.least] for image in images])
        return 0.0, float(np.quantile(wet, 0.995)) if len(wet) else 10 * scale.least

    def _image(self, name: str = "image", unknown: str = "not observed") -> Raster:
        scale = self.inputs.scale
        return Raster(
            self.inputs.name + (f" ({self._unit})" if self._unit else ""),
            self._by_step(lambda index: self.read(index, name)[0]),
            "rain" if scale.floored else "greys",
            self._limits,
            scale="sqrt" if scale.logarithmic else "linear",
            unknown=unknown,
        )

    def _where_ok(self, label: str, of_frame: Callable[[int], Array], top: float) -> Raster:
        def masked(index: int) -> Array:
            return np.where(self.read(index, "status")[0] == Status.OK, of_frame(index), np.nan)

        return Raster(
            label, self._by_step(masked), limits=(0, top) if top > 0 else None, unknown="motion unknown"
        )

    def _maps(self) -> list[Map]:
        read, result = self.read, self.read.result
        top = 3 * self.table["sigma"].median()
        angle = 3 * float(np.median(read(-1, "angular_spread")))
        maps = [
            self._map("Motion", self._image(), self._arrows()),
            *self._forecasts(),
            self._map("Uncertainty", self._where_ok(f"expected error ({self.speed_unit})", read.sigma, top)),
        ]
        if "u_true" in result:
            top = max(top, 3 * float(np.median(np.hypot(*read.error(-1)))))
            error = self._where_ok(
                f"error ({self.speed_unit})", lambda index: np.hypot(*read.error(index)), top
            )
            maps.append(self._map("Error", error))
        angles = self._where_ok("degrees", lambda index: read(index, "angular_spread")[0], min(angle, 90))
        return [*maps, self._map("Angular spread", angles), self._regions()]

    def _forecasts(self) -> list[Map]:
        read, result = self.read, self.read.result
        if "forecast_mean" not in result:
            return []
        lead, threshold = result.attrs["forecast_seconds"], result.attrs["forecast_threshold"]
        chance = self._by_step(lambda index: 100 * read(index, "forecast_chance")[0])
        return [
            self._map(f"Forecast {duration(lead)} ahead", self._image("forecast_mean", "no forecast")),
            self._map(
                f"Chance of passing {threshold:.3g} {self._unit}".strip(),
                Raster("chance (%)", chance, "blues", (0, 100), unknown="no forecast"),
            ),
        ]

    def _arrows(self) -> Arrows:
        stride = max(1, max(self.inputs.shape) // _ARROWS_ACROSS)
        first = min(stride, *self.inputs.shape) // 2
        thinned = np.s_[:, first::stride, first::stride]

        to_map: Array = np.eye(2)
        if (ground := self.inputs.ground) is not None:
            to_map = np.linalg.inv(ground[thinned[1:]]).reshape(-1, 2, 2)

        def columns(*names: str) -> Callable[[int], Array]:
            """A vector, or with five names its covariance: the ground's lengths, in the map's directions."""

            def of_frame(index: int) -> Array:
                status, *fields = self.read(index, "status", *names)[thinned].reshape(len(names) + 1, -1)
                u, v, *covariance = np.where(status == Status.OK, fields, np.nan)
                stretch = np.hypot(u, v) / np.maximum(np.hypot(*transform_vectors(to_map, u, v)), 1e-30)
                turn = to_map * stretch[:, None, None]
                return np.transpose(
                    transform_covariances(turn, *covariance) if covariance else transform_vectors(turn, u, v)
                )

            return self._by_step(of_frame)

        places = np.array(np.meshgrid(*self.inputs.places))[thinned].reshape(2, -1).T
        truth = columns("u_true", "v_true") if "u_true" in self.read.result else None
        covariance = columns("u", "v", "var_u", "cov_uv", "var_v")
        return Arrows("motion", places, columns("u", "v"), self.speed_unit, covariance, truth)

    def _regions(self) -> Map:
        if "region" in self.read.result:
            outlines = self._by_step(lambda index: self._outlines(self.read(index, "region")[0]))
            return self._map("Regions", self._image(), Segments("regions", outlines, style="solid"))
        rows, columns = np.indices(self.inputs.shape)
        tiles = rows // self.tiling.height * self.tiling.across + columns // self.tiling.width
        return self._map(
            "Regions: the tiles", self._image(), Segments("tiles", self._outlines(tiles), style="solid")
        )

    def _outlines(self, labels: Array) -> Array:
        """The ends of each straight stretch of boundary, two by two."""
        upright = _boundaries(labels, self.x_edges, self.y_edges)
        return np.concatenate([upright, _boundaries(labels.T, self.y_edges, self.x_edges)[:, ::-1]])

    def _charts(self) -> list[Chart]:
        table = self.table

        def chart(title: str, unit: str, lines: dict[str, Array | pd.Series]) -> Chart:
            series = [Series(label, np.asarray(values, float)) for label, values in lines.items()]
            return Chart(title, unit, series, steps=self.steps)

        charts = [
            chart("Speed", self.speed_unit, {"median": table["speed"], "expected error": table["sigma"]})
        ]
        shares = {"status ok": 100 * table["ok"]}
        if "u_true" in self.read.result:
            charts.append(chart("End-point error", "pixels/frame", {"mean": table["endpoint"]}))
            shares["truth in the 90% ellipse"] = 100 * table["coverage"]
        if table["forecast"].notna().any():
            lines = {"forecast": table["forecast"], "no change": table["persistence"]}
            charts.append(chart("Mean absolute forecast error", self._unit, {**lines}))
        return [*charts, chart("Pixels", "%", {**shares})]


def _edges(centres: Array) -> Array:
    middles = (centres[1:] + centres[:-1]) / 2
    return np.concatenate([[2 * centres[0] - middles[0]], middles, [2 * centres[-1] - middles[-1]]])


def _boundaries(labels: Array, across: Array, along: Array) -> Array:
    """Where labels change from one column to the next, as runs of rows."""
    changes = np.diff(np.pad((labels[:, 1:] != labels[:, :-1]).T, ((0, 0), (1, 1))), axis=1)
    column, row = np.nonzero(changes)
    return np.column_stack([across[column + 1], along[row]])
