"""Choosing what fits on a page, and writing arrays as the text that `assets/unpack.js` unpacks."""

import base64
from typing import Any, TypeAlias

import numpy as np

from nodeagent.arrays import Array

Json: TypeAlias = dict[str, Any]

MAX_SHOWN_STEPS = 200
NO_LEVEL = 255


def spread(count: int, limit: int) -> Array:
    """At most `limit` evenly spaced indices below `count`, with the first and the last."""
    return np.linspace(0, count - 1, min(count, limit)).round().astype(np.int64)


def shown_steps(count: int) -> Array:
    """The steps, out of `count`, at which the time slider stops."""
    return spread(count, MAX_SHOWN_STEPS)


def sample(count: int, limit: int) -> Array:
    """At most `limit` indices below `count`, scattered because a stride would pick stripes from a grid."""
    if count <= limit:
        return np.arange(count)
    return np.sort(np.random.default_rng(0).choice(count, limit, replace=False))


def shorten(text: object, limit: int) -> str:
    whole = str(text)
    return whole if len(whole) <= limit else whole[: limit - 1] + "…"


def pack_bytes(values: Array) -> Json:
    return {"shape": values.shape, "bytes": base64.b64encode(values.astype(np.uint8).tobytes()).decode()}


def pack_floats(values: Array, origin: tuple[float, ...] = (0.0,)) -> Json:
    """Single precision, counted from `origin` along the last axis so that coordinates keep their detail."""
    offsets = np.asarray(values, dtype=float) - origin
    single = np.where(np.abs(offsets) <= np.finfo(np.float32).max, offsets, np.nan).astype("<f4")
    return {"shape": single.shape, "floats": base64.b64encode(single.tobytes()).decode(), "origin": origin}


def pack_fractions(values: Array) -> Json:
    """A byte for each value from 0 to 1, or NaN."""
    levels = np.where(np.isnan(values), NO_LEVEL, np.round(values * (NO_LEVEL - 1)))
    return pack_bytes(levels) | {"fractions": True}
