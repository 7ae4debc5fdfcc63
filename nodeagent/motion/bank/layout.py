"""What follows from the layout alone: whose readings a node uses, and the units of length and time.

Lengths are counted in *spacings*. A *beat* is the whole number of steps over which a node averages before
it speaks: 1, unless the sensors are read far more often than the field can cross between them. A node's
*lag* is `2**level` beats, and its level follows the data.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from nodeagent.agent import Group
from nodeagent.arrays import Array, Floats, Ints
from nodeagent.motion.bank.candidates import SPEEDS
from nodeagent.motion.bank.settings import BankSettings

SOURCES = 13
"""How many nodes' readings a node keeps: its own first, then those around it."""
NOBODY = -1

_CONSIDERED = 48  # nearest nodes, from which the sources are picked
_USUAL_SPEED = 10.0  # m/s, of weather; only the first guess
_USUAL_SHIFT = 0.5  # spacings per lag, at which motion shows best
_FINER_LEVELS, _TOP_LEVEL = 2, 5
_SURVEYED = 500  # nodes, enough for a median
_NEAR_GAP, _FAR_GAP = 0.4, 0.9  # of the range, at most, or readings could not be relayed
_THINNING = 0.8  # of a source's distance: its gap from the nearer ones


class Surroundings:
    """Finds any node's sources. The answer depends only on the layout, so all nodes agree on it."""

    def __init__(self, group: Group, settings: BankSettings) -> None:
        self.positions = group.positions
        self.placed = np.flatnonzero(np.isfinite(group.positions).all(axis=1))
        self.tree = KDTree(group.positions[self.placed])
        # Sources much closer together than the field moves in a step would all tell the same.
        shift = usual_speed(settings) * group.step_seconds
        self.gap = min(0.5 * shift, _NEAR_GAP * group.range)
        self.far_gap = min(shift, _FAR_GAP * group.range)

    def nearest(self, nodes: Ints) -> Ints:
        """The nodes around each of `nodes`, nearest first, padded with `NOBODY`."""
        count = min(_CONSIDERED, max(len(self.placed), SOURCES))
        here = self.positions[nodes]
        found = self.tree.query(np.nan_to_num(here), k=count)[1]
        near: Ints = np.append(self.placed, NOBODY)[found]
        near[(near == nodes[:, None]) | np.isnan(here.sum(axis=1, keepdims=True))] = NOBODY
        return near

    def sources(self, nodes: Ints) -> Ints:
        """Each node itself, then the nearest that keep a gap between them, then the nearest of the rest."""
        near = self.nearest(nodes)
        places = self.offsets(nodes, near)
        crowded = np.abs(places) < self.gap
        gaps = np.clip(_THINNING * np.abs(places), self.gap, self.far_gap)
        for rank in range(near.shape[1] - 1):
            taken = ~crowded[:, rank] & (near[:, rank] != NOBODY)
            close = np.abs(places[:, rank + 1 :] - places[:, rank, None]) < gaps[:, rank + 1 :]
            crowded[:, rank + 1 :] |= close & taken[:, None]
        order = np.argsort(np.where(near == NOBODY, 2, crowded), axis=1, kind="stable")
        return np.column_stack([nodes, np.take_along_axis(near, order[:, : SOURCES - 1], axis=1)])

    def offsets(self, nodes: Ints, others: Ints) -> Array:
        """From each node to each of its `others`, as x + iy in metres; 0 for `NOBODY`."""
        apart: Floats = self.positions[others] - self.positions[nodes, None]
        return np.where(others == NOBODY, 0, np.nan_to_num(apart[..., 0] + 1j * apart[..., 1]))

    def spacing(self) -> float:
        """The median distance from a node to its first three sources; 0 if there are none."""
        nodes = self.placed[:: len(self.placed) // _SURVEYED + 1]
        distances = np.abs(self.offsets(nodes, self.sources(nodes)[:, 1:4]))
        return float(np.median(distances[distances > 0])) if distances.any() else 0.0


def usual_speed(settings: BankSettings) -> float:
    return settings.max_speed / 4 if settings.max_speed else _USUAL_SPEED


@dataclass(frozen=True)
class Scales:
    spacing: float
    """In metres."""
    beat: int
    beat_seconds: float
    first_level: int
    top_level: int
    stretch: float
    """By which the candidates are sped up, to reach a `max_speed` beyond the usual ones."""

    @classmethod
    def of(cls, group: Group, settings: BankSettings, spacing: float) -> "Scales":
        if group.moving or not spacing:
            # Vehicles may all start from one depot, or far apart.
            spacing = float(np.clip(spacing or group.range, 0.4 * group.range, group.range))
        if settings.lag:
            beat, first, top = max(1, round(settings.lag / group.step_seconds)), 0, 0
        else:
            steps = _USUAL_SHIFT * spacing / usual_speed(settings) / group.step_seconds
            octaves = max(0, round(math.log2(steps)))
            first, top = min(octaves, _FINER_LEVELS), _TOP_LEVEL
            beat = 2 ** (octaves - first)
        seconds = beat * group.step_seconds
        stretch = max(1.0, (settings.max_speed or 0) * seconds / spacing / float(SPEEDS[-1]))
        return cls(spacing, beat, seconds, first, top, stretch)

    def lag_seconds(self, level: Ints) -> Floats:
        return self.beat_seconds * 2.0**level

    def speed_unit(self, level: Ints) -> Floats:
        """A candidate speed of 1, in m/s."""
        return self.stretch * self.spacing / self.lag_seconds(level)
