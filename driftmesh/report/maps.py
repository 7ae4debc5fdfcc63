"""Turns a map into data for the page, within an allowance of bytes."""

from collections import defaultdict

import numpy as np

from driftmesh.report.colour_scale import choose_scale
from driftmesh.report.figures import Arrows, Layer, Map, Points, Raster
from driftmesh.report.georeference import georeference
from driftmesh.report.layers import LayerEncoder, encode_option
from driftmesh.report.packing import Json
from driftmesh.report.timeline import Timeline


def share_of(layer: Layer) -> int:
    """The layer's claim on the page's bytes, relative to other layers."""
    return {Raster: 4, Arrows: 2}.get(type(layer), 1)


def encode_still_map(figure: Map, bytes_per_share: float) -> Json:
    return encode_map(figure, Timeline(np.zeros(1)), bytes_per_share)


def encode_map(figure: Map, timeline: Timeline, bytes_per_share: float, bytes_for_details: float = 0) -> Json:
    """`bytes_for_details` is what each layer may spend on the charts that open on a click."""
    left, right, bottom, top = extent = [float(edge) for edge in figure.extent]
    if not (np.isfinite(extent).all() and left < right and bottom != top):
        raise ValueError(f"map {figure.title!r}: the extent {figure.extent} has no area")
    encoders = [
        LayerEncoder(layer, timeline, bytes_per_share * share_of(layer), bytes_for_details, (left, bottom))
        for layer in figure.layers
    ]
    layers = [encoder.encode() for encoder in encoders]
    _colour(encoders, layers)
    notes = dict.fromkeys([figure.caption, *(note for encoder in encoders for note in encoder.notes)])
    projection = None if figure.section else figure.projection
    return {
        "title": figure.title,
        "extent": extent,
        "unit": figure.unit,
        "section": figure.section,
        "xLabel": figure.x_label,
        "georeference": projection and georeference(projection, figure.extent),
        "when": encode_option(figure.when),
        "layers": layers,
        "caption": " ".join(filter(None, notes)),
    }


def _colour(encoders: list[LayerEncoder], encoded: list[Json]) -> None:
    """Gives the layers that show the same quantity one scale."""
    groups: dict[str, list[tuple[Raster | Points, LayerEncoder, Json]]] = defaultdict(list)
    for encoder, fields in zip(encoders, encoded, strict=True):
        if isinstance(layer := encoder.layer, Raster | Points) and fields["valueLabel"] is not None:
            groups[fields["valueLabel"]].append((layer, encoder, fields))
    for group in groups.values():
        # An image has far more values than the points on it, and a different spread from frame to frame.
        deciding = [member for member in group if isinstance(member[0], Raster)] or group
        frames = [frame for _, encoder, _ in deciding for frame in encoder.values.values()]
        scale = choose_scale(deciding[0][0], frames)
        for _, encoder, fields in group:
            fields.update(scale.encode())
            fields["tracks"]["values"] = encoder.value_track(scale)
