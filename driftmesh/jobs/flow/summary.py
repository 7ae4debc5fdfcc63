"""What a flow result says, in figures for `summary.json` and in sentences."""

import numpy as np
import pandas as pd
import xarray as xr

from driftmesh.jobs.flow.results import STATUS_WORDS, ResultFrames
from driftmesh.jobs.flow.scores import flow_scores
from nodeagent.flow.tile import FASTEST


def final_motion(table: pd.DataFrame) -> dict[str, float] | None:
    """The medians over the pixels that are ok in the last frame."""
    last = table.iloc[-1]
    if not last["ok"]:
        return None
    bearing = np.degrees(np.arctan2(last["u"], last["v"])) % 360
    return {name: last[name] for name in ("u", "v", "speed", "sigma")} | {"bearing": bearing}


def describe_flow(read: ResultFrames, table: pd.DataFrame) -> list[str]:
    motion, scores, inputs = final_motion(table), flow_scores(table), read.inputs
    if motion is None:
        commonest = STATUS_WORDS[np.bincount(read(-1, "status").astype(int).ravel()).argmax()]
        sentences = [f"The last frame does not show the motion: most of its pixels are '{commonest}'."]
    else:
        unit, zero = ("m/s", "north") if inputs.in_metres else ("pixels a frame", "the top")
        sentences = [
            f"In the last frame the pattern moves at {motion['speed']:.3g} ± {motion['sigma']:.2g} {unit} "
            f"towards {round(motion['bearing']) % 360}° clockwise from {zero} (medians of the "
            f"{scores['answered']:.0%} of pixels that show it)."
        ]
    if "endpoint" in scores:
        sentences.append(
            f"It is {scores['endpoint']:.3f} pixels a frame and {scores['angle']:.2f}° from the truth, "
            f"which lies in the 90% ellipse at {scores['coverage']:.0%} of pixels."
        )
    if "forecast_error" in scores:
        unit = "" if inputs.units in (None, "1") else f" {inputs.units}"
        sentences.append(
            f"Forecasts missed by {scores['forecast_error']:.3g}{unit} on average, against "
            f"{scores['persistence_error']:.3g} for assuming no change."
        )
    if "forecast_skill" in scores:
        sentences.append(
            f"Their skill against that, in squared error, is {scores['forecast_skill']:.2f} (1 is perfect)."
        )
    return sentences


def flow_notes(result: xr.Dataset, table: pd.DataFrame) -> list[str]:
    notes = []
    if lost := int(result["halos_lost"].sum()):
        notes.append(f"{lost:,} halos were lost. Pixels that came from them have the status 'isolated'.")
    if table["fastest"].max() > 0.8 * FASTEST:
        notes.append(
            f"The motion nears the limit of {FASTEST} pixels a frame. Use --coarsen, or closer frames."
        )
    return notes
