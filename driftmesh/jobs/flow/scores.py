"""How good a flow result is, frame by frame."""

from typing import Any

import numpy as np
import pandas as pd

from driftmesh.jobs.coverage import inside_ellipse
from driftmesh.jobs.flow.results import ResultFrames
from nodeagent.flow.estimate import Status

BORDER = 8
"""Pixels left out of the errors against the truth: what has just flowed in has been seen only once."""
_MOTION = ("ok", "u", "v", "speed", "fastest", "sigma", "endpoint", "angle", "coverage")
_COLUMNS = [*_MOTION, "forecast", "persistence", "brier", "forecast_square", "persistence_square"]
SCORE_MEANINGS = {
    "endpoint": "mean error in pixels a frame",
    "answered": "share of the last frame that is ok",
    "angle": "mean error in degrees",
    "coverage": "share with the truth in the 90% ellipse",
    "forecast_error": "mean error of the forecast",
}


def frame_scores(read: ResultFrames) -> pd.DataFrame:
    """A row for each frame; NaN where there is nothing to judge."""
    rows = [_motion(read, index) | _forecast(read, index) for index in range(read.result.sizes["time"])]
    return pd.DataFrame(rows, columns=_COLUMNS, dtype=float)


def _motion(read: ResultFrames, index: int) -> dict[str, Any]:
    ok, velocity = read(index, "status")[0] == Status.OK, read(index, "u", "v")
    row = {"ok": ok.mean()}
    if not ok.any():
        return row
    row["u"], row["v"] = np.median(velocity[:, ok], axis=1)
    row["speed"], row["sigma"] = np.median(np.hypot(*velocity)[ok]), np.median(read.sigma(index)[ok])
    row["fastest"] = np.quantile(np.abs(read.inputs.to_pixels(velocity)).max(axis=0)[ok], 0.9)
    if "u_true" in read.result:
        border = min(BORDER, min(ok.shape) // 4)
        inner, error = np.s_[border:-border, border:-border], read.error(index)
        (u, v), (true_u, true_v) = velocity, velocity - error
        row["endpoint"] = np.hypot(*read.inputs.to_pixels(error))[inner].mean()
        row["angle"] = np.degrees(np.arctan2(abs(u * true_v - v * true_u), u * true_u + v * true_v))[
            inner
        ].mean()
        row["coverage"] = inside_ellipse(error, read(index, "var_u", "cov_uv", "var_v"))[inner].mean()
    return row


def _forecast(read: ResultFrames, index: int) -> dict[str, Any]:
    """Against the frame at the forecast's time, if there is one."""
    result, times = read.result, read.inputs.times
    if "forecast_mean" not in result or times is None:
        return {}
    late = np.abs((times - times[index]) / np.timedelta64(1, "s") - result.attrs["forecast_seconds"])
    if late.min() > 0.1 * read.inputs.schedule.interval or late.argmin() == index:
        return {}
    fields = np.concatenate(
        [read(index, "forecast_mean", "forecast_chance", "image"), read(int(late.argmin()), "image")]
    )
    mean, chance, now, then = fields[:, np.isfinite(fields).all(axis=0)]
    if not len(then):
        return {}
    return {
        "forecast": np.abs(mean - then).mean(),
        "persistence": np.abs(now - then).mean(),
        "forecast_square": np.square(mean - then).mean(),
        "persistence_square": np.square(now - then).mean(),
        "brier": np.mean((chance - (then > result.attrs["forecast_threshold"])) ** 2),
    }


def flow_scores(table: pd.DataFrame) -> dict[str, Any]:
    """The motion is judged at the last frame, and forecasts over all that can be."""
    last, forecasts = table.iloc[-1], table[["forecast", "persistence", "brier"]].mean()
    scores = {"answered": last["ok"], **last[["endpoint", "angle", "coverage"]].dropna()}
    if (unchanged := table["persistence_square"].sum()) > 0:
        scores["forecast_skill"] = 1 - table["forecast_square"].sum() / unchanged
    names = {"forecast": "forecast_error", "persistence": "persistence_error", "brier": "brier"}
    return scores | {names[str(name)]: value for name, value in forecasts.dropna().items()}
