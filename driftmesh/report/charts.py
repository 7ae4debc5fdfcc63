"""Turns a chart into data for the page, within an allowance of bytes."""

import numpy as np

from driftmesh.report.figures import Chart
from driftmesh.report.packing import Json, pack_floats, shorten, spread
from nodeagent.arrays import Array

MAX_CHART_POINTS = 1000
MAX_SERIES = 24


def encode_chart(chart: Chart, seconds: Array, allowance: float) -> Json:
    """`seconds` is the time of every step, counted from the first."""
    if chart.x is not None:
        x = np.asarray(chart.x, dtype=float)
    else:
        x = seconds if chart.steps is None else seconds[chart.steps]
    for series in chart.series:
        if any(np.shape(values) != x.shape for values in (series.values, *(series.band or ()))):
            raise ValueError(f"chart {chart.title!r}: series {series.label!r} needs {len(x)} values")

    shown = chart.series[:MAX_SERIES]
    bytes_each = 4 + sum(4 if series.band is None else 12 for series in shown)
    kept = spread(len(x), max(2, min(MAX_CHART_POINTS, int(allowance / bytes_each))))
    notes = [chart.caption]
    count = len(seconds) if chart.x is None else len(x)
    if len(kept) < len(x):
        notes.append(f"Showing {len(kept):,} of {count:,} points.")
    if len(shown) < len(chart.series):
        notes.append(f"Showing the first {len(shown)} of {len(chart.series):,} lines.")

    def pack(values: Array) -> Json:
        return pack_floats(np.asarray(values)[kept])

    return {
        "title": chart.title,
        "yLabel": chart.y_label,
        "xLabel": chart.x_label,
        "xNames": [shorten(name, 40) for name in chart.x_names],
        "marked": chart.marked,
        "overTime": chart.x is None,
        "x": pack_floats(x[kept], (float(x[0]) if len(x) and np.isfinite(x[0]) else 0.0,)),
        "logX": chart.log_x,
        "logY": chart.log_y,
        "period": chart.period,
        "limits": chart.limits and [float(limit) for limit in chart.limits],
        "caption": " ".join(filter(None, notes)),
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
