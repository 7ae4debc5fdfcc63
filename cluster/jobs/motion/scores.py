"""Scores a motion result, and says it in plain words."""

from collections import Counter
from typing import Any

import numpy as np
import xarray as xr

from cluster.jobs.motion.dataset import bearing_of
from cluster.output import iso_times

CHI2_90 = 4.605
"""Nine in ten of a two-dimensional Gaussian's squared Mahalanobis distances are below this."""
_COMPASS = ("north", "north-east", "east", "south-east", "south", "south-west", "west", "north-west")


def final_motion(result: xr.Dataset) -> dict[str, Any] | None:
    """The median of the `ok` nodes at the last step that has any."""
    ok = result["status"].values == "ok"
    if not len(answered := np.flatnonzero(ok.any(axis=1))):
        return None
    last = result.isel(time=answered[-1], node=ok[answered[-1]])
    u, v = float(last["u"].median()), float(last["v"].median())
    return {
        "time": str(iso_times(last["time"].values[None])[0]),
        "u": u,
        "v": v,
        "speed": float(np.hypot(u, v)),
        "bearing": float(bearing_of(u, v)),
        "sigma": float(np.sqrt((last["var_u"] + last["var_v"]).median() / 2)),
        "nodes": last.sizes["node"],
    }


def motion_scores(result: xr.Dataset) -> dict[str, float]:
    """`angle`, `speed` and `vector` are means at the last step that can be scored; the rest span the run."""
    ok = result["status"].values == "ok"
    scores = {"answered": float(ok.mean())}
    if "u_true" not in result:
        return scores
    truth = result["u_true"].values + 1j * result["v_true"].values
    scored = ok & np.isfinite(truth) & (truth != 0)
    if not scored.any():
        return scores
    step = np.nonzero(scored)[0]
    u, v, a, b, c = (result[name].values[scored] for name in ("u", "v", "var_u", "cov_uv", "var_v"))
    got, want, last = u + 1j * v, truth[scored], step == step[-1]
    angle, miss = np.abs(np.angle(got / want, deg=True)), got - want
    distance = c * miss.real**2 - 2 * b * miss.real * miss.imag + a * miss.imag**2
    return scores | {
        "angle": float(angle[last].mean()),
        "speed": float((abs(got) - abs(want))[last].mean()),
        "vector": float((abs(miss) / abs(want))[last].mean()),
        "angle_overall": float(angle.mean()),
        "vector_overall": float((abs(miss) / abs(want)).mean()),
        "coverage": float(np.mean(distance <= CHI2_90 * (a * c - b * b))),
    }


def motion_words(result: xr.Dataset, motion: dict[str, Any] | None, scores: dict[str, float]) -> list[str]:
    reasons = Counter(str(word) for word in result["status"].values[-1] if word != "ok")
    unknown = ", ".join(f"{count:,} {word}" for word, count in reasons.most_common())
    if motion is None:
        return [f"No node could tell the motion. At the end: {unknown}."]
    bearing, nodes = motion["bearing"], result.sizes["node"]
    words = [
        f"At {motion['time']} the field moves at {motion['speed']:.3g} m/s towards the "
        f"{_COMPASS[round(bearing / 45) % 8]} (bearing {round(bearing) % 360}°), give or take "
        f"{motion['sigma']:.2g} m/s.",
        f"That is the median of the {motion['nodes']:,} of {nodes:,} nodes that could tell."
        + (f" At the end: {unknown}." if unknown else ""),
    ]
    if "angle" in scores:
        words.append(
            f"Against the known motion they are off by {scores['angle']:.1f}° "
            f"and {scores['speed']:+.2g} m/s on average."
        )
    return words
