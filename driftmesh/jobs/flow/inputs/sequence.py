"""The images of a run, with their places and times."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from driftmesh.readers.rasters.raster import Axis
from fieldserver.flow.frames import Frames, Scale
from fieldserver.flow.world import Schedule
from fieldserver.projection import Projection
from nodeagent.arrays import Array, Floats

SizeCheck: TypeAlias = Callable[[int, int], None]
"""Refuses images of too many rows and columns, before any is read."""


@dataclass(frozen=True)
class Inputs:
    """Frames have rows along +y and columns along +x; the axes keep the input's own order."""

    frames: Frames
    x: Axis
    y: Axis
    times: Array | None
    """Of each frame, if known."""
    schedule: Schedule
    scale: Scale
    name: str
    units: str | None
    typical: float
    """The median of the first frame that shows anything."""
    in_pixels: bool = False
    """Whether the axes count pixels, as in plain pictures."""
    projection: Projection | None = None
    notes: tuple[str, ...] = ()

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.y.values), len(self.x.values)

    @property
    def in_metres(self) -> bool:
        """Whether velocities can be given in m/s."""
        return self.times is not None and not self.in_pixels

    @property
    def in_degrees(self) -> bool:
        """The projection is then only the reader's way to metres, and not that of the coordinates."""
        plate = self.projection is not None and self.projection.crs.startswith("+proj=eqc")
        return plate and bool(np.abs(self.x.values).max() <= 360)

    @property
    def places(self) -> tuple[Floats, Floats]:
        """x and y, ascending."""
        return self.x.metres[self.x.ascending], self.y.metres[self.y.ascending]

    @property
    def velocity_scale(self) -> Floats:
        """(2, row, column): one pixel a frame along each axis, in the result's unit."""
        if not self.in_metres:
            return np.ones((2, *self.shape))
        scale: Floats = np.array(np.meshgrid(*map(np.gradient, self.places))) / self.schedule.interval
        return scale

    def flip(self, images: Array) -> Array:
        """From the frames' order of rows and columns to the input's, or back."""
        return images[..., self.y.ascending, self.x.ascending]
