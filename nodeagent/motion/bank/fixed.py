"""The neighbourhood of a node that stands still.

Everyone can work out everyone's sources from the layout, so a message is just one reading for each of the
sender's sources. Repeating it in every round carries readings three hops, and repairs lost messages.
"""

from collections.abc import Mapping

import numpy as np
from scipy.sparse import csr_array

from nodeagent.agent import Delivery, Group, Kind, Rows
from nodeagent.arrays import Array, Floats, Mask, Table
from nodeagent.motion.bank.candidates import COUNT
from nodeagent.motion.bank.kriging import PREDICTORS
from nodeagent.motion.bank.layout import NOBODY, SOURCES, Scales, Surroundings
from nodeagent.motion.bank.settings import BankSettings
from nodeagent.motion.bank.window import (
    ABSENT,
    SOURCE_OF,
    TAPS,
    TARGET,
    Neighbourhood,
    Window,
    open_row,
    tapped,
    to_wire,
)

_BATCH = 512  # nodes whose weights are computed at a time


class FixedNeighbourhood(Neighbourhood):
    kinds: Mapping[str, Kind] = {
        "reading": Kind({"value": "<f4"}),
        "readings": Kind({"values": ("<f4", (SOURCES,))}),
    }

    def __init__(self, group: Group, around: Surroundings, scales: Scales, settings: BankSettings) -> None:
        super().__init__(scales, settings)
        self.size, self.everyone = group.size, len(group.positions)
        sources = around.sources(group.nodes)
        self.offsets = around.offsets(group.nodes, sources)

        near = around.nearest(group.nodes)
        audible = (near != NOBODY) & (np.abs(around.offsets(group.nodes, near)) <= group.range * (1 + 1e-6))
        slot, sender = np.nonzero(audible)[0], near[audible]
        order = np.lexsort((sender, slot))
        slot, sender = slot[order], sender[order]
        senders, which = np.unique(sender, return_inverse=True)
        theirs = around.sources(senders)[which]
        # For each link, the receiver's column for each of the sender's, or SOURCES if it has no use for it.
        self.links = np.append(slot * self.everyone + sender, np.iinfo(np.int64).max)
        self.columns = np.full((len(slot) + 1, SOURCES), SOURCES, np.uint8)
        for column in range(1, SOURCES):
            self.columns[:-1][(theirs == sources[slot, column, None]) & (theirs != NOBODY)] = column

        # The weights depend only on what `fitted` records, so they are recomputed rather than saved.
        self.fitted = np.full(self.size, -1)
        entries = self.size * COUNT * PREDICTORS
        starts: Array = np.arange(0, entries + 1, PREDICTORS).astype("i4" if entries < 2**31 else "i8")
        self.matrix = csr_array(
            (np.zeros(entries, np.float32), np.zeros(entries, starts.dtype), starts),
            shape=(self.size * COUNT, self.size * len(SOURCE_OF)),
        )

    def blank_state(self) -> Table:
        return {
            "readings": np.full((self.size, self.length, SOURCES), np.nan, np.float32),
            "live": np.zeros((self.size, SOURCES), bool),
        }

    def record(self, state: Table, beat: int, value: Floats, position: Floats) -> None:
        self.beat = beat
        open_row(state["readings"], beat, state["elapsed"])
        self.newest = np.full((self.size, SOURCES + 1), ABSENT)
        self.newest[:, 0] = to_wire(value)

    def send(self, state: Table, turn: int) -> Mapping[str, Rows]:
        known = self.newest[:, :SOURCES] != ABSENT
        if turn == 0:
            slot = np.flatnonzero(known[:, 0])
            return {"reading": Rows(slot, {"value": self.newest[slot, 0]})}
        slot = np.flatnonzero(known.any(axis=1))
        return {"readings": Rows(slot, {"values": self.newest[slot, :SOURCES]})}

    def receive(self, state: Table, inbox: Mapping[str, Delivery]) -> None:
        for heard, name in ((inbox["reading"], "value"), (inbox["readings"], "values")):
            if len(heard):
                key = heard.slot * self.everyone + heard.sender
                link = np.searchsorted(self.links, key)
                link[self.links[link] != key] = -1
                values = heard[name].reshape(len(heard), -1)
                place = heard.slot[:, None] * (SOURCES + 1) + self.columns[link, : values.shape[1]]
                # All copies of a reading are equal, and any of them is below ABSENT.
                np.minimum.at(self.newest.reshape(-1), place.ravel(), values.ravel())

    def window(self, state: Table) -> Window:
        newest = self.newest[:, :SOURCES]
        state["readings"][:, self.beat % self.length] = np.where(newest == ABSENT, np.nan, newest)
        values = tapped(state["readings"], self.beat, state["level"])
        # A source joins and leaves reluctantly, since each change costs new weights.
        known = (~np.isnan(values)).sum(axis=1)
        state["live"] = np.where(state["live"], known >= 2, known >= 4)
        lags = (np.arange(TAPS, dtype=float) - TARGET)[None, :, None]
        return Window(values, self.offsets[:, None], lags, state["live"])

    def predict(self, state: Table, window: Window, predictors: Array, wanted: Mask) -> Array:
        needed = window.live @ 2 ** np.arange(SOURCES) + state["bucket"] * 2**SOURCES
        if self.settings.lifetime:
            needed += state["level"] << (SOURCES + 1)
        outdated = np.flatnonzero(wanted & (needed != self.fitted))
        shape = (self.size, COUNT, PREDICTORS)
        for start in range(0, len(outdated), _BATCH):
            slots = outdated[start : start + _BATCH]
            chosen, weights = self.weights(state, window, window.live[:, SOURCE_OF], slots)
            self.matrix.indices.reshape(shape)[slots] = chosen + len(SOURCE_OF) * slots[:, None, None]
            self.matrix.data.reshape(shape)[slots] = weights
        self.fitted[outdated] = needed[outdated]
        predictions: Array = self.matrix @ predictors.ravel()
        return predictions.reshape(self.size, COUNT)
