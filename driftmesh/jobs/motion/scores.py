"""Scores a motion result as its blocks go by."""

from collections import Counter
from typing import Any

import numpy as np
import xarray as xr

from driftmesh.jobs.coverage import Z_90, inside_ellipse
from driftmesh.jobs.motion.results import FAULT_WORDS, bearing_of
from driftmesh.output.formats import iso_times
from nodeagent.arrays import Array, Mask, Table, stack

_NODES_FOR_MEDIANS = 2000
SCORE_MEANINGS = {
    "nowcast_skill": "share of persistence's RMS error that the nowcast saves",
    "vector_overall": "mean error, as a share of the true speed",
    "answered": "share of the estimates that are ok",
    "angle_overall": "mean error in degrees",
    "coverage": "share with the truth in the 90% ellipse",
    "forecast_rmse": "RMS error of the forecast",
}


class Scorer:
    def __init__(self, nodes: int) -> None:
        self.motion: dict[str, Any] | None = None
        """The median of the `ok` nodes at the last step that has any."""
        self.final_statuses: dict[str, int] = {}
        self.faulty_steps = {word: np.zeros(nodes, np.int64) for word in FAULT_WORDS.values()}
        self.latest_ok = np.full(nodes, -1)
        """The last step at which each node was `ok`."""
        self.steps = 0
        self._final: dict[str, float] = {}
        self._sums: dict[str, float] = {}
        self._counts: Counter[str] = Counter()
        self._forecast_errors: list[Array] = []
        self._course: list[Table] = []

    def add(self, block: xr.Dataset) -> xr.Dataset:
        """Take in the next block, and hand it on."""
        status = block["status"].values
        ok = status == "ok"
        self._average("answered", ok)
        self._course.append(_course(block, status, ok))
        words, counts = np.unique(status[-1][~ok[-1]], return_counts=True)
        self.final_statuses = dict(zip(map(str, words), map(int, counts), strict=True))
        self.steps += len(ok)
        self.latest_ok = np.where(ok.any(axis=0), self.steps - 1 - ok[::-1].argmax(axis=0), self.latest_ok)
        for bit, word in FAULT_WORDS.items() if block["fault"].values.any() else ():
            self.faulty_steps[word] += np.count_nonzero(block["fault"].values & bit, axis=0)
        if len(answered := np.flatnonzero(ok.any(axis=1))):
            self.motion = _median_motion(block, answered[-1], ok[answered[-1]])
        if "u_true" in block:
            self._compare_with_truth(block, ok)
        if "forecast" in block:
            self._compare_with_persistence(block)
        return block

    def _average(self, name: str, values: Array) -> None:
        self._sums[name] = self._sums.get(name, 0.0) + float(values.sum())
        self._counts[name] += values.size

    def _compare_with_truth(self, block: xr.Dataset, ok: Mask) -> None:
        truth = block["u_true"].values + 1j * block["v_true"].values
        scored = ok & np.isfinite(truth) & (truth != 0)
        if not len(step := np.nonzero(scored)[0]):
            return
        u, v, a, b, c = (block[name].values[scored] for name in ("u", "v", "var_u", "cov_uv", "var_v"))
        got, want, last = u + 1j * v, truth[scored], step == step[-1]
        miss = got - want
        errors = {"angle": np.abs(np.angle(got / want, deg=True)), "vector": abs(miss) / abs(want)}
        for name, error in errors.items():
            self._average(f"{name}_overall", error)
        errors["speed"] = abs(got) - abs(want)
        self._final = {name: float(error[last].mean()) for name, error in errors.items()}
        self._average("coverage", inside_ellipse([miss.real, miss.imag], [a, b, c]))

    def _compare_with_persistence(self, block: xr.Dataset) -> None:
        misses = np.stack([block[name].values - block["observed"].values for name in ("forecast", "reading")])
        scored = np.isfinite(misses).all(axis=0)
        self._average("forecast_coverage", (abs(misses[0]) <= Z_90 * block["forecast_sigma"].values)[scored])
        squares = np.where(scored, misses**2, 0).sum(axis=2)
        self._forecast_errors.append(np.vstack([squares, scored.sum(axis=1)]))

    @property
    def course(self) -> Table:
        """The network as a whole at each step; see `find_events`."""
        return stack(self._course)

    @property
    def forecast_errors(self) -> Array:
        """The RMS error at each step of the forecast, and of persistence on the same rows."""
        sums = np.hstack(self._forecast_errors)
        errors: Array = np.sqrt(sums[:2] / np.where(sums[2] > 0, sums[2], np.nan))
        return errors

    @property
    def scores(self) -> dict[str, float]:
        """`angle`, `vector` and `speed` are means at the last step scored; the rest span the run."""
        scores = self._final | {
            name: total / self._counts[name] for name, total in self._sums.items() if self._counts[name]
        }
        if self._counts["forecast_coverage"]:
            ours, persistence, count = np.hstack(self._forecast_errors).sum(axis=1)
            scores |= {
                "forecast_rmse": (ours / count) ** 0.5,
                "persistence_rmse": (persistence / count) ** 0.5,
            }
            if persistence:
                scores["forecast_skill"] = 1 - (ours / persistence) ** 0.5
        return scores


def _course(block: xr.Dataset, status: Array, ok: Mask) -> Table:
    some = slice(None, None, status.shape[1] // _NODES_FOR_MEDIANS + 1)
    ok, u, v, var_u, var_v, readings = (
        ok[:, some],
        *(block[n].values[:, some] for n in ("u", "v", "var_u", "var_v", "reading")),
    )
    columns = {"u": u, "v": v, "sigma": np.sqrt((var_u + var_v) / 2)}
    course = {name: _row_quantile(np.where(ok, column, np.nan), 0.5) for name, column in columns.items()}
    # The spread between stations is large in showers and broken cloud.
    # Quantiles keep wild readings out of it.
    spread = sum(_row_quantile(readings, 1 - tail) - _row_quantile(readings, tail) for tail in (0.1, 0.3))
    reporting = np.maximum((status[:, some] != "missing").sum(axis=1), 1)
    return course | {"activity": np.nan_to_num(spread), "ok": ok.sum(axis=1) / reporting}


def _row_quantile(values: Array, level: float) -> Array:
    """Of each row's known values. NaN sorts last."""
    rank = np.rint(level * ((~np.isnan(values)).sum(axis=1) - 1)).astype(np.int64)
    return np.asarray(np.sort(values, axis=1)[np.arange(len(values)), rank])


def _median_motion(block: xr.Dataset, step: int, ok: Mask) -> dict[str, Any]:
    u, v, var_u, var_v = (block[name].values[step, ok] for name in ("u", "v", "var_u", "var_v"))
    u, v = np.median(u), np.median(v)
    return {
        "time": str(iso_times(block["time"].values[step : step + 1])[0]),
        "u": u,
        "v": v,
        "speed": np.hypot(u, v),
        "bearing": bearing_of(u, v),
        "sigma": np.sqrt(np.median(var_u + var_v) / 2),
        "nodes": int(ok.sum()),
    }
