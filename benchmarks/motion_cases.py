"""Make motion cases with a reference answer from radar files, to test on data not used in development.

    python benchmarks/motion_cases.py OUT RADAR.nc... [--seed 1] [--windows 2]

Each radar file holds `rain_rate(time, y, x)` in mm/h on a regular grid in metres. Each random window of it
gives three folders with `stations.csv`, `readings.csv` and `reference.csv` (`time,u,v`):

    *_sparse   25 gauges in 40 km, range 8 km, reading the frames as they are
    *_dense    25 gauges in 10 km, range 2 km, reading frames smoothed and morphed to 1 minute
    *_gauges   10 buckets of 0.1 or 0.2 mm in 16 km, range 8 km, under the morphed frames

The reference is the mean of two optical flows, where they agree and after an hour of rain.
"""

import argparse
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import cv2
import numpy as np
import pandas as pd
import xarray as xr
from scipy.ndimage import gaussian_filter, map_coordinates

from nodeagent.arrays import Array, Floats

WET = 0.1  # mm/h
FEWEST_REFERENCES = 8


@dataclass(frozen=True)
class Radar:
    rain: Floats
    times: pd.DatetimeIndex
    cell: float
    flows: Floats
    """(method, frame, y, x, 2) in cells per frame, from each frame to the next."""

    @property
    def seconds(self) -> float:
        return (self.times[1] - self.times[0]).total_seconds()


def read_radar(path: Path) -> Radar:
    data = xr.load_dataset(path)
    rain = np.nan_to_num(data["rain_rate"].values.astype(float))
    grey = np.clip(85 * np.log10(np.maximum(rain, WET) / WET), 0, 255).astype(np.uint8)
    inverse_search = cv2.DISOpticalFlow.create(cv2.DISOPTICAL_FLOW_PRESET_MEDIUM)
    pairs = list(pairwise(grey))
    flows = [
        [cv2.calcOpticalFlowFarneback(a, b, None, 0.5, 4, 31, 5, 7, 1.5, 0) for a, b in pairs],
        [inverse_search.calc(a, b, None) for a, b in pairs],
    ]
    return Radar(rain, pd.DatetimeIndex(data.time.values), float(data.x[1] - data.x[0]), np.array(flows))


def connected_layout(random: np.random.Generator, count: int, side: float, reach: float) -> Floats:
    points = [np.zeros(2)]
    while len(points) < count:
        point = random.uniform(-side / 2, side / 2, 2)
        if 0.2 * reach < np.linalg.norm(np.array(points) - point, axis=1).min() < reach:
            points.append(point)
    return np.array(points)


def sample(frame: Array, cells: Floats) -> Array:
    return map_coordinates(frame, cells.T[::-1], order=1, mode="nearest")


def morphed(radar: Radar, cells: Floats, blur: float) -> Floats:
    """Readings each minute, blending the two nearest frames along the flow."""
    frames = gaussian_filter(radar.rain, (0, blur, blur))
    readings = []
    for index, flow in enumerate(radar.flows.mean(axis=0)):
        shift = np.column_stack([sample(flow[..., axis], cells) for axis in range(2)])
        for part in np.arange(0, 1, 60 / radar.seconds):
            before = sample(frames[index], cells - part * shift)
            after = sample(frames[index + 1], cells + (1 - part) * shift)
            readings.append((1 - part) * before + part * after)
    return np.array(readings)


def reference(radar: Radar, centre: Floats, side: float) -> Floats:
    """The window's velocity in m/s for each frame; NaN where it is not known."""
    half = max(side / 2 / radar.cell, 8)
    columns, rows = (slice(int(middle - half), int(middle + half) + 1) for middle in centre)
    velocity = np.full((len(radar.rain) - 1, 2), np.nan)
    rained = 0.0
    for index in range(len(velocity)):
        wet = radar.rain[index, rows, columns] > WET
        rained = rained + radar.seconds if wet.mean() > 0.2 else 0.0
        if rained > 3600:
            first, second = np.median(radar.flows[:, index, rows, columns][:, wet], axis=1)
            mean = (first + second) / 2 * radar.cell / radar.seconds
            if np.hypot(*(first - second)) < 0.15 * np.hypot(*(first + second)) and np.hypot(*mean) > 2:
                velocity[index] = mean
    return velocity


def write_case(folder: Path, radar: Radar, layout: Floats, readings: Floats, velocity: Floats) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    names = [f"g{number:02}" for number in range(len(layout))]
    per_frame = len(readings) // len(velocity)
    times = pd.date_range(radar.times[0], periods=len(readings), freq=f"{radar.seconds / per_frame:g}s")
    stamps = pd.Index(times.strftime("%Y-%m-%dT%H:%M:%SZ"), name="time")
    pd.DataFrame(layout.round(), pd.Index(names, name="id"), ["x", "y"]).to_csv(folder / "stations.csv")
    pd.DataFrame(readings.round(3), stamps, names).to_csv(folder / "readings.csv")
    answers = pd.DataFrame(np.repeat(velocity, per_frame, axis=0).round(2), stamps, ["u", "v"])
    answers.dropna().to_csv(folder / "reference.csv")


def make_cases(radar: Radar, stem: Path, random: np.random.Generator) -> None:
    """One case of each kind, each in the first random window that has enough rain."""
    margin = 30_000 / radar.cell
    for kind, count, side, reach in (
        ("sparse", 25, 40_000, 8000),
        ("dense", 25, 10_000, 2000),
        ("gauges", 10, 16_000, 8000),
    ):
        for _ in range(200):
            centre = random.uniform(margin, np.array(radar.rain.shape[:0:-1]) - margin)
            velocity = reference(radar, centre, side)
            if np.isfinite(velocity[:, 0]).sum() >= FEWEST_REFERENCES:
                break
        else:
            continue
        layout = connected_layout(random, count, side, reach)
        cells = centre + layout / radar.cell
        if kind == "sparse":
            readings = np.array([sample(frame, cells.round()) for frame in radar.rain[:-1]])
        elif kind == "dense":
            readings = morphed(radar, cells, blur=1.0)
        else:
            bucket = random.choice([0.1, 0.2], count, p=[0.7, 0.3])
            tips = np.floor(
                np.cumsum(morphed(radar, cells, 0.0) / 60, axis=0) / bucket + random.random(count)
            )
            readings = np.diff(tips, axis=0, prepend=0) * bucket
        write_case(stem.with_name(f"{stem.name}_{kind}"), radar, layout, readings, velocity)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("out", type=Path)
    parser.add_argument("radar", type=Path, nargs="+")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--windows", type=int, default=2)
    arguments = parser.parse_args()
    random = np.random.default_rng(arguments.seed)
    for path in arguments.radar:
        radar = read_radar(path)
        for window in range(arguments.windows):
            make_cases(radar, arguments.out / f"{path.stem}_{window}", random)


if __name__ == "__main__":
    main()
