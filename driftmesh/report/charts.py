"""Turns a chart into data for the page, within an allowance of bytes."""

import json

import numpy as np

from driftmesh.report.figures import Chart, Details, Fan
from driftmesh.report.packing import Json, pack_floats, pack_fractions, shorten, spread
from driftmesh.report.timeline import Timeline
from driftmesh.report.varying import frame_per_step
from nodeagent.arrays import Array

MAX_CHART_POINTS = 1000
MAX_SERIES = 24
_TEXT_PER_BYTE = 4 / 3


def encode_chart(chart: Chart, timeline: Timeline, allowance: float = np.inf) -> Json:
    seconds = timeline.seconds
    if chart.x is not None:
        x = np.asarray(chart.x, dtype=float)
    else:
        x = seconds if chart.steps is None else seconds[chart.steps]
    for series in chart.series:
        if any(np.shape(values) != x.shape for values in (series.values, *(series.band or ()))):
            raise ValueError(f"chart {chart.title!r}: series {series.label!r} needs {len(x)} values")

    shown = chart.series[:MAX_SERIES]
    bytes_each = 4 + sum(4 if series.band is None else 12 for series in shown)
    limit = max(2, int(min(MAX_CHART_POINTS, allowance / bytes_each)))
    every_step = chart.x is None and chart.steps is None
    kept = timeline.choose(limit) if every_step else spread(len(x), limit)
    notes = [chart.caption]
    count = len(seconds) if chart.x is None else len(x)
    if len(kept) < len(x):
        notes.append(f"Showing {len(kept):,} of {count:,} points.")
    if len(shown) < len(chart.series):
        notes.append(f"Showing the first {len(shown)} of {len(chart.series):,} lines.")

    def pack(values: Array) -> Json:
        return pack_floats(np.asarray(values)[kept])

    origin = float(x[0]) if len(x) and np.isfinite(x[0]) else 0.0
    return {
        "title": chart.title,
        "yLabel": chart.y_label,
        "xLabel": chart.x_label,
        "xNames": [shorten(name, 40) for name in chart.x_names],
        "marked": chart.marked,
        "overTime": chart.x is None,
        # Most charts have the same times, which the page holds once.
        "x": None if every_step and limit == MAX_CHART_POINTS else pack_floats(x[kept], (origin,)),
        "logX": chart.log_x,
        "logY": chart.log_y,
        "period": chart.period,
        "limits": chart.limits and [float(limit) for limit in chart.limits],
        "caption": " ".join(filter(None, notes)),
        "fan": chart.fan and _encode_fan(chart.fan, timeline),
        "series": [
            {
                "label": series.label,
                "dashed": series.dashed,
                "values": pack(series.values),
                "band": None if series.band is None else [pack(edge) for edge in series.band],
            }
            for series in shown
        ],
    }


def _encode_fan(fan: Fan, timeline: Timeline) -> Json:
    """A byte for each quantile, between the least and the greatest of its own forecast."""
    unknown = np.full((len(fan.leads), 5), np.nan)
    issued = frame_per_step(fan.quantiles, 2, timeline.shown)
    values = np.array([unknown if each is None else each for each in issued], float)
    values = np.where(np.isfinite(values), values, np.nan).reshape(len(values), -1)
    low, high = np.fmin.reduce(values, axis=1), np.fmax.reduce(values, axis=1)
    fractions = (values - low[:, None]) / np.where(high > low, high - low, 1)[:, None]
    return {
        "label": fan.label,
        "leads": [float(lead) for lead in fan.leads],
        "bounds": pack_floats(np.column_stack([low, high])),
        # The root keeps the detail among small values, where most of a rain forecast's quantiles lie.
        "roots": pack_fractions(np.sqrt(fractions)),
    }


def encode_details(details: Details, drawn: Array, timeline: Timeline, allowance: float) -> Json:
    """The charts of as many of the `drawn` items as fit, each under its place in `drawn`."""
    places = {item: place for place, item in enumerate(drawn.tolist())}
    order = dict.fromkeys([*(int(item) for item in details.preferred if item in places), *places])
    charts: dict[int, Json] = {}
    for item in order:
        chart = encode_chart(details.chart(item), timeline)
        allowance -= len(json.dumps(chart, separators=(",", ":"))) / _TEXT_PER_BYTE
        if allowance < 0:
            break
        charts[places[item]] = chart
    return {"charts": charts, "first": next(iter(charts), None)}
