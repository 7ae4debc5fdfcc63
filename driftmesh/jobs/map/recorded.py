"""A recorded fleet: which samples count, the volume that they span, and the pace at which to replay them."""

from dataclasses import replace

import numpy as np

from cluster.sections import MAX_STEPS
from driftmesh.jobs.map.fitting import fit_climate, fit_consensus, fit_records, stretched_depths
from driftmesh.jobs.map.inputs import Inputs, place_relays, plan_dives, sea_chart
from driftmesh.jobs.map.keys import MAX_VEHICLES, MapScenario, SamplesSection
from driftmesh.readers.message_text import counted, duration
from driftmesh.readers.ocean import read_ocean
from driftmesh.readers.samples import Samples, read_samples
from driftmesh.scenario.draft import Draft
from fieldserver.map.fleet import RecordedFleet
from fieldserver.map.oceans import GriddedOcean
from nodeagent.arrays import Floats, Mask, Table, take
from nodeagent.errors import InputError
from nodeagent.map.volume import Volume

_STEPS_PER_DIVE = 4
_DIVES_ACROSS = 16
"""So that a record, half a dive, is well within the finest wave of the map."""
_FEWEST_DIVES, _MOST_DIVES = 8, 1000
_MOST_FILTERED = 200_000
"""Dives of all vehicles, times the vehicles that filter each."""
_SMALLEST_SIDE = 100.0
_THINNEST = 1.0
"""Metres. Samples within a thinner layer make a 2-D map."""


