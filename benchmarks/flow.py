"""Dense motion beside tuned OpenCV and pysteps, in one run.

python -m benchmarks.flow [--only PART...]

twin       end-point error on simulated clouds; the peers are tuned on one seed and judged on others
real       extrapolation error on radar and satellite images; each peer gets its best setting for each figure
published  esl against dd
scaling    CPU time a frame, from 128 to 512 pixels across
actors     one actor against two at 512 x 512; the wall-clock figure needs two idle cores
"""

import argparse
import json
import logging
import os
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
import psutil
import xarray as xr

import driftmesh
from benchmarks.common import SHARED, print_frame
from benchmarks.flow_peers import PEERS, candidates, extrapolate, smoothed
from cluster.runtimes.remote import ZmqRuntime
from driftmesh.jobs.flow.job import FlowJob
from driftmesh.scenario.draft import load_draft
from nodeagent.arrays import Array
from nodeagent.flow.published import DdTile, EslTile

TWIN = {"steps": 9, "field.swirl": 0.5, "field.wavelength": 80}
SKIES = {
    "carried": TWIN,
    "stationary": TWIN | {"field.stationary": True},
    "growing": TWIN | {"field.growth": 0.02},
}
TUNING_SEED, SEEDS = 1, (101, 102, 103)
LEADS, ISSUED, FRAMES, WINDOW = [1, 3], (4, 6, 8, 10), 14, 128
INNER = np.s_[..., 8:-8, 8:-8]


def clouds(keys: dict[str, Any], runtime: Any = "local") -> xr.Dataset:
    return driftmesh.run("clouds", runtime=runtime, settings=keys)


def summary(result: xr.Dataset) -> Any:
    return json.loads(result.attrs["summary"])


def simulated(keys: dict[str, Any]) -> tuple[Array, Array]:
    """The last three frames of a scenario, and the true motion at the last."""
    draft = load_draft("clouds")
    draft.override(keys)
    sky: Any = FlowJob(draft).inputs.frames
    last = keys["steps"] - 1
    return np.array([sky.frame(index) for index in range(last - 2, last + 1)]), sky.motion(last)


def endpoint(flow: Array, truth: Array) -> float:
    return float(np.hypot(*(flow - truth))[INNER].mean())


def twin() -> None:
    rows = {}
    for label, keys in SKIES.items():
        frames, truth = simulated(keys | {"seed": TUNING_SEED})
        tuned = {
            name: min(candidates(name, frames), key=lambda one: endpoint(one[1], truth))[0] for name in PEERS
        }
        for seed in SEEDS:
            frames, truth = simulated(keys | {"seed": seed})
            row = {
                name: endpoint(smoothed(peer(frames), sigma), truth) for name, (peer, sigma) in tuned.items()
            }
            best = min(row.values())
            for method in ("dd", "letkf")[seed != SEEDS[0] :]:
                scores = summary(clouds(keys | {"seed": seed, "estimator.method": method}))["scores"]
                row |= {method: scores["endpoint"], f"{method} coverage": scores["coverage"]}
            rows[f"{label}, seed {seed}"] = row | {"letkf / best peer": row["letkf"] / best}
    print_frame("End-point error at the ninth frame, pixels", rows)
    rows = {}
    for label in ("carried", "stationary"):
        result = clouds({"seed": SEEDS[0], "steps": 30, "field.stationary": label == "stationary"})
        error = np.hypot(result["u"] - result["u_true"], result["v"] - result["v_true"]).values[INNER] * 0.3
        rows[label] = {f"frame {number}": error[number - 1].mean() for number in (2, 5, 10, 15, 20, 25, 30)}
        rows[label]["coverage"] = summary(result)["scores"]["coverage"]
    print_frame("letkf over 30 frames", rows)


def real_windows() -> Iterator[tuple[str, xr.DataArray, Array]]:
    """The middle frames of each sequence, in the window with most contrast; and those frames from 0 to 1."""
    data = SHARED / "data"
    for path in [*sorted(data.glob("radar/*.nc")), *sorted(data.glob("imagery/seviri*.nc"))]:
        dataset = xr.load_dataset(path)
        first = (dataset.sizes["time"] - FRAMES) // 2
        if "rain_rate" in dataset:
            images = (10 * np.log10(np.maximum(dataset["rain_rate"], 0.1))).assign_attrs(units="dBR")
            low, span = -10, 25
        else:
            images, low, span = dataset["brightness"], 0, 255
        images = images[first : first + FRAMES].fillna(low)
        rows, columns = (range(0, side - WINDOW + 1, 16) for side in images.shape[1:])
        windows = (
            images[:, row : row + WINDOW, column : column + WINDOW] for row in rows for column in columns
        )
        chosen = max(windows, key=lambda window: float(window.std()))
        yield path.stem, chosen, (chosen.values.astype(float) - low) / span


