"""Writes a `Page` as one HTML file that opens offline, whatever the job and however large the run."""

import base64
import hashlib
import json
from collections.abc import Sequence
from dataclasses import dataclass, field
from html import escape
from pathlib import Path
from string import Template

import numpy as np

from driftmesh.report import bundle
from driftmesh.report.background import Background
from driftmesh.report.charts import MAX_CHART_POINTS, encode_chart
from driftmesh.report.figures import Arrows, Chart, Map, Outlines, Points, Raster, Segments, Series, Trails
from driftmesh.report.maps import encode_map, share_of
from driftmesh.report.packing import Json, shorten, shown_steps, spread
from driftmesh.report.tables import TextTable, Traffic, table_html, traffic_chart, traffic_html
from driftmesh.report.timeline import Timeline
from nodeagent.arrays import Array

__all__ = [
    "Arrows",
    "Chart",
    "Map",
    "Page",
    "Points",
    "Raster",
    "Segments",
    "Series",
    "Span",
    "TextTable",
    "Traffic",
    "Trails",
    "shown_steps",
    "write_report",
]

MAX_FILE_BYTES = 10_000_000
# Base64 adds a third to these. The libraries take 1.6 MB, and the rest of the file is left for text.
MAP_BYTES = 3_700_000
DETAIL_BYTES = 1_600_000
CHART_BYTES = 400_000
MAX_SPANS = 200
MAX_SENTENCES = 100


@dataclass(frozen=True)
class Span:
    """A fault, or else an event such as a shower, from `first_step` to `last_step` inclusive."""

    first_step: int
    last_step: int
    label: str
    is_fault: bool = True


@dataclass(frozen=True)
class Page:
    """`summary` and `notes` are plain sentences; `times` holds the datetime64, in UTC, of every step."""

    title: str
    summary: Sequence[str]
    notes: Sequence[str]
    times: Array
    maps: Sequence[Map] = ()
    charts: Sequence[Chart] = ()
    tables: Sequence[TextTable] = ()
    traffic: Traffic | None = None
    spans: Sequence[Span] = ()
    activity: Array | None = None
    """How eventful each step is. The page opens at the greatest, and keeps more steps where it is high."""
    background: Background = field(default_factory=Background)


def write_report(path: Path | str, page: Page) -> None:
    if len(page.times) == 0:
        raise ValueError("a report needs at least one step")
    # Names and tables are not budgeted, so in rare cases the figures have to make room for them.
    for detail in (1.0, 0.7, 0.4, 0.1):
        content = _render(page, detail).encode(errors="replace")
        if len(content) <= MAX_FILE_BYTES:
            break
    Path(path).write_bytes(content)


def _render(page: Page, detail: float) -> str:
    script = bundle.report_script()
    tables = [table_html(table) for table in page.tables if not table.leading]
    if page.traffic is not None:
        tables.append(traffic_html(page.traffic))
    return Template(bundle.asset("report/page.html")).substitute(
        title=escape(shorten(page.title, 300)),
        summary=_sentences("p", page.summary),
        notes=_sentences("li", page.notes),
        note_count=len(page.notes),
        leading_tables="".join(table_html(table) for table in page.tables if table.leading),
        tables="\n".join(tables),
        # With no "<" left, no text can close the element that holds the data.
        data=json.dumps(_data(page, detail), separators=(",", ":"), allow_nan=False).replace("<", "\\u003c"),
        tile_origin=escape(page.background.tile_origin),
        style=bundle.report_style(),
        script=script,
        script_hash=_digest(script),
    )


def _data(page: Page, detail: float) -> Json:
    times = np.asarray(page.times)
    seconds = (times - times[0]) / np.timedelta64(1, "s")
    timeline = Timeline(seconds, page.activity)
    steps = timeline.shown
    charts = [*page.charts, *([] if page.traffic is None else [traffic_chart(page.traffic)])]
    spans = [span for span in page.spans if span.first_step < len(times) and span.last_step >= 0]
    notes = []
    if len(steps) < len(times):
        notes.append(f"Showing {len(steps)} of {len(times):,} steps.")
    if len(spans) > MAX_SPANS:
        notes.append(f"Showing {MAX_SPANS} of {len(spans):,} events.")
    return {
        "start": int(times[0].astype("datetime64[ms]").astype(np.int64)),
        "steps": steps.tolist(),
        "seconds": seconds[steps].tolist(),
        "chartSeconds": seconds[timeline.choose(MAX_CHART_POINTS)].tolist(),
        "opening": timeline.most_eventful,
        "tiles": {"url": page.background.tiles, "credit": page.background.tiles_credit},
        "caption": " ".join(notes),
        "spans": [_encode_span(spans[index], seconds) for index in spread(len(spans), MAX_SPANS)],
        **_encode_maps(page, timeline, detail),
        "charts": [encode_chart(chart, timeline, detail * CHART_BYTES / len(charts)) for chart in charts],
    }


def _encode_maps(page: Page, timeline: Timeline, detail: float) -> Json:
    figures = [page.background.add_outlines(figure) for figure in page.maps]
    layers = [layer for figure in figures for layer in figure.layers]
    per_share = detail * MAP_BYTES / max(sum(map(share_of, layers)), 1)
    clickable = sum(isinstance(layer, Points | Outlines) and layer.details is not None for layer in layers)
    per_clickable = detail * DETAIL_BYTES / max(clickable, 1)
    pictures, picture_of = page.background.pictures(figures)
    maps = [encode_map(figure, timeline, per_share, per_clickable) for figure in figures]
    return {
        "pictures": pictures,
        "maps": [fields | {"picture": index} for fields, index in zip(maps, picture_of, strict=True)],
    }


def _encode_span(span: Span, seconds: Array) -> Json:
    first, last = max(int(span.first_step), 0), int(min(span.last_step, len(seconds) - 1))
    return {
        "first": first,
        "last": last,
        "seconds": seconds[[first, last]].tolist(),
        "label": shorten(span.label, 200),
        "isFault": span.is_fault,
    }


def _sentences(tag: str, sentences: Sequence[str]) -> str:
    whole = [sentences] if isinstance(sentences, str) else list(sentences)
    if len(whole) > MAX_SENTENCES:
        whole[MAX_SENTENCES:] = [f"And {len(whole) - MAX_SENTENCES:,} more."]
    return "".join(f"<{tag}>{escape(shorten(sentence, 2000))}</{tag}>" for sentence in whole)


def _digest(text: str) -> str:
    return "sha256-" + base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()
