"""The images of a run, simulated or read, with their places and times."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np

from cluster.network import as_times
from driftmesh.jobs.flow.keys import CloudsSection, FlowScenario, ImagesSection
from driftmesh.readers.files import expand
from driftmesh.readers.grids import Grid, read_grid
from driftmesh.readers.message_text import counted, duration
from driftmesh.readers.options import ReadOptions
from driftmesh.readers.rasters.raster import Axis, centres, projected_plane
from driftmesh.scenario.draft import Draft
from fieldserver.flow.clouds import Clouds
from fieldserver.flow.frames import Cut, Frames, HeldFrames, Scale, choose_scale
from fieldserver.flow.world import LONGEST_GAP, NO_FRAME, Schedule
from fieldserver.projection import Projection
from nodeagent.arrays import Array, Floats
from nodeagent.errors import InputError

SizeCheck: TypeAlias = Callable[[int, int], None]
"""Refuses images of too many rows and columns, before any is read."""

SMALLEST_SIDE = 8
_CLOUD_FRAMES = 12
_SAFE_LIFETIME = 0.9
_TABLE_KEYS = ("date_order", "decimal", "encoding", "sheet")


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


@dataclass(frozen=True)
class FileFrames(Frames):
    """Read one at a time, by whichever process plays the world."""

    paths: tuple[str, ...]
    options: ReadOptions
    cut: Cut
    checksum: Array
    """Of the frames. A run's fingerprint takes in every array, so changed files cannot be resumed on."""

    @cached_property
    def _grid(self) -> Grid:
        return read_grid(self.paths, self.options)

    def frame(self, index: int) -> Floats:
        return self.cut.image(self._grid.frame(index))


def build_inputs(draft: Draft, scenario: FlowScenario, check_size: SizeCheck) -> Inputs:
    if scenario.steps == 1:
        raise draft.error("steps", "motion needs at least two frames. Give 2 or more.")
    if isinstance(scenario.field, CloudsSection):
        check_size(*scenario.field.size[::-1])
        return _clouds(draft, scenario.field, scenario.steps or _CLOUD_FRAMES, scenario.seed)
    return _images(draft, scenario.field, scenario.steps, check_size)


def _clouds(draft: Draft, keys: CloudsSection, count: int, seed: int) -> Inputs:
    columns, rows = keys.size
    clouds = Clouds(
        rows, columns, keys.drift, keys.swirl, keys.wavelength, keys.stationary, keys.noise, seed, keys.growth
    )
    if count - 1 > (safe := _SAFE_LIFETIME * clouds.lifetime):
        raise draft.error(
            "steps",
            f"these vortices fold over after {int(safe) + 1} frames, and then have no true motion. "
            "Take fewer steps, a lower field.swirl, a longer field.wavelength, or field.stationary = true.",
        )
    plane = projected_plane(centres(0, keys.pixel, columns), centres(0, keys.pixel, rows), None)
    seconds = np.arange(count, dtype=np.float64) * keys.step
    times = as_times(np.datetime64("2000-01-01"), seconds)
    return Inputs(clouds, plane.x, plane.y, times, Schedule.of(seconds), Scale(), "brightness", "1", 0.5)


