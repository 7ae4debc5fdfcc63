"""The maps, charts and tables of a track result."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from driftmesh.jobs.coverage import Z_90
from driftmesh.jobs.track.inputs import Inputs
from driftmesh.jobs.track.results.views import View
from driftmesh.jobs.track.scores import end_errors, true_objects
from driftmesh.jobs.track.summary import STATUS_WORDS
from driftmesh.report.figures import Chart, Extent, Layer, Map, Points, Segments, Series, Varying
from driftmesh.report.tables import TextTable
from fieldserver.track.passage import Scene
from nodeagent.arrays import Floats, Table, take
from nodeagent.track.frames import across
from nodeagent.track.status import Status

_TRACKS_IN_DETAIL = 5
_MOST_TRACKS = 300
_BOUND_POINTS = 9


def _columns(result: xr.Dataset, *names: str) -> Floats:
    return np.column_stack([result[name].values for name in names])


def _track_points(view: View, rows: np.ndarray, count: int) -> tuple[Floats, Floats]:
    """Places along each track from its first crossing to its last, and the standard error across it."""
    tracks = take(view.tracks, rows)
    since = np.where(tracks["kept"], view.grouped.seconds[rows] - tracks["time"][:, None], np.nan)
    times = np.linspace(np.nanmin(since, axis=1), np.nanmax(since, axis=1), count, axis=1)[..., None]
    velocity = tracks["track"][:, None, 2:]
    sideways = across(velocity / np.linalg.norm(velocity, axis=-1, keepdims=True)) * np.ones_like(times)
    probe = np.concatenate([sideways, sideways * times], axis=-1)
    sigma = np.sqrt(abs(np.einsum("nkp,npq,nkq->nk", probe, tracks["covariance"], probe)))
    return tracks["track"][:, None, :2] + velocity * times, sideways * sigma[..., None]


def _line_points(result: xr.Dataset, view: View) -> tuple[Floats, Floats]:
    """Likewise along each line."""
    calibration, sensors = view.calibration, result.sizes["sensor"]
    shares = np.linspace(-1, 1, _BOUND_POINTS)[:, None]
    places = (
        _columns(result, "line_x", "line_y")[:, None]
        + shares * _columns(result, "line_dx", "line_dy")[:, None]
    )
    normal = np.column_stack([np.cos(calibration.lines[:, 0]), np.sin(calibration.lines[:, 0])])[:, None]
    along = ((places - calibration.origin) * across(normal)).sum(axis=-1)
    probe = np.stack([-along, np.ones_like(along)], axis=-1)
    blocks = np.einsum("ipiq->ipq", calibration.covariance.reshape(sensors, 2, sensors, 2))
    return places, normal * np.sqrt(abs(np.einsum("ikp,ipq,ikq->ik", probe, blocks, probe)))[..., None]


def _bounds(places: Floats, sigma: Floats, extent: Extent) -> Segments:
    """90% bounds on both sides, magnified by a round factor if they would not show."""
    size = max(extent[1] - extent[0], extent[3] - extent[2])
    wanted = size / 70 / max(Z_90 * np.nanmedian(np.linalg.norm(sigma, axis=-1)), 1e-300)
    factor = max(
        [1.0] + [k * 10.0**power for power in range(7) for k in (1, 2, 5) if k * 10**power <= wanted]
    )
    edges = np.concatenate([places + side * factor * Z_90 * sigma for side in (-1, 1)])
    label = "90% bounds" + (f", magnified {factor:,.0f} times" if factor > 1 else "")
    return Segments(label, np.stack([edges[:, :-1], edges[:, 1:]], axis=2).reshape(-1, 2))


def _maps(result: xr.Dataset, view: View, truth: Scene | None, step_seconds: float) -> list[Map]:
    good, anchored = np.flatnonzero(view.good), view.calibration.status == Status.OK
    if not len(good):
        return []
    lines, line_sigma = _line_points(result, view)
    shown, latest = good[-_MOST_TRACKS:], good[-_TRACKS_IN_DETAIL:]
    paths, (detail, track_sigma) = (
        _track_points(view, shown, 2)[0],
        _track_points(view, latest, _BOUND_POINTS),
    )
    cloud = np.concatenate([lines.reshape(-1, 2), paths.reshape(-1, 2)])
    low, high = np.nanmin(cloud, axis=0), np.nanmax(cloud, axis=0)
    (left, bottom), (right, top) = low - (high - low).max() / 12, high + (high - low).max() / 12
    extent, unit = (left, right, bottom, top), "m" if anchored else "arbitrary units"
    line_layers: list[Layer] = [
        _bounds(lines, line_sigma, extent),
        Segments("estimated lines", lines[:, [0, -1]].reshape(-1, 2), style="solid"),
    ]
    track_layers: list[Layer] = [
        _bounds(detail, track_sigma, extent),
        Segments("estimated tracks", detail[:, [0, -1]].reshape(-1, 2), style="solid"),
    ]
    if truth and anchored:
        normal = np.column_stack([np.cos(truth.lines[:, 0]), np.sin(truth.lines[:, 0])])[:, None]
        ends = lines[:, [0, -1]]
        ends = ends + normal * (truth.lines[:, 1, None, None] - (ends * normal).sum(axis=-1, keepdims=True))
        line_layers.append(Segments("true lines", ends.reshape(-1, 2), style="dashed"))
        ends = truth.ends[true_objects(truth, view.tracks)[latest]][:, [1, 2, 4, 5]]
        track_layers.append(Segments("true tracks", ends.reshape(-1, 2), style="dashed"))
    middles = _columns(result, "line_x", "line_y")
    line_layers.append(Points("sensors' lines", middles, result["sensor"].values))

    def so_far(places: Floats) -> Varying:
        """Rows appear on the timeline as their objects pass."""
        steps = (view.tracks["time"][shown] // step_seconds).repeat(len(places) // len(shown))
        return lambda step: np.where(steps[:, None] <= step, places, np.nan)

    objects = Points(
        "objects",
        so_far(_columns(result, "x", "y")[shown]),
        result["object"].values[shown],
        values=result["speed"].values[shown] if anchored else None,
        value_label="speed (m/s)",
    )
    track_layers.append(
        Points("objects", _columns(result, "x", "y")[latest], result["object"].values[latest])
    )
    everything = [Segments("tracks", so_far(paths.reshape(-1, 2))), line_layers[1], objects]
    which = "All tracks" if len(shown) == len(good) else f"The last {len(shown)} tracks"
    frame = "" if anchored else ", up to an affine map"
    return [
        Map(which + frame, extent, unit, everything),
        Map("The lines and their uncertainty" + frame, extent, unit, line_layers),
        Map(f"The last {len(latest)} tracks and their uncertainty{frame}", extent, unit, track_layers),
    ]


def _rms(values: Floats) -> Floats:
    """Of each row's finite values."""
    count = np.isfinite(values).sum(axis=1)
    return np.asarray(np.sqrt(np.nansum(values**2, axis=1) / np.where(count, count, np.nan)))


