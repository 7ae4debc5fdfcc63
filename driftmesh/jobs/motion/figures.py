"""The maps and charts of a motion result."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from cluster.network import Network
from driftmesh.jobs.motion.scores import Scorer
from driftmesh.report.charts import MAX_CHART_POINTS
from driftmesh.report.figures import (
    Arrows,
    Chart,
    Details,
    Extent,
    Layer,
    Map,
    Points,
    Raster,
    Segments,
    Series,
    Varying,
)
from driftmesh.report.packing import sample, shown_steps, spread
from fieldserver.projection import Projection
from nodeagent.arrays import Array

if TYPE_CHECKING:
    import xarray as xr

Links: TypeAlias = Callable[[int], Array]
Backdrop: TypeAlias = Callable[[int, Array, Array], Array]

BACKDROP_PIXELS = 100 * 100
MAX_CHART_NODES = 2000


def motion_figures(
    result: "xr.Dataset", links: Links, backdrop: Backdrop | None
) -> tuple[list[Map], list[Chart]]:
    """`links(step)` gives (k, 2) node indices; `backdrop(step, x, y)` the field (y, x), if it is known."""
    return [_map(result, links, backdrop)], _charts(result)


def _per_node(result: "xr.Dataset", *names: str) -> Varying:
    """The variables side by side, read a step at a time since a large result stays on disk."""

    def at(step: int) -> Array:
        columns = [result[name].variable.isel(time=step, missing_dims="ignore").values for name in names]
        return columns[0] if len(columns) == 1 else np.column_stack(columns)

    return at if "time" in result[names[0]].dims else at(0)


def _extent(result: "xr.Dataset") -> Extent:
    """The area the nodes cover, with a margin for their arrows, and never a thin strip."""
    shown = result[["x", "y"]].isel(time=shown_steps(result.sizes["time"]), missing_dims="ignore")
    low = np.nan_to_num([float(shown[name].min()) for name in "xy"])
    high = np.nan_to_num([float(shown[name].max()) for name in "xy"])
    longest = (high - low).max() or 1.0
    half = np.maximum(high - low, longest / 3) / 2 + longest / 8
    (left, bottom), (right, top) = (low + high) / 2 - half, (low + high) / 2 + half
    return left, right, bottom, top


def field_style(result: "xr.Dataset") -> dict[str, Any]:
    """The label, colours and scale that all layers showing the field share."""
    units, shown = result["reading"].attrs.get("units", "1"), shown_steps(result.sizes["time"])
    readings = np.array([result["reading"].variable[step].values[:MAX_CHART_NODES] for step in shown])
    rain = np.mean(readings == 0) > 0.02 and np.mean(readings < 0) < 0.01
    label = "reading" if units in ("", "1") else f"reading ({units})"
    return {"label": label, "colours": "rain" if rain else "blues", "scale": "sqrt" if rain else "linear"}


def readings_chart(result: "xr.Dataset", node: int) -> Chart:
    readings = Series("reading", result["reading"].variable[:, node].values)
    return Chart(
        str(result["node"].values[node]), result["reading"].attrs.get("units", "reading"), [readings]
    )


def _field(backdrop: Backdrop, extent: Extent, style: dict[str, Any]) -> Raster:
    left, right, bottom, top = extent
    pixel = np.sqrt((right - left) * (top - bottom) / BACKDROP_PIXELS)

    def centres(low: float, high: float) -> Array:
        count = int((high - low) / pixel)
        return low + (np.arange(count) + 0.5) * (high - low) / count

    x, y = centres(left, right), centres(bottom, top)
    return Raster(frames=lambda step: backdrop(step, x, y), **style)


def _map(result: "xr.Dataset", links: Links, backdrop: Backdrop | None) -> Map:
    extent = _extent(result)
    positions = _per_node(result, "x", "y")
    style = field_style(result)
    layers: list[Layer] = [
        Segments("links", positions, pairs=links, radio=True),
        Arrows(
            "estimated motion",
            positions,
            _per_node(result, "u", "v"),
            "m/s",
            covariance=_per_node(result, "var_u", "cov_uv", "var_v"),
            truth=_per_node(result, "u_true", "v_true") if "u_true" in result else None,
        ),
        Points(
            "nodes",
            positions,
            names=result["node"].values,
            status=_per_node(result, "status"),
            values=_per_node(result, "reading"),
            value_label=style["label"],
            colours=style["colours"],
            scale=style["scale"],
            # A station's column is slow to read from a large result on disk.
            details=Details(partial(readings_chart, result))
            if result.sizes["node"] <= MAX_CHART_NODES
            else None,
        ),
    ]
    if backdrop is not None:
        layers.insert(0, _field(backdrop, extent, style))
    projection = Projection(result.attrs["crs"]) if "crs" in result.attrs else None
    return Map("Motion at each node", extent, "m", layers, projection=projection)


def _quantiles(values: Array) -> Array:
    """The 10th, 50th and 90th percentile of each row's known values; NaN where there are none."""
    levels = np.full((3, len(values)), np.nan)
    known = np.isfinite(values).any(axis=1)
    if known.any():
        levels[:, known] = np.nanquantile(values[known], [0.1, 0.5, 0.9], axis=1)
    return levels


