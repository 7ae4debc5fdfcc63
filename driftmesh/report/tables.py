"""The report's tables, written as HTML so that they read without scripts."""

from collections.abc import Sequence
from dataclasses import dataclass
from html import escape
from numbers import Integral, Real

import numpy as np

from driftmesh.report.charts import MAX_CHART_POINTS
from driftmesh.report.figures import Chart, Series
from driftmesh.report.packing import shorten
from nodeagent.arrays import Array

MAX_ROWS = 250


@dataclass(frozen=True)
class StepLink:
    """A cell that takes the page to a step."""

    text: str
    step: int


@dataclass(frozen=True)
class TextTable:
    """Cells are text, links, or numbers that the page formats. A `leading` table stands above the figures."""

    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[object]]
    caption: str = ""
    leading: bool = False


@dataclass(frozen=True)
class Traffic:
    """Totals for each of the named nodes, and the whole network's counts at each step."""

    names: Sequence[str] | Array
    sent: Array
    delivered: Array
    dropped: Array
    bytes: Array
    delivered_per_step: Array
    dropped_per_step: Array


def table_html(table: TextTable) -> str:
    rows = ["".join(map(_cell, row)) for row in table.rows[:MAX_ROWS]]
    note = f"Showing the first {MAX_ROWS} of {len(table.rows):,} rows." if len(table.rows) > MAX_ROWS else ""
    first_row = table.rows[0] if rows else ()
    numeric = {column for column, cell in enumerate(first_row) if isinstance(cell, Real)}
    return _card(table.title, table.columns, numeric, rows, f"{table.caption} {note}".strip())


def traffic_html(traffic: Traffic) -> str:
    columns = [np.asarray(c) for c in (traffic.sent, traffic.delivered, traffic.dropped, traffic.bytes)]
    count = len(traffic.names)
    busiest = np.argsort(-columns[-1].astype(float), kind="stable")[:MAX_ROWS]
    rows = ["".join(map(_cell, ["All nodes", *(int(column.sum()) for column in columns)])) + "<td></td>"]
    for node in busiest:
        cells = "".join(map(_cell, [str(traffic.names[node]), *(int(column[node]) for column in columns)]))
        fraction = columns[-1][node] / max(columns[-1][busiest[0]], 1)
        rows.append(f'{cells}<td><progress value="{fraction:.3f}" aria-hidden="true"></progress></td>')
    note = "A broadcast counts once as sent, and once for each receiver as delivered or dropped."
    if count > MAX_ROWS:
        note += f" Showing the {MAX_ROWS} of {count:,} nodes with the most bytes."
    headings = ["Node", "Sent", "Delivered", "Dropped", "Bytes", ""]
    return _card("Messages and bytes per node", headings, {1, 2, 3, 4}, rows, note)


def traffic_chart(traffic: Traffic) -> Chart:
    """Averages over runs of steps where there are too many, since picking some would miss the bursts."""
    count = len(traffic.delivered_per_step)
    width = -(-count // MAX_CHART_POINTS)
    starts = np.arange(0, count, width)
    sizes = np.diff(starts, append=count)
    counts = {"delivered": traffic.delivered_per_step, "dropped": traffic.dropped_per_step}
    return Chart(
        "Messages over time",
        "messages per step",
        [
            Series(label, np.add.reduceat(np.asarray(values, dtype=float), starts) / sizes)
            for label, values in counts.items()
        ],
        steps=starts + sizes // 2,
        caption=f"Means over {width:,} steps." if width > 1 else "",
    )


def _cell(value: object) -> str:
    if isinstance(value, StepLink):
        return f'<td><a href="#step={value.step:d}">{escape(value.text)}</a></td>'
    if isinstance(value, Integral) and not isinstance(value, bool):
        return f'<td class="number">{int(value):,}</td>'
    if isinstance(value, Real) and not isinstance(value, bool):
        number = float(value)
        text = "" if np.isnan(number) else format(number, ",.0f" if 1e3 <= abs(number) < 1e15 else ".4g")
        return f'<td class="number">{text}</td>'
    return f"<td>{escape(shorten('' if value is None else value, 300))}</td>"


def _card(title: str, columns: Sequence[str], numeric: set[int], rows: list[str], note: str) -> str:
    head = "".join(
        f'<th scope="col" class="{"number" if index in numeric else "text"}">{escape(column)}</th>'
        for index, column in enumerate(columns)
    )
    body = "".join(f"<tr>{row}</tr>" for row in rows)
    return (
        f'<section class="card"><h2>{escape(title)}</h2><div class="scroll" tabindex="0"><table>'
        f"<thead><tr>{head}</tr></thead><tbody>{body}</tbody></table></div>"
        f'<p class="caption">{escape(note)}</p></section>'
    )
