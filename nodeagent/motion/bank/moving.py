"""The neighbourhood of a node that moves.

Its neighbours may all be new, so each message holds the sender's whole recent track, and the weights are
worked out afresh in every beat.
"""

from collections.abc import Mapping

import numpy as np

from nodeagent.agent import Delivery, Group, Kind, Rows
from nodeagent.arrays import Array, Floats, Mask, Table
from nodeagent.motion.bank.candidates import COUNT
from nodeagent.motion.bank.layout import SOURCES, Scales
from nodeagent.motion.bank.settings import BankSettings
from nodeagent.motion.bank.window import (
    SOURCE_OF,
    TAP_OF,
    TAPS,
    TARGET,
    Neighbourhood,
    Window,
    from_wire,
    known_mean,
    open_row,
    tap_ages,
    tapped,
    to_wire,
)

_BATCH = 512  # nodes whose weights are held at a time
_FARTHEST = 1000.0  # spacings; a position beyond that is garbled


class MovingNeighbourhood(Neighbourhood):
    kinds: Mapping[str, Kind] = {"track": Kind({"taps": ("<f4", (TAPS, 3)), "level": "u1"})}

    def __init__(self, group: Group, scales: Scales, settings: BankSettings) -> None:
        super().__init__(scales, settings)
        self.size = group.size

    def blank_state(self) -> Table:
        return {"track": np.full((self.size, self.length, 3), np.nan, np.float32)}

    def record(self, state: Table, beat: int, value: Floats, position: Floats) -> None:
        open_row(state["track"], beat, state["elapsed"])
        row = np.column_stack([value, position])
        state["track"][:, beat % self.length] = np.where(
            np.isnan(row.sum(axis=1, keepdims=True)), np.nan, row
        )
        self.tracks = np.full((self.size, SOURCES, TAPS, 3), np.nan)
        self.tracks[:, 0] = tapped(state["track"], beat, state["level"])
        self.levels = np.repeat(state["level"][:, None], SOURCES, axis=1)

    def send(self, state: Table, turn: int) -> Mapping[str, Rows]:
        if turn:
            return {}
        slot = np.flatnonzero(~np.isnan(self.tracks[:, 0, :, 0]).all(axis=1))
        columns = {"taps": to_wire(self.tracks[slot, 0]), "level": state["level"][slot].astype(np.uint8)}
        return {"track": Rows(slot, columns)}

    def receive(self, state: Table, inbox: Mapping[str, Delivery]) -> None:
        if not len(heard := inbox["track"]):
            return
        taps = from_wire(heard.payload["taps"]).astype(float)
        apart = known_mean(taps[:, :, 1:], 1)[heard.row] - self.tracks[heard.slot, 0, TARGET, 1:]
        order = np.lexsort((np.hypot(*apart.T), heard.slot))
        source = 1 + np.arange(len(heard)) - np.searchsorted(heard.slot, heard.slot)
        kept = source < SOURCES
        slot, source, row = heard.slot[kept], source[kept], heard.row[order][kept]
        self.tracks[slot, source] = taps[row]
        self.levels[slot, source] = np.minimum(heard.payload["level"][row], self.scales.top_level)

    def window(self, state: Table) -> Window:
        values, x, y = np.ascontiguousarray(self.tracks.transpose(3, 0, 2, 1))
        places = x + 1j * y
        ages = tap_ages(self.levels).transpose(0, 2, 1)
        lags = (ages - ages[:, TARGET, None, :1]) / 2.0 ** state["level"][:, None, None]
        offsets = np.nan_to_num(places - places[:, TARGET, None, :1])
        astray = np.abs(offsets) > _FARTHEST * self.scales.spacing
        values[astray], offsets[astray] = np.nan, 0
        return Window(values, offsets, lags, (~np.isnan(values)).sum(axis=1) >= 2)

    def predict(self, state: Table, window: Window, predictors: Array, wanted: Mask) -> Array:
        usable = ~np.isnan(window.values[:, TAP_OF, SOURCE_OF]) & window.live[:, SOURCE_OF]
        predictions, due = np.zeros((self.size, COUNT), np.float32), np.flatnonzero(wanted)
        for start in range(0, len(due), _BATCH):
            slots = due[start : start + _BATCH]
            chosen, weights = self.weights(state, window, usable, slots)
            values = predictors.take(chosen + len(SOURCE_OF) * slots[:, None, None])
            predictions[slots] = np.einsum("ncp,ncp->nc", weights, values)
        return predictions
