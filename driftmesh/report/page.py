"""Writes a `Page` as one HTML file that opens offline, whatever the job and however large the run."""

import base64
import hashlib
import json
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape
from importlib.resources import files
from pathlib import Path
from string import Template

import numpy as np

from driftmesh.report.charts import encode_chart
from driftmesh.report.figures import Arrows, Chart, Map, Points, Raster, Segments, Series, Trails
from driftmesh.report.maps import encode_map, share_of
from driftmesh.report.packing import Json, shorten, shown_steps, spread
from driftmesh.report.tables import TextTable, Traffic, table_html, traffic_chart, traffic_html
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
# Base64 adds a third to these; the rest of the file is left for text.
MAP_BYTES = 6_000_000
CHART_BYTES = 600_000
MAX_SPANS = 200
MAX_SENTENCES = 100
SCRIPTS = ("common.js", "unpack.js", "layers.js", "map.js", "chart.js", "timeline.js", "page.js")


@dataclass(frozen=True)
class Span:
    """A fault or other event on the timeline, from `first_step` to `last_step` inclusive."""

    first_step: int
    last_step: int
    label: str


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


def write_report(path: Path | str, page: Page) -> None:
    if len(page.times) == 0:
        raise ValueError("a report needs at least one step")
    # Names and tables are not budgeted, so in rare cases the figures have to make room for them.
    for detail in (1.0, 0.5, 0.1):
        content = _render(page, detail).encode(errors="replace")
        if len(content) <= MAX_FILE_BYTES:
            break
    Path(path).write_bytes(content)


def _render(page: Page, detail: float) -> str:
    style = _asset("page.css")
    script = "\n".join(map(_asset, SCRIPTS))
    tables = [table_html(table) for table in page.tables]
    if page.traffic is not None:
        tables.append(traffic_html(page.traffic))
    return Template(_asset("page.html")).substitute(
        title=escape(shorten(page.title, 300)),
        summary=_sentences("p", page.summary),
        notes=_sentences("li", page.notes),
        tables="\n".join(tables),
        # With no "<" left, no text can close the element that holds the data.
        data=json.dumps(_data(page, detail), separators=(",", ":"), allow_nan=False).replace("<", "\\u003c"),
        style=style,
        style_hash=_digest(style),
        script=script,
        script_hash=_digest(script),
    )


def _data(page: Page, detail: float) -> Json:
    times = np.asarray(page.times)
    seconds = (times - times[0]) / np.timedelta64(1, "s")
    steps = shown_steps(len(times))
    charts = [*page.charts, *([] if page.traffic is None else [traffic_chart(page.traffic)])]
    shares = sum(share_of(layer) for figure in page.maps for layer in figure.layers)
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
        "caption": " ".join(notes),
        "spans": [_encode_span(spans[index], seconds) for index in spread(len(spans), MAX_SPANS)],
        "maps": [encode_map(figure, len(times), detail * MAP_BYTES / max(shares, 1)) for figure in page.maps],
        "charts": [encode_chart(chart, seconds, detail * CHART_BYTES / len(charts)) for chart in charts],
    }


def _encode_span(span: Span, seconds: Array) -> Json:
    first, last = max(int(span.first_step), 0), int(min(span.last_step, len(seconds) - 1))
    return {
        "first": first,
        "last": last,
        "seconds": seconds[[first, last]].tolist(),
        "label": shorten(span.label, 200),
    }


def _sentences(tag: str, sentences: Sequence[str]) -> str:
    whole = [sentences] if isinstance(sentences, str) else list(sentences)
    if len(whole) > MAX_SENTENCES:
        whole[MAX_SENTENCES:] = [f"And {len(whole) - MAX_SENTENCES:,} more."]
    return "".join(f"<{tag}>{escape(shorten(sentence, 2000))}</{tag}>" for sentence in whole)


def _asset(name: str) -> str:
    return (files("driftmesh.report") / "assets" / name).read_text(encoding="utf-8")


def _digest(text: str) -> str:
    return "sha256-" + base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()
