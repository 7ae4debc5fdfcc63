"""The maps and charts of a map result."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from cluster.network import Network
from driftmesh.jobs.map.sections import track_sections, value_label
from driftmesh.report.figures import (
    Chart,
    Extent,
    Layer,
    Map,
    Option,
    Points,
    Raster,
    Segments,
    Series,
    Trails,
)
from driftmesh.report.packing import shown_steps, spread
from fieldserver.projection import Projection
from nodeagent.arrays import Array, Floats, Ints, Mask, Table

_DEPTHS = 8
_TRAIL_STEPS = 150


@dataclass(frozen=True)
class Figures:
    result: xr.Dataset
    network: Network
    tracks: Floats
    """(step, vehicle, 2)."""
    surfacings: Table
    bandwidth: float
    samples: Callable[[], Table]
    """All or some of them, in order of time."""
    projection: Projection | None

    def __call__(self) -> tuple[list[Map], list[Chart]]:
        seconds = (self._steps("time") + 1) * self.network.step_seconds
        sections = track_sections(self.result, seconds.astype(float), self.samples())
        return [*self._levels(), self._fleet(), *sections], [*self._errors(), *self._contacts()]

    def _steps(self, axis: str) -> Ints:
        seconds = (self.result[axis].values - self.network.start) / np.timedelta64(1, "s")
        return np.asarray(np.rint(seconds / self.network.step_seconds).astype(np.int64) - 1)

    def _frames(self, frames: Array) -> dict[int, Array]:
        return dict(zip(self._steps("time").tolist(), frames, strict=True))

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
                value_label(self.result, "sigma, mean over depth"),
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
        return self._map("Tracks, surfacings and contacts", layers)

    def _depths(self) -> dict[int, Option | None]:
        """Some levels from top to bottom. The page opens on the one where the last map varies most."""
        depths, last = self.result["depth"].values, self.result["value"].isel(time=-1)
        if len(depths) == 1:
            return {0: None}
        variation = ((last - last.mean(("x", "y"))) ** 2).mean(("x", "y")).fillna(0)
        # The deepest levels are seldom sampled, and what the map has there is mostly a guess.
        most = int((variation / self.result["sigma"][-1].mean(("x", "y"))).fillna(0).values.argmax())
        levels = sorted({*spread(len(depths), _DEPTHS).tolist(), most})
        return {level: Option("Depth", f"{round(depths[level], 1):g} m", level == most) for level in levels}

    def _levels(self) -> list[Map]:
        result, options = self.result, self._depths()

        def raster(name: str, level: int) -> Raster:
            """Each depth has its own label and so its own scale, or the thermocline would flatten all."""
            frames = self._frames(result[name].values[:, level])
            label = f"{name} at {round(float(result['depth'][level]), 1):g} m"
            # The first maps know little, and would leave no contrast for those that the reader came for.
            late = result[name][-1:] if name == "sigma" else result.get("truth", result["value"])
            known = late.values[len(late) // 2 :, level]
            known = known[np.isfinite(known)]
            tail = 0.03 if name == "sigma" else 0.005
            low, high = np.quantile(known, [tail, 1 - tail]).tolist() if known.size else (0, 0)
            return Raster(
                value_label(result, label),
                frames,
                "blues" if name == "sigma" else "viridis",
                (low, high) if high > low else None,
                unknown="land, or no map",
                when=options[level],
            )

        trails, vehicles = Trails("tracks", self.tracks, _TRAIL_STEPS), self.tracks.shape[1]
        named = Points("vehicles", self.tracks, self.network.names[:vehicles])
        panels: dict[str, tuple[str, list[Layer]]] = {
            "value": ("Estimate", [trails, *self._waypoints(), named]),
            "truth": ("Truth", []),
            "sigma": ("Standard error (sigma)", [trails]),
        }
        return [
            self._map(title, [*(raster(name, level) for level in options), *more])
            for name, (title, more) in panels.items()
            if name in result
        ]

    def _waypoints(self) -> list[Layer]:
        """Where each vehicle would make for from its latest surfacing."""
        rows = self.surfacings

        def legs(step: int) -> Floats:
            ends, past = (
                np.full((self.tracks.shape[1], 2, 2), np.nan),
                np.flatnonzero(rows["step"] <= step)[::-1],
            )
            nodes, latest = np.unique(rows["node"][past], return_index=True)
            ends[nodes, 0], ends[nodes, 1] = self.tracks[step, nodes], rows["waypoint"][past[latest]]
            return ends

        return [
            Segments("course", lambda step: legs(step).reshape(-1, 2), style="dashed"),
            Points("next waypoints", lambda step: legs(step)[:, 1]),
        ]

    def _map(self, title: str, layers: list[Layer]) -> Map:
        return Map(title, self._extent, "m", layers, projection=self.projection)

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
            Chart(title.format(kind), value_label(self.result, "RMS"), lines, steps[shown])
            for kind, lines in (("vehicle", series[:vehicles]), ("relay", series[vehicles:]))
            if lines and (name == "error" or vehicles > 1)  # One vehicle has nobody to disagree with.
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
