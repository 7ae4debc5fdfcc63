"""The events in a record: spells in which the network could tell the motion."""

from dataclasses import dataclass

import numpy as np

from nodeagent.arrays import Floats, Table

_ENOUGH_NODES = 0.2  # The share of the reporting nodes that must be `ok`.
_BRIDGED_STEPS, _BRIDGED_SECONDS = 6, 1800
_SHORTEST_STEPS = 3


@dataclass(frozen=True)
class Event:
    first: int
    last: int
    peak: int
    """The step at which the field was most active."""
    u: float
    v: float
    sigma: float
    sure: float
    """The mean share of the reporting nodes that were `ok`."""
    size: float
    """The sum of the activity."""


def find_events(course: Table, step_seconds: float) -> list[Event]:
    """`course` has for each step the `activity`, the share `ok`, and those nodes' median `u`, `v` and
    `sigma`.
    """
    told = np.flatnonzero(course["ok"] >= _ENOUGH_NODES)
    breaks = np.flatnonzero(np.diff(told) > max(_BRIDGED_STEPS, min(_BRIDGED_SECONDS / step_seconds, 30))) + 1
    events = []
    for steps in np.split(told, breaks):
        if len(steps) >= _SHORTEST_STEPS:
            span, activity = slice(steps[0], steps[-1] + 1), course["activity"]
            u, v, sigma = (float(np.median(course[name][steps])) for name in ("u", "v", "sigma"))
            peak, sure = int(steps[activity[steps].argmax()]), float(course["ok"][span].mean())
            events.append(
                Event(int(steps[0]), int(steps[-1]), peak, u, v, sigma, sure, float(activity[span].sum()))
            )
    return events


def worth_showing(course: Table) -> Floats:
    """The activity, favouring the steps at which the motion is known."""
    weighted: Floats = course["activity"] * (0.2 + course["ok"])
    return weighted