def real_errors(images: xr.DataArray, frames: Array) -> tuple[dict[str, Array], float]:
    """Mean absolute errors by lead, over the pixels that every method forecasts; and the ensemble mean's."""
    result = driftmesh.estimate_flow(images[: ISSUED[-1] + 1], forecast=300 * LEADS[-1])
    errors: dict[tuple[str, Any], list[Array]] = defaultdict(list)
    ensemble = []
    for index in ISSUED:
        flows = {("letkf", None): driftmesh.to_pysteps(result, time=result["time"].values[index])}
        flows |= {(name, key): flow for name in PEERS for key, flow in candidates(name, frames[: index + 1])}
        later = images.values[np.add(index, LEADS)]
        missed = {
            key: np.abs(extrapolate(images.values[index], flow, LEADS) - later) for key, flow in flows.items()
        }
        mean_missed = np.abs(result["forecast_mean"].values[index] - later[-1])
        common = np.isfinite([*missed.values()]).all(axis=0)
        common[-1] &= np.isfinite(mean_missed)
        for key, miss in missed.items():
            errors[key].append(np.mean(miss, axis=(1, 2), where=common))
        ensemble.append(mean_missed[common[-1]].mean())
    best = {
        method: np.min(
            [np.mean(runs, axis=0) for (name, _), runs in errors.items() if name == method], axis=0
        )
        for method in (*PEERS, "letkf")
    }
    return best, float(np.mean(ensemble))


def real() -> None:
    if not (SHARED / "data").is_dir():
        print("\nNo real images: set DRIFTMESH_SHARED to their folder.")
        return
    results = {name: real_errors(images, frames) for name, images, frames in real_windows()}
    for position, lead in enumerate(LEADS):
        rows = {}
        for name, (errors, ensemble) in results.items():
            best = min(errors[peer][position] for peer in PEERS)
            rows[name] = {method: error[position] / best for method, error in errors.items()}
            rows[name] |= {"forecast_mean": ensemble / best} if lead == LEADS[-1] else {}
        rows["mean"] = pd.DataFrame(rows).mean(axis=1).to_dict()
        print_frame(f"Error {lead} frames ahead, over the best peer's", rows)


def cpu_seconds(work: Callable[..., object], *arguments: Any, **options: Any) -> float:
    began = time.process_time()
    work(*arguments, **options)
    return time.process_time() - began


def published() -> None:
    rows = {}
    for method, tile in (("esl", EslTile), ("dd", DdTile)):
        spent: list[float] = []

        def timed(*arguments: Any, analyse: Any = tile.analyse, spent: list[float] = spent) -> None:
            spent.append(cpu_seconds(analyse, *arguments))

        began = time.process_time()
        with mock.patch.object(tile, "analyse", timed):
            scores = summary(clouds({"field.size": [64, 64], "estimator.method": method, "steps": 9}))[
                "scores"
            ]
        rows[method] = {"analysis": sum(spent) / 8, "whole run": (time.process_time() - began) / 8}
        rows[method] |= {name: scores[name] for name in ("endpoint", "coverage")}
    rows["esl / dd"] = {name: rows["esl"][name] / rows["dd"][name] for name in ("analysis", "whole run")}
    print_frame("CPU seconds a frame at 64 x 64", rows)


def recording(folder: str, side: int, count: int) -> Path:
    """Simulated frames in a file, so that making them is not timed."""
    draft = load_draft("clouds")
    draft.override({"field.size": [side, side]})
    footage, path = FlowJob(draft).inputs, Path(folder, f"{side}.nc")
    frames = np.array([footage.frames.frame(index) for index in range(count)], np.float32)
    xr.DataArray(frames, dims=("time", "y", "x"), name="brightness").to_netcdf(path)
    return path


def scaling() -> None:
    rows, count = {}, 5
    with tempfile.TemporaryDirectory() as folder:
        driftmesh.estimate_flow(recording(folder, 32, 2))  # Imports are not timed.
        for side in (128, 256, 512):
            seconds = cpu_seconds(driftmesh.estimate_flow, recording(folder, side, count)) / (count - 1)
            rows[f"{side} x {side}"] = {"CPU s a frame": seconds, "µs a pixel": 1e6 * seconds / side**2}
    print_frame("letkf, from file to result", rows)


def actors() -> None:
    rows, count, close = {}, 7, ZmqRuntime.close
    usage: list[tuple[float, float]] = []

    def measure_and_close(runtime: ZmqRuntime) -> None:
        usage[:] = [
            (sum(child.cpu_times()[:2]), peak_megabytes(child)) for child in psutil.Process().children()
        ]
        close(runtime)

    with tempfile.TemporaryDirectory() as folder, mock.patch.object(ZmqRuntime, "close", measure_and_close):
        path = recording(folder, 512, count)
        for number in (1, 2):
            result = driftmesh.estimate_flow(path, runtime="zmq", settings={"runtime.actors": number})
            rows[f"{number} actors"] = {
                "wall s a frame": summary(result)["timing"]["stepping"] / (count - 1),
                "CPU s a frame, busiest actor": max(usage)[0] / (count - 1),
                "CPU s a frame, all": sum(cpu for cpu, _ in usage) / (count - 1),
                "peak MB, busiest actor": max(usage)[1],
            }
    one, two = rows.values()
    print_frame(
        f"512 x 512 on ZeroMQ processes, at a load of {os.getloadavg()[0]:.1f}",
        rows | {"ratio": {name: one[name] / two[name] for name in one}},
    )


def peak_megabytes(process: psutil.Process) -> float:
    """As Linux keeps it; elsewhere, what is resident now."""
    status = Path(f"/proc/{process.pid}/status")
    if not status.exists():
        return process.memory_info().rss / 1e6
    return int(status.read_text().partition("VmHWM:")[2].split()[0]) * 1024 / 1e6


def main() -> None:
    parts = {part.__name__: part for part in (twin, real, published, scaling, actors)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    logging.getLogger("driftmesh").setLevel(logging.ERROR)
    for name in parser.parse_args().only:
        parts[name]()


if __name__ == "__main__":
    main()
