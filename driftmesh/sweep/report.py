"""What a sweep found, in words and as a page of plots."""

import numpy as np

from driftmesh.readers.message_text import counted
from driftmesh.report.charts import MAX_SERIES
from driftmesh.report.page import Chart, Page, Series, TextTable
from driftmesh.sweep.grid import as_typed
from driftmesh.sweep.table import SweepTable
from nodeagent.arrays import Floats

_MOST_LINES_IN_WORDS = 12
_MOST_BANDS = 7
_RATIO_FOR_LOG_AXIS = 50


def describe_sweep(table: SweepTable) -> list[str]:
    plan, counts = table.plan, table.counts
    size = f"{counted(len(plan.trials), 'setting')} with {counted(plan.grid.seeds, 'seed')}"
    words = [f"{size}: {', '.join(f'{count:,} {status}' for status, count in counts.items() if count)}."]
    if not table.bounds or not counts["done"]:
        return words
    met = sum(bool(digest.meets) for digest in table.digests.values())
    asked = " and ".join(map(str, table.bounds))
    words.append(f"Settings with {asked} in every seed: {met:,} of {len(plan.trials):,}.")
    if absent := [bound.score for bound in table.bounds if bound.score not in table.scores]:
        words.append(f"No run has the score {absent[0]}. It may need a known truth, or a forecast.")
    if met and (across := table.across) and len(table.lines) <= _MOST_LINES_IN_WORDS:
        for others, digests in table.lines.items():
            values = ", ".join(as_typed(digest.values[across.key]) for digest in digests if digest.meets)
            found = f"{across.key}={values}" if values else f"no {across.key} of those tried"
            words.append(f"With {others}: {found}." if others else f"They are {found}.")
    return words


def sweep_page(table: SweepTable, words: list[str], notes: list[str]) -> Page:
    rows = table.overview()
    tables = [TextTable("Means over the seeds", list(rows[0]), [list(row.values()) for row in rows])]
    if failures := table.failures:
        tables.append(TextTable("Failed runs", ["Run", "Cause"], failures))
    charts = [_chart(table, score) for score in table.plotted]
    no_steps = np.zeros(1, "datetime64[s]")
    return Page(f"Sweep of {table.plan.name}", words, notes, no_steps, charts=charts, tables=tables)


def _chart(table: SweepTable, score: str) -> Chart:
    across, log_x = table.across, False
    names: list[str] = []
    if across and across.numeric:
        x = np.array(across.values, float)
        log_x = len(x) > 2 and x.min() > 0 and x.max() >= _RATIO_FOR_LOG_AXIS * x.min()
    else:
        names = list(map(as_typed, across.values)) if across else [table.plan.name]
        x = np.arange(len(names), dtype=float)
    order = np.argsort(x, stable=True)
    banded = table.plan.grid.seeds > 1 and len(table.lines) <= _MOST_BANDS

    def along(others: str, part: str) -> Floats:
        return np.array([each.scores.get(score, {}).get(part, np.nan) for each in table.lines[others]])[order]

    series = [
        Series(
            name or "mean", along(name, "mean"), (along(name, "low"), along(name, "high")) if banded else None
        )
        for name in table.lines
    ]
    limits = [
        Series(f"at {bound.side} {bound.value:g}", np.full(len(x), bound.value), dashed=True)
        for bound in table.bounds
        if bound.score == score
    ]
    return Chart(
        score,
        table.plan.meanings[score],
        [*series[: MAX_SERIES - len(limits)], *limits, *series[MAX_SERIES - len(limits) :]],
        x=x[order],
        x_label=across.key if across else "",
        x_names=names,
        log_x=bool(log_x),
        marked=True,
        caption="Means over the seeds, with their least and greatest." if banded else "",
    )
