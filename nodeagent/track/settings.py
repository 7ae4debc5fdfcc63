"""What tripwire nodes are told before they start."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from nodeagent.errors import InputError
from nodeagent.track.anchors import collinear
from nodeagent.track.geometry import MIN_SENSORS

MAX_SENSORS = 128


@dataclass(frozen=True)
class TrackSettings:
    """The `estimator` keys of a scenario."""

    gap: float | None = None
    """Seconds without a crossing that end an object's passage. Learned from the crossings if None."""
    window: int = 128
    """Objects that a node keeps whole. Older ones live on in a summary of fixed size."""
    hops: int = 3
    """How far a crossing is pushed within one step. Further nodes ask for it in the next."""
    sentinels: int = 0
    """Nodes that keep watch while the others sleep. With 0, none sleeps."""
    anchor_error: float = 0.0
    """The standard error of the known positions or tracks, in metres."""

    def __post_init__(self) -> None:
        limits = {"gap": (1e-9, 1e9), "window": (8, 4096), "hops": (1, 64), "sentinels": (0, MAX_SENSORS)}
        for name, (least, most) in (limits | {"anchor_error": (0, 1e6)}).items():
            if (value := getattr(self, name)) is not None and not least <= value <= most:
                raise InputError(f"{name} must be from {least:g} to {most:g}, not {value}")


@dataclass(frozen=True)
class TrackOrders(TrackSettings):
    """What a track agent is built with: the settings, and what the job knows about this network."""

    known_tracks: tuple[tuple[float, float, float, float, float, float], ...] = ()
    """t0, x0, y0, t1, x1, y1, on the samples' clock."""
    known_objects: tuple[int, ...] = ()
    """The object number of each known track, if samples carry one. Otherwise they are matched by time."""
    known_sensors: tuple[tuple[int, float, float], ...] = ()
    """node, x, y."""
    last_step: int | None = None
    """Where a replay ends: nodes then close what is open, and hand in all that they know. None if live."""
    estimator: Any = None
    """A plug-in's own settings, if they are a subclass of `TrackSettings`."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.known_tracks and self.known_sensors:
            raise InputError("there are both known tracks and known sensors. Give only one of the two.")
        if not all(
            math.isfinite(value) for row in (*self.known_tracks, *self.known_sensors) for value in row
        ):
            raise InputError("an anchor holds a number that is not finite. Correct it.")
        if self.known_objects and len(self.known_objects) != len(self.known_tracks):
            raise InputError("known_objects needs one number for each known track. Match them up.")
        if self.known_tracks:
            self._check_tracks()
        if self.known_sensors:
            self._check_sensors()

    def _check_tracks(self) -> None:
        if len(self.known_tracks) < 2:
            raise InputError(
                "one known track cannot fix the frame. Give at least two, along different lines."
            )
        for number, (t0, x0, y0, t1, x1, y1) in enumerate(self.known_tracks, 1):
            if t0 == t1 or (x0, y0) == (x1, y1):
                raise InputError(
                    f"known track {number} has no velocity. Give two different times and places."
                )
        if collinear(np.reshape(self.known_tracks, (-1, 3))[:, 1:]):
            raise InputError(
                "the known tracks are collinear, so nothing fixes distances across their line. "
                "Add a track that crosses it or runs well beside it."
            )

    def _check_sensors(self) -> None:
        if (count := len({row[0] for row in self.known_sensors})) < MIN_SENSORS:
            raise InputError(f"fewer than six sensors have a known position ({count}). Give at least six.")
        if collinear(np.array(self.known_sensors)[:, 1:]):
            raise InputError(
                "the known sensors are collinear, so nothing fixes distances across their line. "
                "Add positions well off that line, such as on the other wall, or use known tracks."
            )
