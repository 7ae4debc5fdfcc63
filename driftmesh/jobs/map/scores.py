"""How good the map was and what it cost."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from driftmesh.jobs.coverage import Z_90

SCORE_MEANINGS = {
    "rmse": "RMS error of the vehicles' maps",
    "relay_rmse": "RMS error of the relays' maps",
    "disagreement": "RMS difference from the nodes' mean map",
    "coverage": "share with the truth in the 90% interval",
}


def _mean(values: Any) -> float:
    known = np.asarray(values)[np.isfinite(values)]
    return float(known.mean()) if known.size else np.nan


def map_scores(result: xr.Dataset, vehicles: int) -> dict[str, float]:
    """Over the second half of the run."""
    late = result.isel({name: slice(result.sizes[name] // 2, None) for name in ("time", "report")})
    if "error" not in result:
        return {"disagreement": _mean(late["disagreement"].values[:, :vehicles])}
    miss = abs(late["value"].values - late["truth"].values)
    return {
        "rmse": _mean(late["error"].values[:, :vehicles]),
        "relay_rmse": _mean(late["error"].values[:, vehicles:]),
        "coverage": _mean((miss <= Z_90 * late["sigma"].values)[np.isfinite(miss)]),
    }


def contact_facts(surfacings: pd.DataFrame, bandwidth: float) -> dict[str, Any]:
    sizes = surfacings["bytes"][surfacings["relay"] != ""]
    typical = float(sizes.median()) if len(sizes) else np.nan
    return {
        "surfacings": len(surfacings),
        "contacts": len(sizes),
        "median_bytes": typical,
        "most_bytes": sizes.max(),
        "median_air_time": 8 * typical / bandwidth,
        "bandwidth": bandwidth,
    }
