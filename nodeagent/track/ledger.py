"""The crossings that one node holds, and how two nodes find out which of them the other lacks.

A ledger holds all it has heard since its `floor`, and the crossings of known tracks for ever. Its *digest*
counts each sensor's crossings in a few bands of age. A neighbour that counts more in some band sends
that sensor's crossings in it. This repairs losses, healed partitions and restarts alike, and since a
crossing is its own identity, nothing is ever counted twice.
"""

import numpy as np

from nodeagent.agent import State
from nodeagent.arrays import Array, Floats, Ints, Mask
from nodeagent.track.grouping import UNNUMBERED
from nodeagent.track.settings import TrackOrders

BEGINNING = -1e12
_RECENT_OBJECTS = (32, 8, 2)
EDGES = len(_RECENT_OBJECTS) + 1


def known_periods(settings: TrackOrders) -> tuple[Floats, Floats]:
    """The middle of each known track's time, and how far from it the object may cross a slanted line."""
    t0, t1 = np.reshape(settings.known_tracks, (-1, 6))[:, [0, 3]].T
    return (t0 + t1) / 2, abs(t1 - t0)


class Ledger:
    def __init__(self, sensors: int, settings: TrackOrders) -> None:
        self.sensors, self._numbers, self._periods = sensors, settings.known_objects, known_periods(settings)
        self.floor = BEGINNING
        # One complex number for each crossing, which NumPy sorts and searches by time, then by the rest.
        self.keys: Array = np.zeros(0, complex)
        self.unsent: Mask = np.zeros(0, bool)

    def columns(self, keys: Array | None = None) -> tuple[Floats, Ints, Ints]:
        """Time, sensor and object number."""
        keys = self.keys if keys is None else keys
        number, sensor = np.divmod(keys.imag.astype(np.int64), self.sensors)
        return keys.real, sensor, number + UNNUMBERED

    def pinned(self, time: Floats, number: Ints) -> Mask:
        """The crossings that may belong to a known track."""
        if self._numbers:
            return np.isin(number, self._numbers)
        middle, reach = self._periods
        return np.asarray((abs(time[:, None] - middle) <= reach).any(axis=1))

    def add(self, time: Floats, sensor: Ints, number: Ints, horizon: float, pass_on: bool) -> Array:
        """Take in what is plausible and new, and return its keys. Nothing has happened after `horizon`."""
        sound = (sensor < self.sensors) & (number >= UNNUMBERED) & (time <= horizon) & (time >= BEGINNING)
        time, sensor, number = time[sound], sensor[sound], number[sound]
        keys = time + 1j * (sensor + self.sensors * (number - UNNUMBERED))
        if (old := time < self.floor).any():
            keys = keys[~old | self.pinned(time, number)]
        if len(self.keys):
            keys = keys[self.keys.take(self.keys.searchsorted(keys), mode="clip") != keys]
        if len(keys):
            keys = np.unique(keys)
            places = self.keys.searchsorted(keys)
            self.keys, self.unsent = (
                np.insert(self.keys, places, keys),
                np.insert(self.unsent, places, pass_on),
            )
        return keys

    def take_unsent(self, most: int) -> Array:
        rows = np.flatnonzero(self.unsent)[:most]
        self.unsent[rows] = False
        return self.keys[rows]

    def prune(self, keep: Mask, floor: float) -> None:
        self.keys, self.unsent, self.floor = self.keys[keep], self.unsent[keep], floor

    def digest(self) -> tuple[Floats, Ints]:
        """The edges of the bands, and the counts by band and sensor. Band 0 is of the known tracks."""
        time = self.keys.real
        back = [objects * self.sensors for objects in _RECENT_OBJECTS]
        recent = [max(time[-count], self.floor) if count <= len(time) else self.floor for count in back]
        edges = np.array([self.floor, *recent])
        return edges, self._count(edges)[0]

    def _count(self, edges: Floats) -> tuple[Ints, Ints]:
        """The counts, and each crossing's cell among them; past the last cell if it is not counted."""
        time, sensor, number = self.columns()
        band = np.where(self.pinned(time, number), 0, edges.searchsorted(time, side="right"))
        size = (EDGES + 1) * self.sensors
        cell = np.where((time >= edges[0]) | self.pinned(time, number), band * self.sensors + sensor, size)
        return np.minimum(np.bincount(cell, minlength=size + 1)[:size], 2**16 - 1).reshape(
            EDGES + 1, -1
        ), cell

    def answer(self, edges: Floats, theirs: Ints) -> bool:
        """Queue what a neighbour's digest shows it to lack. Returns whether it holds something we lack."""
        edges = np.sort(edges)
        ours, cell = self._count(edges)
        self.unsent |= np.append(ours > theirs, False)[cell]
        wanted = np.append(True, edges >= self.floor)
        return bool((theirs > ours)[wanted].any())

    def save(self) -> State:
        return {"keys": self.keys.view(np.float64).copy(), "unsent": self.unsent.copy(), "floor": self.floor}

    def restore(self, state: State) -> None:
        self.keys, self.unsent = np.array(state["keys"]).view(complex), np.array(state["unsent"])
        self.floor = state["floor"]
