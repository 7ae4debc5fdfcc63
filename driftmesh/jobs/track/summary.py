"""A track result in plain sentences."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from nodeagent.track.status import Status

if TYPE_CHECKING:
    import xarray as xr

STATUS_WORDS = np.array([status.name.lower() for status in Status])
_AFFINE = (
    "the frame is known only up to an affine map: positions and velocities are in arbitrary, skewed units, "
    "and there is no speed or bearing."
)
CAUSES = {
    Status.UNANCHORED: f"without anchors {_AFFINE} Give --known-tracks or --known-sensors.",
    Status.WARMING_UP: "no node has heard of four objects that the same six sensors saw. "
    "Log more objects, aim more beams across their paths, or mend the links.",
    Status.PARALLEL: "the sensors' lines are parallel (or nearly all objects took the same path), so the "
    "times tell only one coordinate. Turn at least three sensors another way, and vary the paths.",
    Status.CONCURRENT: "the sensors' lines are concurrent: they meet in one point, so the times do not "
    "tell how far from it an object passed. Move or turn at least three sensors off that point.",
    Status.AMBIGUOUS: "two different layouts fit the crossings equally well. "
    "Log more objects on varied paths, and have three or more sensors in each direction.",
    Status.INCONSISTENT: "no straight tracks at constant speed fit the crossings. "
    "Check the sensors' clocks, and that each object's times belong together.",
    Status.UNCERTAIN: "the crossings hardly determine the lines. "
    "Log more objects on varied paths, or turn the sensors further from parallel.",
    Status.WEAK_ANCHORS: f"the anchors are so nearly collinear, or so imprecise, that {_AFFINE} "
    "Add anchors well away from their line.",
    Status.WRONG_ANCHORS: f"the anchors contradict the crossings, so {_AFFINE} "
    "Check their names, times and positions.",
}
UNSEEN_ANCHORS = (
    f"too few of the anchors were seen well (two tracks by five sensors each, or six sensors), so {_AFFINE} "
    "Repeat the known runs, or add anchors."
)


def sentence(cause: str) -> str:
    return cause[0].upper() + cause[1:]


def describe_tracks(result: "xr.Dataset", scores: Mapping[str, float]) -> list[str]:
    status, lines = result["status"].values, int(np.isfinite(result["line_x"]).sum())
    anchored = result.attrs["calibration"] == "ok"
    if not lines:
        return [f"No tracks: the calibration is '{result.attrs['calibration']}'."]
    good = status == result.attrs["calibration"]
    others = ", ".join(
        f"{n:,} {word}" for word, n in zip(*np.unique(status[~good], return_counts=True), strict=True)
    )
    sentences = [
        f"Tracked {good.sum():,} of {len(status):,} objects{f' ({others})' if others else ''} and found "
        f"{lines} of {result.sizes['sensor']} lines, as node {result.attrs['node']} sees them."
    ]
    rejected = int(result["line_rejected"].sum())
    sentences.append(
        f"Crossing times scatter by {result.attrs['noise']:.2g} s"
        + (f"; {rejected:,} were set aside as false." if rejected else ".")
    )
    if not anchored:
        sentences.append("The frame is known only up to an affine map, so there is no speed in real units.")
    elif good.any():
        slowest, fastest = np.quantile(result["speed"].values[good], [0, 1])
        error = np.median(np.hypot(result["sigma_x"].values, result["sigma_y"].values)[good])
        sentences.append(
            f"Speeds run from {slowest:.3g} to {fastest:.3g} m/s, and a typical position has a standard "
            f"error of {error:.2g} m."
        )
    if "error" in scores:
        sentences.append(
            f"Against the truth, entry and exit points are off by {scores['error']:.2g} m (RMS), and the 90% "
            f"intervals hold {scores['coverage']:.0%} of the true values."
        )
    if scores["awake"] < 1:
        sentences.append(f"Sensors were awake {scores['awake']:.0%} of the time.")
    return sentences
