"""Reads the four forms of a `Varying` argument, where `ndim` is the number of axes of one frame."""

from collections.abc import Iterator, Mapping

import numpy as np

from driftmesh.report.figures import Varying
from nodeagent.arrays import Array


def frames_at(source: Varying, ndim: int, steps: Array) -> Iterator[tuple[int, Array]]:
    """The arrays in force at `steps`, each with the first of those steps at which it is."""
    if isinstance(source, Mapping):
        given = sorted(source)
        latest, first = np.unique(np.searchsorted(given, steps, side="right") - 1, return_index=True)
        for index, step in zip(latest, steps[first], strict=True):
            if index >= 0:
                yield int(step), np.asarray(source[given[index]])
    elif callable(source):
        yield from ((int(step), np.asarray(source(int(step)))) for step in steps)
    elif np.ndim(source) == ndim:
        yield 0, np.asarray(source)
    elif np.ndim(source) == ndim + 1:
        yield from ((int(step), np.asarray(source[step])) for step in steps)
    else:
        raise ValueError(f"expected {ndim} axes, or one more for the step, but got shape {np.shape(source)}")


def frame_per_step(source: Varying, ndim: int, steps: Array) -> Iterator[Array | None]:
    """One entry for each of `steps`, so that sources given at different steps can be read side by side."""
    frames = frames_at(source, ndim, steps)
    current, coming = None, next(frames, None)
    for step in steps:
        if coming is not None and coming[0] <= step:
            current, coming = coming[1], next(frames, None)
        yield current
