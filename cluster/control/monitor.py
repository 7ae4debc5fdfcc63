"""The latest news of each node and link, gathered from the hosts' reports."""

import time
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from cluster.control.changes import active
from cluster.faults import describe, describe_quality, fault_plan
from cluster.history import StepRecord
from cluster.scenario import Links
from nodeagent.arrays import Floats, Ints, Table, stack, take
from nodeagent.host.radio import NODE_COUNTS

MAX_NODES = 2000
"""A status lists the first so many nodes, and the links among them."""
RECENT_STEPS = 10

Glance = Callable[[Mapping[str, Table]], Table]
"""From one step's tables, a row for each node with news: `node`, `status`, and perhaps `u` and `v`."""


class Monitor:
    def __init__(self, names: Sequence[str], positions: Floats, links: Ints, glance: Glance) -> None:
        self.names, self.step, self._glance = names, -1, glance
        self._count = min(len(names), MAX_NODES)
        self._positions, self._links = positions, links[(links < self._count).all(axis=1)]
        self._totals = {name: np.zeros(self._count, np.int64) for name in NODE_COUNTS}
        self._heard_at = np.full(self._count, np.nan)
        self._last_step = np.full(self._count, -1)
        self._news: dict[str, Any] = {"status": np.full(self._count, "", object)}
        self._news |= {name: np.full(self._count, np.nan) for name in "uv"}
        self._recent: deque[tuple[int, Table]] = deque()

    def see(
        self, record: StepRecord, by_link: Sequence[Table | None] = (), positions: Floats | None = None
    ) -> None:
        """Take in a step's reports, from all hosts or only some. A step seen before changes nothing."""
        traffic = self._listed(record.traffic)
        traffic = take(traffic, self._last_step[traffic["node"]] < record.step)
        self.step = max(self.step, record.step)
        self._heard_at[traffic["node"]], self._last_step[traffic["node"]] = time.monotonic(), record.step
        for name, total in self._totals.items():
            total[traffic["node"]] += traffic[name]
        if news := self._glance({name: self._listed(table) for name, table in record.tables.items()}):
            for name in news.keys() & self._news.keys():
                self._news[name][news["node"]] = news[name]
        if positions is not None:
            self._positions, self._links = positions, self._links[:0]  # Only links in use are then known.
        if len(traffic["node"]):
            self._recent += [(record.step, self._listed(table)) for table in by_link if table]
        while self._recent and self._recent[0][0] <= self.step - RECENT_STEPS:
            self._recent.popleft()

    def _listed(self, table: Table) -> Table:
        if len(self.names) == self._count or "node" not in table:
            return table
        return take(table, np.flatnonzero(table["node"] < self._count))

    def status(self, links: Links, step: int) -> dict[str, Any]:
        """Nodes and links, with the faults of `links` that are in force at `step`."""
        down = fault_plan(links, self.names, 0).down(step, np.arange(self._count))
        nodes = [
            {
                "name": self.names[node],
                "x": self._positions[node, 0],
                "y": self._positions[node, 1],
                "state": "down" if down is not None and down[node] else "unheard" if last < 0 else "up",
                "step": None if last < 0 else last,
                "age": time.monotonic() - self._heard_at[node],
                **{name: column[node] for name, column in (self._news | self._totals).items()},
            }
            for node, last in enumerate(self._last_step)
        ]
        standing = [f"{words} on all links"] if (words := describe_quality(links)) else []
        return {
            "step": None if self.step < 0 else self.step,
            "node_count": len(self.names),
            "nodes": nodes,
            "links": self._link_status(links, step),
            "faults": [*standing, *map(describe, active(links, step))],
        }

    def _link_status(self, links: Links, step: int) -> list[dict[str, Any]]:
        pairs, delivered = np.zeros((0, 2), np.int64), np.zeros(0, bool)
        if self._recent:
            seen = stack([table for _, table in self._recent])
            seen = take(seen, seen["sender"] < self._count)
            pairs, delivered = np.stack([seen["sender"], seen["node"]], axis=1), seen["delivered"]
        ends, index = np.unique(np.sort(np.concatenate([pairs, self._links])), axis=0, return_inverse=True)
        index = index.ravel()[: len(pairs)]
        good, bad = (np.bincount(index[which], minlength=len(ends)) for which in (delivered, ~delivered))
        degraded, cut = np.zeros(len(ends), bool), np.zeros((2, len(ends)), bool)
        for fault in fault_plan(links, self.names, 0).links:
            for way in (0, 1) if fault.covers(step) else ():
                chosen = fault.selects(ends[:, way], ends[:, 1 - way], self._positions)
                degraded |= chosen
                cut[way] |= chosen & (fault.loss == 1)
        states = np.select([cut.all(axis=0), cut.any(axis=0), degraded], ["cut", "one way", "degraded"], "up")
        return [
            {"a": self.names[a], "b": self.names[b], "state": state, "delivered": heard, "dropped": lost}
            for (a, b), state, heard, lost in zip(ends, states, good, bad, strict=True)
        ]
