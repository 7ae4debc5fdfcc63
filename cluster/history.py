"""What a run produced, step by step, kept on disk to outlive the driver and spare its memory."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from fieldserver.server import WorldReport
from nodeagent.arrays import Array, Table, stack, take
from nodeagent.checkpoint import TornRecordError, read_record
from nodeagent.errors import InputError
from nodeagent.host.host import Report
from nodeagent.host.radio import NODE_COUNTS


@dataclass(frozen=True)
class StepRecord:
    """All hosts' reports of one step, with each table in node order whatever the grouping."""

    step: int
    tables: dict[str, Table]
    """The agents' estimates and the world's log, by name."""
    traffic: Table
    causes: dict[str, int]

    @classmethod
    def merge(cls, world: WorldReport, reports: Sequence[Report]) -> "StepRecord":
        names = dict.fromkeys(name for report in reports for name in report.tables)
        tables = {name: by_node([report.tables.get(name, {}) for report in reports]) for name in names}
        causes: Counter[str] = sum((Counter(report.causes) for report in reports), Counter())
        traffic = by_node([report.traffic for report in reports])
        return cls(reports[0].step, {**world.log, **tables}, traffic, dict(causes))


def by_node(tables: Sequence[Table]) -> Table:
    """Several hosts' tables as one. Empty tables need have no columns."""
    if not (filled := [table for table in tables if table]):
        return {}
    table = stack(filled)
    node = table["node"]
    return table if (node[1:] >= node[:-1]).all() else take(table, np.argsort(node, kind="stable"))


@dataclass(frozen=True)
class TrafficTotals:
    by_node: Table
    by_step: Table
    causes: dict[str, int]


@dataclass(frozen=True)
class History:
    """Reads a journal. Each method reads it afresh."""

    path: Path
    steps: int
    nodes: int

    def records(self) -> Iterator[StepRecord]:
        with self.path.open("rb") as file:
            while True:
                try:
                    yield StepRecord(**read_record(file))
                except EOFError:
                    return
                except TornRecordError as error:
                    raise InputError(f"{self.path}: a record is damaged: {error}. Start afresh.") from error

    def tables(self, name: str) -> Iterator[tuple[int, Table]]:
        """The steps that have this table, each with its rows."""
        return ((record.step, record.tables[name]) for record in self.records() if record.tables.get(name))

    def table(self, name: str) -> Table:
        """All rows, with a column `step`; no columns if there never were any."""
        parts = [
            {**table, "step": np.full(len(next(iter(table.values()))), step)}
            for step, table in self.tables(name)
        ]
        return stack(parts) if parts else {}

    def grids(self, name: str, blanks: Mapping[str, np.generic]) -> dict[str, Array]:
        """Columns as (step, node) arrays, each of the type and value of its blank where a node has no row."""
        ((_, grids),) = self.blocks({name: blanks}, self.steps)
        return grids[name]

    def blocks(
        self, blanks: Mapping[str, Mapping[str, np.generic]], length: int
    ) -> Iterator[tuple[range, dict[str, Table]]]:
        """Like `grids`, for several tables by name, and `length` steps at a time."""
        records = self.records()
        record = next(records, None)
        for start in range(0, self.steps, length):
            steps = range(start, min(start + length, self.steps))
            grids = {
                name: {column: np.full((len(steps), self.nodes), blank) for column, blank in columns.items()}
                for name, columns in blanks.items()
            }
            while record and record.step < steps.stop:
                for name in grids.keys() & record.tables.keys():
                    table = record.tables[name]
                    for column, grid in grids[name].items() if table else ():
                        grid[record.step - start, table["node"]] = table[column]
                record = next(records, None)
            yield steps, grids

    @cached_property
    def traffic(self) -> TrafficTotals:
        totals: Table = {name: np.zeros(self.nodes, np.int64) for name in NODE_COUNTS}
        by_step: Table = {name: np.zeros(self.steps, np.int64) for name in NODE_COUNTS}
        causes: Counter[str] = Counter()
        for record in self.records():
            causes.update(record.causes)
            for name in NODE_COUNTS:
                totals[name][record.traffic["node"]] += record.traffic[name]
                by_step[name][record.step] += record.traffic[name].sum(dtype=np.int64)
        return TrafficTotals(totals, by_step, dict(sorted(causes.items())))
