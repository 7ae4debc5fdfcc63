"""Batches: the rows of one kind on the wire, as a table with a column `node` that names each sender."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from nodeagent.agent import Kind, Rows
from nodeagent.arrays import Ints, Mask, Table, take
from nodeagent.wire import WireError

HEADER_BYTES = 12
"""Charged to each message in the byte counts: its sender, step, round and kind."""


class Schema:
    """A `Kind`, ready to cast, check and weigh batches."""

    def __init__(self, name: str, kind: Kind) -> None:
        self.name = name
        self.patience = kind.patience
        self.max_rows = kind.max_rows
        self.types: dict[str, np.dtype[Any]] = {key: np.dtype(code) for key, code in kind.columns.items()}
        self.addressed = "to" in self.types
        self.row_bytes = sum(dtype.itemsize for dtype in self.types.values())

    def empty(self) -> Table:
        return {name: np.zeros(0, dtype) for name, dtype in self.types.items()}

    def cast(self, rows: Rows, nodes: Ints) -> Table:
        """An agent's rows in their wire types, sorted, so a group hears itself just as others hear it."""
        batch: Table = {"node": nodes[rows.slot].astype("<i4")}
        with np.errstate(over="ignore"):  # What overflows is not finite, and is dropped as such.
            batch |= {name: rows[name].astype(dtype.base) for name, dtype in self.types.items()}
        self._check_shapes(batch)
        return self.sort(batch)

    def check(self, batch: object) -> Table:
        """A peer's batch, sorted, if it is exactly what the kind declares."""
        if not isinstance(batch, dict) or batch.keys() != {"node", *self.types}:
            raise WireError(f"'{self.name}' has the wrong columns")
        self._check_shapes(batch)
        if not self.finite(batch).all():
            raise WireError(f"'{self.name}' holds a number that is not finite")
        batch = self.sort(batch)
        self.messages(batch)
        return batch

    def _check_shapes(self, batch: Mapping[str, Any]) -> None:
        count = np.size(batch["node"]) if isinstance(batch["node"], np.ndarray) else -1
        for name, dtype in {"node": np.dtype("<i4"), **self.types}.items():
            column = batch[name]
            if not isinstance(column, np.ndarray) or column.dtype != dtype.base:
                raise WireError(f"column '{name}' of '{self.name}' has the wrong type")
            if column.shape != (count, *dtype.shape):
                raise WireError(f"column '{name}' of '{self.name}' has the wrong shape {column.shape}")

    def finite(self, batch: Table) -> Mask:
        good = np.ones(len(batch["node"]), bool)
        for name, dtype in self.types.items():
            if dtype.base.kind == "f" and not (flags := np.isfinite(batch[name])).all():
                good &= flags.reshape(len(good), -1).all(axis=1)
        return good

    def _keys(self, batch: Table) -> Ints:
        keys = batch["node"].astype(np.int64)
        return (keys << 32) + batch["to"].astype(np.int64) if self.addressed else keys

    def sort(self, batch: Table) -> Table:
        keys = self._keys(batch)
        return batch if (keys[1:] >= keys[:-1]).all() else take(batch, np.argsort(keys, kind="stable"))

    def messages(self, batch: Table) -> tuple[Ints, Ints]:
        """The first row and the row count of each message in a sorted batch."""
        keys = self._keys(batch)
        edges = np.ones(len(keys) + 1, bool)
        edges[1:-1] = keys[1:] != keys[:-1]
        bounds = np.flatnonzero(edges)
        counts = bounds[1:] - bounds[:-1]
        if counts.max(initial=0) > self.max_rows:
            raise WireError(f"a '{self.name}' message has more than {self.max_rows} rows")
        return bounds[:-1], counts

    def message_bytes(self, counts: Ints) -> Ints:
        return HEADER_BYTES + counts * self.row_bytes
