"""Videos, such as a sky camera's time-lapse. Their frames are plain pictures."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import cv2

from driftmesh.readers import limits
from driftmesh.readers.files import File, damaged
from driftmesh.readers.options import ReadOptions
from driftmesh.readers.rasters.pictures import brightness, chosen_channel
from driftmesh.readers.rasters.raster import FrameReader, Raster, check_size, pixel_plane
from nodeagent.arrays import Array
from nodeagent.errors import InputError

_QUIET = "-8"
"""FFmpeg's log level at which it prints nothing. We word its failures ourselves."""
_COUNT_SLACK = 0.9
"""Some containers only estimate their number of frames, from the duration."""


def read_video(file: File, options: ReadOptions) -> Raster:
    if not file.is_plain:
        raise InputError(f"{file.name}: a video cannot be read from an archive or a pipe. Unpack it first.")
    channel = chosen_channel(file.name, options.variable)
    with _opened(file) as video:
        rows, columns = (
            int(video.get(side)) for side in (cv2.CAP_PROP_FRAME_HEIGHT, cv2.CAP_PROP_FRAME_WIDTH)
        )
        check_size(file.name, rows, columns)
        stated, count = video.get(cv2.CAP_PROP_FRAME_COUNT), 0
        limits.STEPS.check(stated, file.name)
        while video.grab():
            count += 1
    if not count:
        raise _undecodable(file)
    notes = [f"{file.name}: only {count:,} of the {stated:,.0f} frames that it states could be read."]
    opener = partial(_frames, file, channel)
    plane, variable = pixel_plane(rows, columns), options.variable or "brightness"
    # The rate of playing says nothing of when a time-lapse was taken, so the frames have no times.
    said = tuple(notes) if count < _COUNT_SLACK * stated else ()
    return Raster(file.name, "video", plane, count, None, opener, variable, None, said)


@contextmanager
def _opened(file: File) -> Iterator[cv2.VideoCapture]:
    os.environ.setdefault("OPENCV_FFMPEG_LOGLEVEL", _QUIET)
    logging: Any = getattr(cv2.utils, "logging", cv2)  # Older OpenCVs have these functions at the top.
    level = logging.getLogLevel()
    logging.setLogLevel(0)
    try:
        video = cv2.VideoCapture(str(file.path.absolute()), cv2.CAP_FFMPEG)
    finally:
        logging.setLogLevel(level)
    try:
        if not video.isOpened():
            raise _undecodable(file)
        yield video
    finally:
        video.release()


@contextmanager
def _frames(file: File, channel: int | None) -> Iterator[FrameReader]:
    """Frames are decoded in order from the start, since a seek may land on another frame than was asked."""
    with _opened(file) as video:
        current = -1

        def read(index: int) -> Array:
            nonlocal current
            if index < current:
                video.open(str(file.path.absolute()), cv2.CAP_FFMPEG)
                current = -1
            while current < index and video.grab():
                current += 1
            found, pixels = video.retrieve()
            if current < index or not found:
                raise damaged(file.name, f"frame {index + 1} cannot be decoded")
            return brightness(pixels[..., ::-1], channel)

        yield read


def _undecodable(file: File) -> InputError:
    return InputError(
        f"{file.name}: this video is cut short, or its codec is not known here. "
        "Copy it again, or save its frames with `ffmpeg -i VIDEO frame%05d.png`."
    )
