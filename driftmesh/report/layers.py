"""Turns one layer of a map into data for the page, within an allowance of bytes."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from typing import assert_never

import numpy as np

from driftmesh.report.charts import encode_details
from driftmesh.report.colour_scale import ColourScale
from driftmesh.report.figures import (
    Arrows,
    Layer,
    Option,
    Outlines,
    Points,
    Raster,
    Segments,
    Trails,
    Varying,
)
from driftmesh.report.packing import (
    Json,
    pack_bytes,
    pack_floats,
    pack_fractions,
    sample,
    shorten,
    spread,
)
from driftmesh.report.timeline import Timeline
from driftmesh.report.varying import frame_per_step, frames_at
from nodeagent.arrays import Array

# Past these a map is too crowded to read, however many bytes are left.
MAX_POINTS = 2000
MAX_ARROWS = 400
MAX_SEGMENTS = 4000
MAX_TRAILS = 100
MAX_TRAIL_STEPS = 2000
MAX_OUTLINE_CORNERS = 50_000
MAX_PIXELS = 512 * 512

Frames = dict[int, Array]


def encode_option(option: Option | None) -> Json | None:
    return {"selector": option.selector, "name": option.name, "default": option.default} if option else None


def _track(frames: Frames, pack: Callable[[Array], Json]) -> Json:
    """Packs the frames that differ from the one before."""
    track: Json = {"steps": [], "frames": []}
    for step, frame in frames.items():
        packed = pack(frame)
        if track["frames"][-1:] != [packed]:
            track["steps"].append(step)
            track["frames"].append(packed)
    return track


def _finite(frames: Frames) -> Array:
    values = np.concatenate([np.empty(0), *(frame.ravel() for frame in frames.values())])
    return np.compress(np.isfinite(values), values)


def _evenly_placed(positions: Array, limit: int) -> Array:
    """Indices of at most `limit` positions that cover the area: the most central in each cell of a grid."""
    if len(positions) <= limit:
        return np.arange(len(positions))
    placed = np.flatnonzero(np.isfinite(positions).all(axis=1))
    if len(placed) <= limit:
        return sample(len(positions), limit) if len(placed) == 0 else placed
    offsets = positions[placed] - positions[placed].min(axis=0)
    size = offsets.max(axis=0)
    cell = max(math.sqrt(size.prod() / limit), size.max() / limit) or 1.0
    shape = np.maximum(size // cell, 1)
    scaled = offsets / np.where(size > 0, size, 1) * shape
    cells = np.minimum(scaled // 1, shape - 1)
    order = np.argsort(np.square(scaled - cells - 0.5).sum(axis=1), stable=True)
    _, first = np.unique((cells[:, 0] * shape[1] + cells[:, 1])[order], return_index=True)
    return np.sort(placed[order[first]])


@dataclass
class LayerEncoder:
    layer: Layer
    timeline: Timeline
    allowance: float
    bytes_for_details: float
    origin: tuple[float, float]
    notes: list[str] = field(default_factory=list)
    values: Frames = field(default_factory=dict)
    """What the layer is coloured by. It is packed last, when the map has chosen the colour scale."""
    kept: dict[int, Array] = field(default_factory=dict)
    """Which items are drawn, by how many there are, so that the choice holds from step to step."""

    @property
    def steps(self) -> Array:
        return self.timeline.shown

    def encode(self) -> Json:
        match layer := self.layer:
            case Raster():
                encoded = self._raster(layer)
            case Points():
                encoded = self._points(layer)
            case Segments():
                encoded = self._segments(layer)
            case Outlines():
                encoded = self._outlines(layer)
            case Trails():
                encoded = self._trails(layer)
            case Arrows():
                encoded = self._arrows(layer)
            case _:
                assert_never(layer)
        kind = type(layer).__name__.lower()
        return encoded | {"kind": kind, "label": layer.label, "when": encode_option(layer.when)}

    def value_track(self, scale: ColourScale) -> Json:
        if isinstance(self.layer, Raster):
            return _track(self.values, lambda frame: pack_fractions(scale.fraction(frame)))
        return _track(self.values, pack_floats)

    def _details(self, layer: Points | Outlines, drawn: Array) -> Json | None:
        if layer.details is None:
            return None
        encoded = encode_details(layer.details, drawn, self.timeline, self.bytes_for_details)
        if (count := len(encoded["charts"])) < len(drawn):
            self.notes.append(f"There is room for the charts of {count:,} of the {layer.label}.")
        return encoded

    def _frame_count(self, source: Varying | None, ndim: int) -> int:
        if source is None:
            return 0
        return len(self.steps) if callable(source) else sum(1 for _ in frames_at(source, ndim, self.steps))

    def _affordable(self, most: int, bytes_each: int) -> int:
        return max(1, min(most, int(self.allowance / max(bytes_each, 1))))

    def _note_thinning(self, label: str, shown: int, count: int) -> None:
        if shown < count:
            self.notes = [f"Showing {shown:,} of {count:,} for “{label}”."]

    def _pack_positions(self, positions: Array) -> Json:
        return pack_floats(positions, self.origin)

    def _choose(self, layer: Points | Arrows | Trails, limit: int, steps: Array) -> Frames:
        """Decides which of the layer's items are drawn, and returns their positions."""
        frames = {}
        for step, positions in frames_at(layer.positions, 2, steps):
            count = len(positions)
            if count not in self.kept:
                self.kept[count] = _evenly_placed(positions, limit)
                self._note_thinning(layer.label, len(self.kept[count]), count)
            frames[step] = positions[self.kept[count]]
        return frames

    def _chosen(self, source: Varying | None, ndim: int) -> Frames:
        if source is None:
            return {}
        frames = {}
        for step, frame in frames_at(source, ndim, self.steps):
            if len(frame) not in self.kept:
                raise ValueError(f"step {step} has {len(frame)} values for {list(self.kept)} positions")
            frames[step] = frame[self.kept[len(frame)]]
        return frames

    def _raster(self, layer: Raster) -> Json:
        pixels = self._affordable(MAX_PIXELS, self._frame_count(layer.frames, 2))
        for step, frame in frames_at(layer.frames, 2, self.steps):
            shrink = min(1.0, math.sqrt(pixels / frame.size))
            sizes = [max(1, int(size * shrink)) for size in frame.shape]
            rows, columns = (
                ((np.arange(kept) + 0.5) * size / kept).astype(int)
                for kept, size in zip(sizes, frame.shape, strict=True)
            )
            image = frame[np.ix_(rows, columns)].astype(float)
            self.values[step] = np.where(np.isfinite(image), image, np.nan)
            if shrink < 1:
                self.notes = [
                    f"Showing {len(columns)} by {len(rows)} of {frame.shape[1]} by {frame.shape[0]} pixels"
                    f" for “{layer.label}”."
                ]
        has_unknown = any(np.isnan(frame).any() for frame in self.values.values())
        return {
            "valueLabel": layer.label,
            "extent": layer.extent and [float(edge) for edge in layer.extent],
            "unknown": layer.unknown if has_unknown else "",
            "tracks": {},
        }

    def _points(self, layer: Points) -> Json:
        count = self._frame_count
        bytes_each = 8 * count(layer.positions, 2) + 4 * count(layer.values, 1) + count(layer.status, 1)
        positions = self._choose(layer, self._affordable(MAX_POINTS, bytes_each), self.steps)
        self.values = {step: frame.astype(float) for step, frame in self._chosen(layer.values, 1).items()}
        status = {step: frame.astype(str) for step, frame in self._chosen(layer.status, 1).items()}
        categories = np.unique(np.concatenate([np.empty(0, str), *status.values()]))
        names = layer.names
        return {
            "valueLabel": None if layer.values is None else layer.value_label,
            "names": [] if names is None else [shorten(names[i], 60) for i in self.kept.get(len(names), [])],
            "categories": categories.tolist(),
            "dots": layer.dots,
            "details": self._details(layer, next(iter(self.kept.values()), np.arange(0))),
            "tracks": {
                "positions": _track(positions, self._pack_positions),
                "status": _track(status, lambda frame: pack_bytes(np.searchsorted(categories, frame))),
            },
        }

    def _arrows(self, layer: Arrows) -> Json:
        count = self._frame_count
        bytes_each = 8 * sum(count(source, 2) for source in (layer.positions, layer.vectors, layer.truth))
        limit = self._affordable(MAX_ARROWS, bytes_each + 12 * count(layer.covariance, 2))
        positions = self._choose(layer, limit, self.steps)
        vectors, truth = self._chosen(layer.vectors, 2), self._chosen(layer.truth, 2)
        lengths = _finite({step: np.hypot(*frame.T) for step, frame in vectors.items()})
        if not lengths.any():
            lengths = _finite({step: np.hypot(*frame.T) for step, frame in truth.items()})
        return {
            "unit": layer.unit,
            "typical": float(np.quantile(lengths[lengths > 0], 0.8)) if lengths.any() else None,
            "hasEllipses": layer.covariance is not None,
            "truthLabel": None if layer.truth is None else layer.truth_label,
            "tracks": {
                "positions": _track(positions, self._pack_positions),
                "vectors": _track(vectors, pack_floats),
                "covariance": _track(self._chosen(layer.covariance, 2), pack_floats),
                "truth": _track(truth, pack_floats),
            },
        }

    def _segments(self, layer: Segments) -> Json:
        choose = cache(sample)
        ends, cut, most = {}, {}, 0
        sources = [(layer.positions, 2), (layer.pairs, 2), (layer.cut, 1)]
        readers = [
            [None] * len(self.steps) if source is None else frame_per_step(source, ndim, self.steps)
            for source, ndim in sources
        ]
        for step, positions, pairs, broken in zip(self.steps.tolist(), *readers, strict=True):
            if positions is None or (pairs is None and layer.pairs is not None):
                continue
            pairs = (np.arange(len(positions)) if pairs is None else pairs).reshape(-1, 2)
            kept = choose(len(pairs), MAX_SEGMENTS)
            ends[step] = positions[pairs[kept].astype(int)]
            cut[step] = np.zeros(len(kept), bool) if broken is None else broken[kept]
            most = max(most, len(pairs))
        # Only now is it known how often the lines change, and so how many are affordable.
        changes = [len(_track(ends, self._pack_positions)["steps"]), len(_track(cut, pack_bytes)["steps"])]
        limit = self._affordable(MAX_SEGMENTS, 16 * changes[0] + changes[1])
        self._note_thinning(layer.label, limit, most)
        return {
            "style": layer.style,
            "hasCuts": any(frame.any() for frame in cut.values()),
            "tracks": {
                "ends": _track(ends, lambda frame: self._pack_positions(frame[choose(len(frame), limit)])),
                "cut": _track(cut, lambda frame: pack_bytes(frame[choose(len(frame), limit)])),
            },
        }

    def _outlines(self, layer: Outlines) -> Json:
        """All the lines go in one array of corners, with a row of NaN after each."""
        count = sum(len(line) for shape in layer.shapes for line in shape)
        share = min(1.0, self._affordable(MAX_OUTLINE_CORNERS, 8) / max(count, 1))
        gap = np.full((1, 2), np.nan)
        corners, ends = [np.empty((0, 2))], [0]
        for shape in layer.shapes:
            lines = [np.asarray(line)[spread(len(line), max(5, int(share * len(line))))] for line in shape]
            corners += [part for line in lines for part in (line, gap)]
            ends.append(ends[-1] + sum(len(line) + 1 for line in lines))
        return {
            "style": layer.style,
            "names": [shorten(name, 60) for name in layer.names],
            "ends": ends,
            "details": self._details(layer, np.arange(len(layer.shapes))),
            "tracks": {"corners": _track({0: np.concatenate(corners)}, self._pack_positions)},
        }

    def _trails(self, layer: Trails) -> Json:
        limit = self._affordable(MAX_TRAILS, 16 * len(self.steps))
        steps = np.union1d(self.steps, spread(len(self.timeline), MAX_TRAIL_STEPS))
        frames = self._choose(layer, limit, steps)
        if len(self.kept) > 1:
            raise ValueError(
                f"trails {layer.label!r}: their number must not change; use NaN for an absent one"
            )
        if not frames:
            return {"length": layer.length, "tracks": {}}
        given = np.array(list(frames))
        paths = np.stack(list(frames.values()))
        kept = spread(len(given), self._affordable(len(given), 8 * paths.shape[1] + 8))
        return {
            "length": layer.length,
            "steps": given[kept].tolist(),
            "tracks": {"paths": _track({0: paths[kept]}, self._pack_positions)},
        }
