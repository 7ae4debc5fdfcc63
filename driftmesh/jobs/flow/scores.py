"""How good a flow result is, frame by frame, and what it says in words."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from driftmesh.jobs.coverage import inside_ellipse
from driftmesh.jobs.flow.inputs import Inputs
from driftmesh.jobs.flow.results import STATUS_WORDS
from nodeagent.arrays import Floats
from nodeagent.flow.tile import FASTEST, Status

BORDER = 8
"""Pixels left out of the errors against the truth: what has just flowed in has been seen only once."""
_COLUMNS = "ok u v speed fastest sigma endpoint angle coverage forecast persistence brier".split()  # noqa: SIM905
SCORE_MEANINGS = {
    "endpoint": "mean error in pixels a frame",
    "answered": "share of the last frame that is ok",
    "angle": "mean error in degrees",
    "coverage": "share with the truth in the 90% ellipse",
    "forecast_error": "mean error of the forecast",
}


@dataclass(frozen=True)
class Reader:
    """Reads a result a frame at a time, with rows along +y, since a large one stays on disk."""

    result: xr.Dataset
    inputs: Inputs

    def __call__(self, index: int, *names: str) -> Floats:
        return self.inputs.flip(np.array([self.result[name].variable[index].values for name in names], float))

    def error(self, index: int) -> Floats:
        return self(index, "u", "v") - self(index, "u_true", "v_true")

    def sigma(self, index: int) -> Floats:
        """The root mean square length of the error that is expected."""
        sigma: Floats = np.sqrt(self(index, "var_u", "var_v").sum(axis=0))
        return sigma


def frame_scores(read: Reader) -> pd.DataFrame:
    """A row for each frame; NaN where there is nothing to judge."""
    rows = [_motion(read, index) | _forecast(read, index) for index in range(read.result.sizes["time"])]
    return pd.DataFrame(rows, columns=_COLUMNS, dtype=float)


def _motion(read: Reader, index: int) -> dict[str, Any]:
    ok, velocity, scale = (
        read(index, "status")[0] == Status.OK,
        read(index, "u", "v"),
        read.inputs.velocity_scale,
    )
    row = {"ok": ok.mean()}
    if not ok.any():
        return row
    row["u"], row["v"] = np.median(velocity[:, ok], axis=1)
    row["speed"], row["sigma"] = np.median(np.hypot(*velocity)[ok]), np.median(read.sigma(index)[ok])
    row["fastest"] = np.quantile(np.abs(velocity / scale).max(axis=0)[ok], 0.9)
    if "u_true" in read.result:
        border = min(BORDER, min(ok.shape) // 4)
        inner, error = np.s_[border:-border, border:-border], read.error(index)
        (u, v), (true_u, true_v) = velocity, velocity - error
        row["endpoint"] = np.hypot(*(error / scale))[inner].mean()
        row["angle"] = np.degrees(np.arctan2(abs(u * true_v - v * true_u), u * true_u + v * true_v))[
            inner
        ].mean()
        row["coverage"] = inside_ellipse(error, read(index, "var_u", "cov_uv", "var_v"))[inner].mean()
    return row


def _forecast(read: Reader, index: int) -> dict[str, Any]:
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
        "brier": np.mean((chance - (then > result.attrs["forecast_threshold"])) ** 2),
    }


def flow_scores(table: pd.DataFrame) -> dict[str, Any]:
    """The motion is judged at the last frame, and forecasts over all that can be."""
    last, forecasts = table.iloc[-1], table[["forecast", "persistence", "brier"]].mean()
    scores = {"answered": last["ok"], **last[["endpoint", "angle", "coverage"]].dropna()}
    names = {"forecast": "forecast_error", "persistence": "persistence_error", "brier": "brier"}
    return scores | {names[str(name)]: value for name, value in forecasts.dropna().items()}


def final_motion(table: pd.DataFrame) -> dict[str, float] | None:
    """The medians over the pixels that are ok in the last frame."""
    last = table.iloc[-1]
    if not last["ok"]:
        return None
    bearing = np.degrees(np.arctan2(last["u"], last["v"])) % 360
    return {name: last[name] for name in ("u", "v", "speed", "sigma")} | {"bearing": bearing}


def flow_words(read: Reader, table: pd.DataFrame) -> list[str]:
    motion, scores, inputs = final_motion(table), flow_scores(table), read.inputs
    if motion is None:
        commonest = STATUS_WORDS[np.bincount(read(-1, "status").astype(int).ravel()).argmax()]
        words = [f"The last frame does not show the motion: most of its pixels are '{commonest}'."]
    else:
        unit, zero = ("m/s", "north") if inputs.in_metres else ("pixels a frame", "the top")
        words = [
            f"In the last frame the pattern moves at {motion['speed']:.3g} ± {motion['sigma']:.2g} {unit} "
            f"towards {round(motion['bearing']) % 360}° clockwise from {zero} (medians of the "
            f"{scores['answered']:.0%} of pixels that show it)."
        ]
    if "endpoint" in scores:
        words.append(
            f"It is {scores['endpoint']:.3f} pixels a frame and {scores['angle']:.2f}° from the truth, "
            f"which lies in the 90% ellipse at {scores['coverage']:.0%} of pixels."
        )
    if "forecast_error" in scores:
        unit = "" if inputs.units in (None, "1") else f" {inputs.units}"
        words.append(
            f"Forecasts missed by {scores['forecast_error']:.3g}{unit} on average, against "
            f"{scores['persistence_error']:.3g} for assuming no change."
        )
    return words


def flow_notes(result: xr.Dataset, table: pd.DataFrame) -> list[str]:
    notes = []
    if lost := int(result["halos_lost"].sum()):
        notes.append(f"{lost:,} halos were lost. Pixels that came from them have the status 'isolated'.")
    if table["fastest"].max() > 0.8 * FASTEST:
        notes.append(
            f"The motion nears the limit of {FASTEST} pixels a frame. Use --coarsen, or closer frames."
        )
    return notes