def _turn(degrees: Array) -> Array:
    return np.asarray((degrees + 180) % 360 - 180)


def _bearing_quantiles(bearings: Array) -> Array:
    """Ranks bearings about their circular mean, so that 359 and 1 are neighbours."""
    centre = np.angle(np.nansum(np.exp(1j * np.radians(bearings)), axis=1), deg=True)
    return np.asarray((centre + _quantiles(_turn(bearings - centre[:, None]))) % 360)


def _with_band(levels: Array) -> Series:
    low, median, high = levels
    return Series("median and middle 80% of answering nodes", median, band=(low, high))


def _charts(result: "xr.Dataset") -> list[Chart]:
    step_count, node_count = result.sizes["time"], result.sizes["node"]
    steps, nodes = spread(step_count, MAX_CHART_POINTS), sample(node_count, MAX_CHART_NODES)
    thinned = f" From {len(steps):,} of {step_count:,} steps." if len(steps) < step_count else ""
    thinned += f" From {len(nodes):,} of {node_count:,} nodes." if len(nodes) < node_count else ""

    def read(name: str) -> Array:
        variable = result[name].variable
        if len(nodes) < node_count:
            # Whole rows are far quicker to read from a file than scattered cells.
            return np.stack([variable.isel(time=step).values[nodes] for step in steps])
        return variable.isel(time=steps).transpose("time", "node").values

    def chart(title: str, y_label: str, series: list[Series], period: float | None = None) -> Chart:
        return Chart(title, y_label, series, steps=steps, period=period, caption=thinned.strip())

    ok = read("status") == "ok"
    speed, bearing = (np.where(ok, read(name), np.nan) for name in ("speed", "bearing"))
    speeds, bearings = [_with_band(_quantiles(speed))], [_with_band(_bearing_quantiles(bearing))]
    errors = []
    if "u_true" in result:
        u, v = read("u_true"), read("v_true")
        true_speed = np.hypot(u, v)
        true_bearing = np.where(true_speed > 0, np.degrees(np.arctan2(u, v)), np.nan)
        speeds.append(Series("truth", _quantiles(true_speed)[1], dashed=True))
        bearings.append(Series("truth", _bearing_quantiles(true_bearing)[1], dashed=True))
        errors = [
            chart("Angular error", "degrees", [_with_band(_quantiles(abs(_turn(bearing - true_bearing))))]),
            chart("Speed error", "m/s, estimate minus truth", [_with_band(_quantiles(speed - true_speed))]),
        ]
    answering = Series("status ok", 100 * ok.mean(axis=1))
    field = Series(
        "median and middle 80% of stations",
        (levels := _quantiles(read("reading")))[1],
        (levels[0], levels[2]),
    )
    return [
        chart("Readings", result["reading"].attrs.get("units", "reading"), [field]),
        chart("Speed", "m/s", speeds),
        chart("Bearing", "degrees clockwise from north, towards", bearings, period=360),
        *errors,
        Chart("Nodes answering", "%", [answering], steps=steps, limits=(0, 100), caption=thinned.strip()),
    ]


def draw_relays(figure: Map, network: Network) -> Map:
    if len(network.populations) == 1:
        return figure
    nodes = network.populations[1].nodes
    relays = Points(
        "relays", network.positions[nodes], network.names[nodes[0] :], status=np.full(len(nodes), "relay")
    )
    return replace(figure, layers=[*figure.layers, relays])


def forecast_chart(scorer: Scorer, lead: float) -> Chart:
    ours, persistence = scorer.forecast_errors
    series = [Series("forecast", ours), Series("persistence", persistence, dashed=True)]
    return Chart(f"Error of the {lead:g} s forecast", "RMS over the nodes, by time of issue", series)
