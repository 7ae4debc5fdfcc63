"""A user's own images: which pixels and frames are used, and on what scale."""

import zlib
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from driftmesh.jobs.flow.inputs.sequence import Inputs, SizeCheck
from driftmesh.jobs.flow.keys import ImagesSection
from driftmesh.readers.files import expand
from driftmesh.readers.grids import Grid, read_grid
from driftmesh.readers.message_text import counted, duration
from driftmesh.readers.options import ReadOptions
from driftmesh.readers.rasters.raster import Axis
from driftmesh.scenario.draft import Draft
from fieldserver.flow.frames import Crop, Frames, HeldFrames, Scale, choose_scale
from fieldserver.flow.world import LONGEST_GAP, NO_FRAME, Schedule
from nodeagent.arrays import Array, Floats
from nodeagent.errors import InputError

SMALLEST_SIDE = 8
_TABLE_KEYS = ("date_order", "decimal", "encoding", "sheet")


@dataclass(frozen=True)
class FileFrames(Frames):
    """Read one at a time, by whichever process plays the world."""

    paths: tuple[str, ...]
    options: ReadOptions
    crop: Crop
    checksum: Array
    """Of the frames. A run's fingerprint takes in every array, so changed files cannot be resumed on."""

    @cached_property
    def _grid(self) -> Grid:
        return read_grid(self.paths, self.options)

    def frame(self, index: int) -> Floats:
        return self.crop.image(self._grid.frame(index))


def recorded_inputs(draft: Draft, keys: ImagesSection, most: int | None, check_size: SizeCheck) -> Inputs:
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
        crop = _crop(draft, keys, grid, str(place))
        x, y = _crop_axis(grid.input_x, crop, crop.columns), _crop_axis(grid.input_y, crop, crop.rows)
        check_size(len(y.values), len(x.values))
        count = min(len(grid), most or len(grid))
        on_disk = "field.file" not in draft.data and all(file.path.is_file() for file in sources)
        checked = _FirstPass.of(grid, crop, count, keep=not on_disk)
    finally:
        grid.close()
    if checked.empty > count - 2:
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
        checked.example,
    )
    paths = tuple(str(file.path) for file in sources) if on_disk else ()
    frames = (
        FileFrames(paths, keys.read_options(), crop, np.array([checked.checksum]))
        if on_disk
        else HeldFrames(np.array(checked.kept))
    )
    notes = (*grid.notes, *_notes(schedule, scale, checked.empty, grid.units))
    typical = float(np.nanmedian(checked.example))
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
        keys.coarsen,
    )


@dataclass(frozen=True)
class _FirstPass:
    """One pass over the frames, which finds a damaged file before the run and not in the middle of it."""

    example: Floats
    """The first frame that is not flat, or else the last that is not empty."""
    empty: int
    checksum: int
    kept: list[Array]

    @classmethod
    def of(cls, grid: Grid, crop: Crop, count: int, keep: bool) -> "_FirstPass":
        example, empty, checksum, kept = np.zeros(1), 0, 0, []
        for index in range(count):
            image = crop.image(grid.frame(index))
            checksum = zlib.crc32(image.tobytes(), checksum)
            kept += [image] if keep else []
            if np.isnan(image).all():
                empty += 1
            elif np.nanmin(example) == np.nanmax(example):
                example = image
        return cls(example, empty, checksum, kept)


def _crop(draft: Draft, keys: ImagesSection, grid: Grid, place: str) -> Crop:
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

    return Crop(span(grid.input_y, top, height), span(grid.input_x, left, width), keys.coarsen)


def _crop_axis(axis: Axis, crop: Crop, span: tuple[int, int]) -> Axis:
    values, metres = (
        crop.axis(part[axis.ascending], span)[axis.ascending] for part in (axis.values, axis.metres)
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
