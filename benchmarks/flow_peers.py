"""The optical-flow peers of benchmarks/flow.py, each with a grid of settings to be tuned over.

A peer takes frames of brightness from 0 to 1, and gives the motion at the last in pixels a frame.
"""

import contextlib
import io
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from scipy import ndimage

from fieldserver.flow import starts
from nodeagent.arrays import Array

with contextlib.redirect_stdout(io.StringIO()):  # It announces its configuration file.
    import pysteps

Peer = Callable[[Array], Array]
SMOOTHING = (0, 1.5, 3, 6, 12)
"""Pixels by which a peer's field may be blurred afterwards."""


def _opencv(frames: Array, method: Callable[..., Array], blur: float, **settings: Any) -> Array:
    blurred = (ndimage.gaussian_filter(frame, blur) for frame in frames[:-3:-1])
    grey = (np.clip(frame * 215 + 20, 0, 255).round().astype(np.uint8) for frame in blurred)
    return -method(*grey, **settings).transpose(2, 0, 1)


def _pysteps(frames: Array, method: str, count: int, blur: float, **settings: Any) -> Array:
    """On the scale of decibels, for which its defaults are made.

    Lucas-Kanade places a vector where its feature starts, so it is run backwards to describe the last frame.
    """
    recent, sign = (
        ndimage.gaussian_filter(25.0 * frames[-count:], (0, blur, blur)),
        -1 if method == "lk" else 1,
    )
    with warnings.catch_warnings(action="ignore"):
        flow: Array = pysteps.motion.get_method(method)(recent[::sign].copy(), verbose=False, **settings)
    return sign * flow


_CLOSE_FEATURES = {
    "fd_kwargs": {"min_distance": 3, "quality_level": 0.001},
    "lk_kwargs": {"winsize": (11, 11)},
    "decl_scale": 4,
}
PEERS: dict[str, list[Peer]] = {
    "Farneback": [
        partial(_opencv, method=starts.farneback, blur=blur, window=window, polynomial=5)
        for blur, window in product((0, 0.8), (9, 15, 25, 41))
    ],
    "DIS": [
        partial(_opencv, method=starts.dis, blur=blur, patch=patch, smoothness=smoothness)
        for blur, patch, smoothness in product((0, 0.8), (8, 12, 16), (10.0, 40.0))
    ],
    "Lucas-Kanade": [
        partial(_pysteps, method="lk", count=3, blur=0),
        partial(_pysteps, method="lk", count=2, blur=0.8, **_CLOSE_FEATURES),
    ],
    "VET": [
        partial(_pysteps, method="vet", count=3, blur=0, sectors=(16, 8, 4, 2)),
        *(
            partial(_pysteps, method="vet", count=2, blur=0.8, sectors=(16, 8, 4, 2), smooth_gain=gain)
            for gain in (1e2, 1e4)
        ),
    ],
}


def smoothed(flow: Array, sigma: float) -> Array:
    return ndimage.gaussian_filter(flow, (0, sigma, sigma))


def candidates(name: str, frames: Array) -> Iterator[tuple[tuple[Peer, float], Array]]:
    """Every setting of a peer, with its motion."""
    for peer in PEERS[name]:
        flow = peer(frames)
        yield from (((peer, sigma), smoothed(flow, sigma)) for sigma in SMOOTHING)


def extrapolate(image: Array, flow: Array, leads: list[int]) -> Array:
    """By pysteps' semi-Lagrangian scheme, which every method's motion is judged with."""
    moved: Array = pysteps.extrapolation.get_method("semilagrangian")(image, flow, max(leads), outval=np.nan)
    return moved[np.subtract(leads, 1)]
