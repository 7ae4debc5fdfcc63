"""The maps and charts of a map result."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from cluster.network import Network
from driftmesh.report.figures import (
    Chart,
    Colours,
    Extent,
    Layer,
    Map,
    Points,
    Raster,
    Segments,
    Series,
    Trails,
)
from driftmesh.report.packing import shown_steps
from nodeagent.arrays import Array, Floats, Ints, Mask, Table

_SECTION_ROWS = 40
_TRAIL_STEPS = 150


@dataclass(frozen=True)
class Figures:
    result: xr.Dataset
    network: Network
    tracks: Floats
    """(step, vehicle, 2)."""
    surfacings: Table
    bandwidth: float

    def __call__(self) -> tuple[list[Map], list[Chart]]:
        return [*self._slices(), self._fleet()], [*self._errors(), *self._contacts()]

    def _steps(self, axis: str) -> Ints:
        seconds = (self.result[axis].values - self.network.start) / np.timedelta64(1, "s")
        return np.asarray(np.rint(seconds / self.network.step_seconds).astype(np.int64) - 1)

    def _frames(self, frames: Array) -> dict[int, Array]:
        return dict(zip(self._steps("time").tolist(), frames, strict=True))

    def _label(self, name: str) -> str:
        units = str(self.result["value"].attrs.get("units", "")).replace("degC", "°C")
        return f"{name} ({units})" if units else name

    def _cells(self, axis: str) -> tuple[float, float]:
        centres = self.result[axis].values
        half = (centres[1] - centres[0]) / 2
        return centres[0] - half, centres[-1] + half

    @property
    def _extent(self) -> Extent:
        return (*self._cells("x"), *self._cells("y"))

    def _lately(self, step: int) -> Mask:
        """The surfacings since the step shown before, since most steps are not shown."""
        shown = shown_steps(self.network.steps)
        before = shown[shown < step].max(initial=-1)
        return np.asarray((self.surfacings["step"] > before) & (self.surfacings["step"] <= step))

    def _fleet(self) -> Map:
        rows, names, vehicles = self.surfacings, self.network.names, self.tracks.shape[1]
        positions = self.network.positions

        def contacts(step: int) -> Array:
            met = self._lately(step) & (rows["relay"] >= 0)
            return np.stack([rows["place"][met], positions[rows["relay"][met]]], axis=1).reshape(-1, 2)

        def status(step: int) -> Array:
            statuses, lately = np.full(vehicles, "under way", object), self._lately(step)
            statuses[rows["node"][lately]] = np.where(
                rows["relay"][lately] >= 0, "in contact", "surfaced, no relay"
            )
            return statuses

        layers: list[Layer] = [
            Raster(
                self._label("sigma, mean over depth"),
                self._frames(self.result["sigma"].mean("depth").values),
                "blues",
            ),
            Trails("tracks", self.tracks, _TRAIL_STEPS),
            Segments("contacts", contacts, style="solid"),
            Points("vehicles", self.tracks, names[:vehicles], status=status),
        ]
        if len(names) > vehicles:
            relay = np.full(len(names) - vehicles, "relay")
            layers.append(Points("relays", positions[vehicles:], names[vehicles:], status=relay))
        return Map("Tracks, surfacings and contacts", self._extent, "m", layers)

    def _slices(self) -> list[Map]:
        """At the depth where the map varies most, and down the middle from west to east."""
        result = self.result
        last = result["value"].isel(time=-1)
        variation = ((last - last.mean(("x", "y"))) ** 2).mean(("x", "y")).fillna(0)
        level = result.isel(depth=int(variation.values.argmax()))
        maps = self._panels(level, f"at {float(level['depth']):.3g} m", self._extent)
        if result.sizes["depth"] > 1:
            depth = result["depth"].values
            edges = np.linspace(depth[-1], depth[0], _SECTION_ROWS + 1)
            section = result[[name for name in result.data_vars if "y" in result[name].dims]]
            section = section.isel(y=result.sizes["y"] // 2).interp(depth=(edges[1:] + edges[:-1]) / 2)
            where = f"along y = {float(section['y']) / 1000:.4g} km"
            maps += self._panels(section, where, (*self._cells("x"), depth[-1], depth[0]), section=True)
        return maps

    def _panels(self, cut: xr.Dataset, where: str, extent: Extent, section: bool = False) -> list[Map]:
        known = cut["truth" if "truth" in cut else "value"].values
        known = known[np.isfinite(known)]
        limits = (float(known.min()), float(known.max())) if known.size else None
        panels: list[tuple[str, str, Colours]] = [
            ("value", "Estimate", "viridis"),
            ("truth", "Truth", "viridis"),
            ("sigma", "Sigma", "blues"),
        ]
        maps = []
        for name, title, colours in panels:
            if name in cut:
                frames, label = self._frames(cut[name].values), self._label(title.lower())
                raster = Raster(label, frames, colours, None if name == "sigma" else limits)
                maps.append(Map(f"{title} {where}", extent, "m", [raster], section))
        return maps

    def _errors(self) -> list[Chart]:
        name, title = "error", "Error of each {}'s map"
        if name not in self.result:
            name, title = "disagreement", "Distance of each {}'s map from the mean of all"
        steps, vehicles = self._steps("report"), self.tracks.shape[1]
        # Until it first surfaces a vehicle has only the prior, whose error would flatten the rest.
        firsts = np.unique(self.surfacings["node"], return_index=True)[1]
        shown = steps >= min(self.surfacings["step"][firsts].max(initial=0), self.network.steps // 10)
        errors = self.result[name].values[shown].T
        series = [Series(*line) for line in zip(self.network.names, errors, strict=True)]
        return [
            Chart(title.format(kind), self._label("RMS"), lines, steps[shown])
            for kind, lines in (("vehicle", series[:vehicles]), ("relay", series[vehicles:]))
            if lines
        ]

    def _contacts(self) -> list[Chart]:
        met = self.surfacings["relay"] >= 0
        if not met.any():
            return []
        steps, which = np.unique(self.surfacings["step"][met], return_inverse=True)
        sizes = np.bincount(which, self.surfacings["bytes"][met]) / np.bincount(which)
        caption = "Sent and heard by the vehicle; the mean where several surfaced in one step."
        return [
            Chart("Bytes per contact", "bytes", [Series("bytes", sizes)], steps, caption=caption),
            Chart(
                f"Air time per contact at {self.bandwidth / 1000:g} kbit/s",
                "s",
                [Series("air time", 8 * sizes / self.bandwidth)],
                steps,
            ),
        ]
