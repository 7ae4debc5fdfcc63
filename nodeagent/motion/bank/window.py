"""A node's recent readings and its sources', and what is learned from them in one beat.

A *window* is (node, tap, source): six taps a lag apart, newest first, with the node itself as source 0.
The node's reading at the middle tap is predicted from the taps on both sides. Its sources' readings at
that same moment are left out: they predict well under any fast candidate, and so say nothing of motion.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache

import numpy as np

from nodeagent.agent import Delivery, Kind, Rows
from nodeagent.arrays import Array, Floats, Ints, Mask, Table
from nodeagent.motion.bank import kriging
from nodeagent.motion.bank.layout import SOURCES, Scales
from nodeagent.motion.bank.settings import BankSettings

TAPS, TARGET = 6, 2
ABSENT = np.finfo(np.float32).max
"""Stands for NaN on the wire, which carries only finite numbers."""

TAP_OF, SOURCE_OF = np.array(
    [(tap, source) for tap in (0, 1, 3, 4) for source in range(SOURCES) if source or tap > TARGET]
).T
"""Where in a window each possible predictor is."""


@dataclass(frozen=True)
class Window:
    values: Floats
    """NaN where unknown."""
    offsets: Array
    """(node, tap or 1, source): from the node at the target tap, as x + iy in metres."""
    lags: Floats
    """(node or 1, tap, source or 1): how many lags before the target."""
    live: Mask
    """(node, source): those that count."""


class Neighbourhood(ABC):
    """Gathers readings over the links. Its arrays are part of the agent's state."""

    kinds: Mapping[str, Kind]

    def __init__(self, scales: Scales, settings: BankSettings) -> None:
        self.scales, self.settings = scales, settings
        self.length = (TAPS + 1) * 2**scales.top_level

    @abstractmethod
    def blank_state(self) -> Table: ...

    @abstractmethod
    def record(self, state: Table, beat: int, value: Floats, position: Floats) -> None:
        """Begin a beat with the node's own reading."""

    @abstractmethod
    def send(self, state: Table, turn: int) -> Mapping[str, Rows]: ...

    @abstractmethod
    def receive(self, state: Table, inbox: Mapping[str, Delivery]) -> None: ...

    @abstractmethod
    def window(self, state: Table) -> Window: ...

    @abstractmethod
    def predict(self, state: Table, window: Window, predictors: Array, wanted: Mask) -> Array:
        """Every candidate's prediction from (node, predictor) values, at least for the `wanted` nodes."""

    def weights(self, state: Table, window: Window, usable: Mask, slots: Ints) -> tuple[Array, Array]:
        bucket = state["bucket"][slots, None]
        usual = np.where(bucket, kriging.BUCKET_LENGTH, kriging.LENGTH) * self.scales.spacing
        length = self.settings.length_scale or usual
        offsets, lags = (
            np.broadcast_to(part, window.values.shape)[slots][:, TAP_OF, SOURCE_OF]
            for part in (window.offsets, window.lags)
        )
        ages = lags / kriging.LIFETIME
        if self.settings.lifetime:
            ages = lags * self.scales.lag_seconds(state["level"][slots])[:, None] / self.settings.lifetime
        shifts = lags * self.scales.stretch * self.scales.spacing / length
        nugget = np.where(bucket, kriging.BUCKET_NUGGET, kriging.NUGGET)
        noise = np.where(usable[slots], nugget, kriging.UNUSABLE)
        return kriging.kriging_weights(offsets / length, shifts, ages, noise)


def open_row(history: Array, beat: int, elapsed: Ints) -> None:
    """Clear the rows of a (node, beat, ...) ring that this beat and any skipped ones take over."""
    length = history.shape[1]
    history[:, beat % length] = np.nan
    for slot in np.flatnonzero(elapsed > 1):
        history[slot, (beat - np.arange(min(elapsed[slot], length))) % length] = np.nan


@cache
def _triangles(level: int) -> Floats:
    lag = 2**level
    ages = np.arange((TAPS + 1) * lag - 1)
    weights: Floats = np.maximum(lag - np.abs(ages - tap_ages(np.array(level))[:, None]), 0) / lag**2
    return weights


def tap_ages(level: Ints) -> Ints:
    """Beats since the centre of each tap, along a new last axis."""
    ages: Ints = (np.arange(TAPS) + 1) * 2 ** level[..., None] - 1
    return ages


def tapped(history: Array, beat: int, level: Ints) -> Floats:
    """The taps of a (node, beat, column) ring. Each averages over a lag either side, skipping gaps."""
    taps = np.empty((len(history), TAPS, history.shape[2]))
    for each in np.unique(level):
        slots, triangles = np.flatnonzero(level == each), _triangles(int(each))
        recent = history[slots[:, None], (beat - np.arange(triangles.shape[1])) % history.shape[1]]
        if each:
            known = ~np.isnan(recent)
            share = triangles @ known.astype(float)
            recent = (
                triangles @ np.where(known, recent, 0).astype(float) / np.where(share > 0.3, share, np.nan)
            )
        taps[slots] = recent
    return taps


def known_mean(values: Array, axis: int) -> Floats:
    """Like `np.nanmean`, without its warning where nothing is known."""
    known = ~np.isnan(values)
    count = known.sum(axis=axis)
    mean: Floats = np.where(known, values, 0).sum(axis=axis) / np.where(count, count, np.nan)
    return mean


def filled(values: Floats) -> Floats:
    """Bridge a gap from the taps next to it, or failing that from the other sources or the other taps."""
    slots = np.flatnonzero(np.isnan(values).any(axis=(1, 2)))
    if not len(slots):
        return values
    part = values[slots]
    edge = np.full_like(part[:, :1], np.nan)
    newer, older = np.concatenate([edge, part[:, :-1]], axis=1), np.concatenate([part[:, 1:], edge], axis=1)
    between = np.where(np.isnan(newer), older, np.where(np.isnan(older), newer, (newer + older) / 2))
    part = np.where(np.isnan(part), between, part)
    part = np.where(np.isnan(part), known_mean(part, 2)[:, :, None], part)
    values = values.copy()
    values[slots] = np.where(np.isnan(part), known_mean(part, 1)[:, None], part)
    return values


def to_wire(values: Array) -> Array:
    return np.where(np.isnan(values), ABSENT, values).astype(np.float32)


def from_wire(values: Array) -> Array:
    return np.where(values == ABSENT, np.float32(np.nan), values)