def _line_chart(view: View, lines: Table, truth: Scene | None) -> list[Chart]:
    sensors = len(view.sentinels)
    whole = np.isin(lines["step"], lines["step"][lines["sensor"] == sensors - 1])  # Live networks can grow.
    updates = {name: column[whole].reshape(-1, sensors) for name, column in lines.items()}
    updates = take(updates, updates["status"][:, 0] == view.calibration.status)
    latest = len(updates["step"]) - 1 - np.unique(updates["objects"][::-1, 0], return_index=True)[1]
    if len(latest) < 2:
        return []
    updates, anchored = take(updates, latest), view.calibration.status == Status.OK
    series = [Series("standard error", np.degrees(_rms(updates["sigma_angle"])), dashed=True)]
    if truth and anchored:
        turn = (updates["angle"] - truth.lines[:, 0] + np.pi / 2) % np.pi - np.pi / 2
        series.insert(0, Series("true error", np.degrees(_rms(turn))))
    unit = "degrees, RMS over the sensors" + ("" if anchored else ", in the arbitrary frame")
    title = "Error of the lines' directions against the number of objects"
    return [Chart(title, unit, series, x=updates["objects"][:, 0], x_label="objects", log_x=True, log_y=True)]


def _track_chart(view: View, online: Table, truth: Scene | None) -> list[Chart]:
    if not view.good.any() or view.calibration.status != Status.OK:
        return []
    final, online = take(view.tracks, view.good), take(online, online["status"] == Status.OK)
    if truth is None:
        count, errors = (
            np.flatnonzero(view.good) + 1,
            np.sqrt(np.einsum("npp->n", final["covariance"][:, :2, :2])),
        )
        series = [Series("with the final lines", errors)]
        return [Chart("Standard error of each position", "m", series, x=count, x_label="object", log_y=True)]
    online["track"] = np.column_stack([online[name] for name in "xyuv"])
    series = []
    for label, tracks in (("as it passed", online), ("with the final lines", final)):
        objects, errors = true_objects(truth, tracks), np.full(len(truth.ends), np.nan)
        first = np.unique(objects, return_index=True)[1]
        errors[objects[first]] = _rms(end_errors(tracks["track"], truth.ends[objects]))[first]
        series.append(Series(label, errors, dashed=tracks is final))
    count = np.arange(len(truth.ends)) + 1
    return [Chart("Entry and exit error of each object", "m", series, x=count, x_label="object", log_y=True)]