def _images(draft: Draft, keys: ImagesSection, most: int | None, check_size: SizeCheck) -> Inputs:
    for key in _TABLE_KEYS:
        if getattr(keys, key) is not None:
            raise draft.error(f"field.{key}", "this applies to tables, not to images. Leave it out.")
    source = draft.data.get("field.file", keys.file)
    if source is None:
        raise draft.error("field.file", "missing. Name the images.")
    sources = expand(source)
    grid = read_grid(source if "field.file" not in draft.data else sources, keys.read_options())
    place = getattr(sources[0], "name", None) if "field.file" not in draft.data else "the images"
    try:
        if len(grid) < 2:
            raise InputError(f"{place}: there is only one frame, and motion needs two. Give more images.")
        cut = _cut(draft, keys, grid, str(place))
        x, y = _cut_axis(grid.input_x, cut, cut.columns), _cut_axis(grid.input_y, cut, cut.rows)
        check_size(len(y.values), len(x.values))
        count = min(len(grid), most or len(grid))
        on_disk = "field.file" not in draft.data and all(file.path.is_file() for file in sources)
        survey = _Survey.of(grid, cut, count, keep=not on_disk)
    finally:
        grid.close()
    if survey.empty > count - 2:
        raise InputError(f"{place}: fewer than two frames hold any value. Check --variable and --window.")
    times = None if grid.times is None else grid.times[:count]
    schedule = Schedule.of(
        np.arange(float(count)) if times is None else (times - times[0]) / np.timedelta64(1, "s")
    )
    scale = choose_scale(
        keys.scale,
        grid.name,
        grid.units,
        schedule.interval if grid.times is not None else 300,
        survey.example,
    )
    paths = tuple(str(file.path) for file in sources) if on_disk else ()
    frames = (
        FileFrames(paths, keys.read_options(), cut, np.array([survey.checksum]))
        if on_disk
        else HeldFrames(np.array(survey.kept))
    )
    notes = (*grid.notes, *_notes(schedule, scale, survey.empty, grid.units))
    typical = float(np.nanmedian(survey.example))
    return Inputs(
        frames,
        x,
        y,
        times,
        schedule,
        scale,
        grid.name,
        grid.units,
        typical,
        grid.in_pixels,
        grid.projection,
        notes,
    )


@dataclass(frozen=True)
class _Survey:
    """One pass over the frames, which finds a damaged file before the run and not in the middle of it."""

    example: Floats
    """The first frame that is not flat, or else the last that is not empty."""
    empty: int
    checksum: int
    kept: list[Array]

    @classmethod
    def of(cls, grid: Grid, cut: Cut, count: int, keep: bool) -> "_Survey":
        example, empty, checksum, kept = np.zeros(1), 0, 0, []
        for index in range(count):
            image = cut.image(grid.frame(index))
            checksum = zlib.crc32(image.tobytes(), checksum)
            kept += [image] if keep else []
            if np.isnan(image).all():
                empty += 1
            elif np.nanmin(example) == np.nanmax(example):
                example = image
        return cls(example, empty, checksum, kept)


def _cut(draft: Draft, keys: ImagesSection, grid: Grid, place: str) -> Cut:
    columns, rows = len(grid.x), len(grid.y)
    left, top, width, height = keys.window or (0, 0, columns, rows)
    if left + width > columns or top + height > rows:
        raise draft.error(
            "field.window", f"it reaches past the {columns} x {rows} pixels. Move or shrink it."
        )
    width, height = (side - side % keys.coarsen for side in (width, height))
    if min(width, height) < SMALLEST_SIDE * keys.coarsen:
        raise InputError(
            f"{place}: {width // keys.coarsen} x {height // keys.coarsen} pixels are too few to show motion. "
            f"Give at least {SMALLEST_SIDE} x {SMALLEST_SIDE}, after any --window and --coarsen."
        )

    def span(axis: Axis, first: int, size: int) -> tuple[int, int]:
        start = first if axis.ascending.step == 1 else len(axis.values) - first - size
        return start, start + size

    return Cut(span(grid.input_y, top, height), span(grid.input_x, left, width), keys.coarsen)


def _cut_axis(axis: Axis, cut: Cut, span: tuple[int, int]) -> Axis:
    values, metres = (
        cut.axis(part[axis.ascending], span)[axis.ascending] for part in (axis.values, axis.metres)
    )
    return replace(axis, values=values, metres=metres)


def _notes(schedule: Schedule, scale: Scale, empty: int, units: str | None) -> list[str]:
    notes = []
    if scale.floored:
        notes.append(
            f"Tracking in decibels, with up to {scale.least:.3g} {units or 'units'} as dry. See --scale."
        )
    if absent := empty + int((schedule.frames == NO_FRAME).sum()):
        notes.append(f"Coasting through {counted(absent, 'missing or empty frame')}.")
    if breaks := int((np.diff(schedule.seconds) > LONGEST_GAP * schedule.interval).sum()):
        longest = duration(LONGEST_GAP * schedule.interval)
        notes.append(f"Starting afresh after {counted(breaks, 'gap')} of over {longest}.")
    return notes
