"""The image paper's experiments: `esl` and `dd` against Horn-Schunck and their own best starting member.

python -m benchmarks.flow_paper [--seeds 101 102]
"""

import argparse
import logging
import time

import cv2
import numpy as np
import xarray as xr
from scipy import ndimage, stats

import driftmesh
from benchmarks.common import SHARED, print_frame
from driftmesh.jobs.flow.results.forecast import moved
from fieldserver.flow.starts import starting_flows
from nodeagent.arrays import Array

SIDE, FRAMES, MEMBERS = 64, 9, 50
TWIN = {"field.size": [SIDE, SIDE], "steps": FRAMES, "field.swirl": 0.5, "field.wavelength": 80}
TUNING_SEED, SMOOTHNESS = 1, (0.03, 0.06, 0.12, 0.25, 0.5)
INNER = np.s_[..., 8:-8, 8:-8]


def horn_schunck(old: Array, new: Array, smoothness: float) -> Array:
    """(2, row, column) at `new`. It goes from coarse to fine, with warping and a median filter."""
    if min(new.shape) < 32:
        flow = np.zeros((2, *new.shape))
    else:
        coarse = horn_schunck(cv2.pyrDown(old), cv2.pyrDown(new), smoothness)
        flow = 2 * np.array([cv2.resize(part, new.shape[::-1]) for part in coarse])
    for _ in range(3):
        warped = moved(old, np.dstack(tuple(flow)))
        slope = np.array(np.gradient((warped + new) / 2)[::-1])
        change = new - warped - (slope * flow).sum(axis=0)
        gain = slope / (smoothness**2 + (slope**2).sum(axis=0))
        for _ in range(200):
            near = ndimage.uniform_filter(flow, (1, 3, 3), mode="nearest")
            flow = near - gain * ((slope * near).sum(axis=0) + change)
        flow = ndimage.median_filter(flow, (1, 5, 5))
    return flow


def angles(first: Array, second: Array) -> Array:
    """In degrees, away from the border."""
    return np.asarray(
        abs(np.angle((first[0] + 1j * first[1]) * (second[0] - 1j * second[1]), deg=True))[INNER]
    )


def in_pixels(result: xr.Dataset, index: int, suffix: str = "") -> Array:
    scale = result.attrs["step_seconds"] / np.diff(result["x"].values).mean()
    return np.asarray(scale * np.array([result[name + suffix].values[index] for name in "uv"]))


def clouds(seed: int, method: str) -> xr.Dataset:
    return driftmesh.run(
        "clouds", runtime="local", settings=TWIN | {"seed": seed, "estimator.method": method}
    )


def synthetic(seeds: list[int]) -> None:
    tuning = clouds(TUNING_SEED, "dd")
    pair, truth = tuning["image"].values[-2:], in_pixels(tuning, -1, "_true")
    smoothness = min(SMOOTHNESS, key=lambda one: angles(horn_schunck(pair[0], pair[1], one), truth).mean())
    rows: dict[str, dict[str, float]] = {}

    def note(method: str, column: str, value: float) -> None:
        row = rows.setdefault(method, {})
        row[column] = row.get(column, 0) + value / len(seeds)

    for seed in seeds:
        for method in ("esl", "dd", "letkf"):
            began = time.process_time()
            result = clouds(seed, method)
            note(method, "CPU s", time.process_time() - began)
            for when, index in (("first", 1), ("last", -1)):
                error = angles(in_pixels(result, index), in_pixels(result, index, "_true"))
                spread = result["angular_spread"].values[index][INNER]
                note(method, f"error, {when}", error.mean())
                note(method, f"spread, {when}", spread.mean())
                note(method, f"rank correlation, {when}", stats.spearmanr(error, spread, axis=None).statistic)
        for when, index in (("first", 1), ("last", -1)):
            old, new = result["image"].values[[index - 1, index]]
            truth = in_pixels(result, index, "_true")
            members = [angles(flow, truth).mean() for flow in starting_flows(old, new, MEMBERS)]
            note("best starting method", f"error, {when}", min(members))
            note("Horn-Schunck", f"error, {when}", angles(horn_schunck(old, new, smoothness), truth).mean())
    print_frame(f"Figures 5 to 9: angles in degrees (smoothness {smoothness})", rows, "{:.2f}")


def satellite() -> None:
    """Real images have no true motion, so each flow is judged by how well it foretells the next frame."""
    images = xr.load_dataset(SHARED / "data/imagery/seviri_hrv_atlantic_20200401.nc")["brightness"]
    row, column = ((side - SIDE) // 2 for side in images.shape[1:])
    images = images[: FRAMES + 1, row : row + SIDE, column : column + SIDE].astype(float)
    old, new, later = ((images - images.min()) / (images.max() - images.min())).values[-3:]

    def miss(flow: Array) -> float:
        return float(
            abs(moved(new, np.dstack(tuple(flow))) - later)[INNER].mean() / abs(new - later)[INNER].mean()
        )

    flows = {
        method: driftmesh.to_pysteps(driftmesh.estimate_flow(images[:-1], method=method))
        for method in ("esl", "dd", "letkf")
    }
    flows["best starting method"] = min(starting_flows(old, new, MEMBERS), key=miss)
    flows["Horn-Schunck"] = min((horn_schunck(old, new, one) for one in SMOOTHNESS), key=miss)
    rows = {
        name: {"error over persistence's": miss(flow), "degrees from esl": angles(flow, flows["esl"]).mean()}
        for name, flow in flows.items()
    }
    print_frame("Figures 10 to 14: SEVIRI images", rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[101, 102])
    logging.getLogger("driftmesh").setLevel(logging.ERROR)
    synthetic(parser.parse_args().seeds)
    if SHARED.is_dir():
        satellite()


if __name__ == "__main__":
    main()