def track_figures(
    result: xr.Dataset, view: View, lines: Table, online: Table, inputs: Inputs
) -> tuple[list[Map], list[Chart]]:
    """`lines` and `online` are what the node behind the view published during the run."""
    truth = inputs.truth
    charts = [
        *(_line_chart(view, lines, truth) if lines else []),
        *(_track_chart(view, online, truth) if online else []),
    ]
    return _maps(result, view, truth, inputs.step_seconds), charts


def track_tables(result: xr.Dataset) -> list[TextTable]:
    def table(title: str, headings: dict[str, str]) -> TextTable:
        names = [name for name in headings if name in result.variables]
        rows = list(zip(*(result[name].values.tolist() for name in names), strict=True))
        return TextTable(title, [headings[name] for name in names], rows)

    tracks = {"object": "Object", "status": "Status", "x": "x", "sigma_x": "± x", "y": "y", "sigma_y": "± y"}
    tracks |= {
        "speed": "Speed (m/s)",
        "sigma_speed": "± speed",
        "bearing": "Bearing (°)",
        "used": "Crossings used",
    }
    lines = {"sensor": "Sensor", "line_status": "Status", "line_x": "x", "line_y": "y"}
    lines |= {
        "sigma_line_offset": "± across",
        "line_bearing": "Bearing (°)",
        "sigma_line_bearing": "± bearing",
    }
    lines |= {"line_crossings": "Crossings", "line_rejected": "False", "awake": "Awake"}
    return [table("Tracks, with standard errors", tracks), table("Lines, with standard errors", lines)]


def latest_objects(tables: Mapping[str, Table]) -> Table:
    if not (rows := tables.get("tracks")):
        return {}
    rows = take(rows, np.diff(rows["node"], append=-1) != 0)
    real = {name: np.where(rows["status"] == Status.OK, rows[name], np.nan) for name in "uv"}
    return {"node": rows["node"], "status": STATUS_WORDS[rows["status"]], **real}


def latest_track(tables: Mapping[str, Table], names: tuple[str, ...]) -> Map | None:
    """Across the lines. It is a map of its own, since the nodes of real tripwires have no known places."""
    lines, tracks = tables.get("lines"), tables.get("tracks")
    if not (lines and tracks and len(good := np.flatnonzero(tracks["status"] == Status.OK))):
        return None
    x, y, u, v = (tracks[name][good[-1]] for name in "xyuv")
    normals = np.column_stack([np.cos(lines["angle"]), np.sin(lines["angle"])])
    with np.errstate(all="ignore"):  # A line may be unknown, or lie along the track.
        seconds = (lines["offset"] - normals @ [x, y]) / (normals @ [u, v])
        crossings = [x, y] + seconds[:, None] * [u, v]
    met = np.flatnonzero(np.isfinite(crossings).all(axis=1))
    met = met[np.argsort(seconds[met], stable=True)]
    if not len(met) or not (size := np.ptp(crossings[met], axis=0).max()) > 1e-9 * abs(crossings[met]).max():
        return None
    places, along = crossings[met], size * across(normals[met])
    middle, half = (places[0] + places[-1]) / 2, np.maximum(np.ptp(places, axis=0) / 2 + size / 10, size / 4)
    (left, bottom), (right, top) = middle - half, middle + half
    layers = [
        Segments("lines", np.stack([places - along, places + along], axis=1).reshape(-1, 2), style="solid"),
        Segments("track", places[[0, -1]], style="dashed"),
    ]
    points = Points("crossings", places, [names[sensor] for sensor in lines["sensor"][met]])
    return Map("The latest track", (left, right, bottom, top), "m", [*layers, points])
