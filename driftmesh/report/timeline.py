"""Which of a run's steps a page shows."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from driftmesh.report.packing import MAX_SHOWN_STEPS, spread
from nodeagent.arrays import Array

_SHARE_FOR_EVENTS = 0.7


@dataclass(frozen=True)
class Timeline:
    """`seconds` is the time of every step, counted from the first; `activity` how eventful each is."""

    seconds: Array
    activity: Array | None = None

    def __len__(self) -> int:
        return len(self.seconds)

    @cached_property
    def shown(self) -> Array:
        """The steps at which the slider stops."""
        return self.choose(MAX_SHOWN_STEPS)

    @property
    def most_eventful(self) -> int | None:
        if self.activity is None or not (self.activity > 0).any():
            return None
        return int(np.nanargmax(self.activity))

    def choose(self, limit: int) -> Array:
        """At most `limit` steps. Evenly spaced ones alone would step over the showers in a dry month."""
        if self.activity is None or len(self) <= limit:
            return spread(len(self), limit)
        busiest = np.argsort(-self.activity, stable=True)[: int(_SHARE_FOR_EVENTS * limit)]
        busiest = busiest[self.activity[busiest] > 0]
        return np.union1d(busiest, spread(len(self), limit - len(busiest)))