def recorded_inputs(draft: Draft, scenario: MapScenario, section: SamplesSection, method: str) -> Inputs:
    source = draft.data.get("field.file", section.file)
    if source is None:
        raise draft.error("field.file", "missing. Add it, or pass --set field.file=PATH.")
    samples = read_samples(source, section.read_options())
    if len(samples.vehicles) > MAX_VEHICLES:
        raise InputError(
            f"{samples.name}: {len(samples.vehicles):,} vehicles are over the limit of {MAX_VEHICLES}. "
            "Give each glider one name, in a column `vehicle`."
        )
    chart = None if section.land is None else read_ocean(section.land)
    if chart and samples.projection:
        if chart.projection is None:
            raise draft.error(
                "field.land", "the samples are in degrees, but this grid has no projection. Give x,y."
            )
        xy = chart.projection.forward(*samples.projection.inverse(samples.points[:, :2]))
        samples = replace(
            samples, points=np.column_stack([xy, samples.points[:, 2]]), projection=chart.projection
        )
    samples, notes = _between_fixes(samples, section.fix_gap)
    ocean = chart.ocean if chart else None
    used, volume, counts = _sift(scenario, section, samples, ocean)
    start = samples.time[used][0]
    present, node = np.unique(samples.vehicle[used], return_inverse=True)
    rows = {"node": node, "time": (samples.time[used] - start) / np.timedelta64(1, "s")}
    rows |= dict(zip(("x", "y", "depth"), samples.points[used].T, strict=True)) | {
        "value": samples.value[used]
    }
    speed, usual_dive = _pace(rows, volume)
    dives = plan_dives(draft, scenario, usual_dive, _STEPS_PER_DIVE)
    available = int(rows["time"][-1] // dives.step_seconds) + 1
    if available > MAX_STEPS:
        raise draft.error("field.step", f"it makes over {MAX_STEPS:,} steps of the samples. Raise it.")
    if (scenario.steps or 0) > available:
        raise draft.error("steps", f"the data has only {available}. Lower it, or leave it out.")
    steps = scenario.steps or available
    rows = take(rows, rows["time"] < steps * dives.step_seconds)
    counts |= {"used": len(rows["time"]), "after_last_step": counts["used"] - len(rows["time"])}
    climate = fit_climate(rows, volume)
    volume = replace(volume, depths=stretched_depths(volume, climate))
    fit = fit_records if method == "records" else fit_consensus
    fitted = fit(rows, volume, climate, dives.seconds)
    starts = np.full((len(present), 2), np.nan)
    notes += (
        f"Replaying {counted(len(present), 'vehicle')}, surfacing about every {duration(dives.seconds)}.",
    )
    return Inputs(
        RecordedFleet(dives, starts, *place_relays(scenario, volume, usual=1), rows, steps),
        tuple(samples.vehicles[vehicle] for vehicle in present),
        volume,
        climate,
        scenario.network.speed if "speed" in scenario.network.model_fields_set else speed,
        start,
        steps,
        chart=ocean,
        fitted=fitted,
        counts=counts,
        projection=samples.projection or (chart.projection if chart else None),
        units=samples.units,
        notes=(*samples.notes, *notes),
    )


def _between_fixes(samples: Samples, gap: float) -> tuple[Samples, tuple[str, ...]]:
    """Under water there is no GPS. Place samples on the line between fixes at most `gap` seconds apart."""
    if not gap:
        return samples, ()
    points, seconds = samples.points.copy(), (samples.time - samples.time[0]) / np.timedelta64(1, "s")
    lost, placed = ~np.isfinite(points[:, 0]), 0
    for vehicle in range(len(samples.vehicles)):
        fixes, rows = (np.flatnonzero((samples.vehicle == vehicle) & which) for which in (~lost, lost))
        gaps = np.diff(seconds[fixes], prepend=-np.inf, append=np.inf) if len(fixes) else np.array([np.inf])
        rows = rows[gaps[np.searchsorted(fixes, rows)] <= gap]
        for axis in range(2 if len(rows) else 0):
            points[rows, axis] = np.interp(seconds[rows], seconds[fixes], points[fixes, axis])
        placed += len(rows)
    return replace(samples, points=points), (f"Placed {counted(placed, 'sample')} between position fixes.",)


def _sift(
    scenario: MapScenario, section: SamplesSection, samples: Samples, chart: GriddedOcean | None
) -> tuple[Mask, Volume, dict[str, int]]:
    """The samples to use, and their volume. Each of the others is counted under its first fault."""
    points, used = samples.points, np.ones(len(samples.value), bool)
    counts = {"without_time": samples.undated}

    def leave_out(reason: str, faulty: Mask | np.bool_) -> None:
        counts[reason] = int(np.count_nonzero(used & faulty))
        used[faulty] = False
        if not used.any():
            cause = reason.replace("_", " ")
            raise InputError(
                f"{samples.name}: no sample is left to map: the last {counts[reason]:,} are {cause}. "
                "Check the file, and any --land, volume or field.valid that you gave."
            )

    leave_out("without_value", ~np.isfinite(samples.value))
    least, most = section.valid or _plausible(samples.value[used])
    leave_out("out_of_range", (samples.value < least) | (samples.value > most))
    leave_out("without_position", ~np.isfinite(points).all(axis=1))
    rows = np.column_stack([samples.vehicle, points, samples.value])
    leave_out(
        "repeated",
        np.append(False, (rows[1:] == rows[:-1]).all(axis=1) & (samples.time[1:] == samples.time[:-1])),
    )
    leave_out("on_land", np.zeros(len(used), bool) if chart is None else chart.on_land(np.nan_to_num(points)))
    bounds = scenario.volume
    walls = np.array(
        [
            given or _bulk(axis)
            for given, axis in zip((bounds.x, bounds.y, bounds.depth), points[used].T, strict=True)
        ]
    )
    leave_out("outside", ((points < walls[:, 0]) | (points > walls[:, 1])).any(axis=1))
    low, high = points[used].min(axis=0), points[used].max(axis=0)
    # A straight section or a mooring still needs an area about it.
    margin = np.maximum(max(_SMALLEST_SIDE, (high - low)[:2].max() / 5) - (high - low)[:2], 0) / 2
    x, y = (
        given or (float(np.floor(low[axis] - margin[axis])), float(np.ceil(high[axis] + margin[axis])))
        for axis, given in enumerate((bounds.x, bounds.y))
    )
    depths = (
        (float(low[2]), float(high[2]))
        if high[2] - low[2] >= _THINNEST
        else (float(np.median(points[used, 2])),)
    )
    volume = Volume(x, y, bounds.depth or depths, None if chart is None else sea_chart(chart, x, y))
    return used, volume, counts | {"used": int(used.sum())}


def _bulk(values: Floats) -> tuple[float, float]:
    """Bounds that leave out only what is far from nearly all the rest, as a wild fix is."""
    low, high = np.quantile(values, [0.01, 0.99])
    margin = max(high - low, _SMALLEST_SIDE)
    return float(low - margin), float(high + margin)


def _plausible(values: Floats) -> tuple[float, float]:
    """One spike or unknown fill value would pull on the whole map, and on every fitted scale."""
    low, high = np.quantile(values, [0.001, 0.999])
    margin = 3 * (high - low) or np.inf
    return float(low - margin), float(high + margin)


def _pace(rows: Table, volume: Volume) -> tuple[float, float]:
    """The vehicles' usual speed over the ground, and a dive length that suits it."""
    speeds, intervals = [], []
    vehicles = int(rows["node"].max()) + 1
    for vehicle in range(vehicles):
        own = take(rows, rows["node"] == vehicle)
        intervals.append(np.diff(np.unique(own["time"])))
        sparse = take(own, slice(None, None, max(1, len(own["time"]) // 50)))
        seconds = np.diff(sparse["time"])
        speeds.append(
            np.hypot(np.diff(sparse["x"]), np.diff(sparse["y"]))[seconds > 0] / seconds[seconds > 0]
        )
    speed, interval = (
        float(np.median(joined)) if len(joined := np.concatenate(parts)) else 0.0
        for parts in (speeds, intervals)
    )
    span = float(rows["time"][-1])
    dive = min(volume.sides.max() / _DIVES_ACROSS / max(speed, 1e-9), span / _FEWEST_DIVES)
    dive = max(dive, 2 * interval, span / min(_MOST_DIVES, _MOST_FILTERED / vehicles**2), 4.0)
    unit = 240 if dive > 1200 else 60 if dive > 300 else 4
    return speed, float(np.ceil(dive / unit) * unit)
