"""Forecasts of radar rain beside pysteps' S-PROG and STEPS, in one run.

python -m benchmarks.flow_forecast [--fit] [--cache FOLDER]
"""

import argparse
import logging
import pickle
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

import driftmesh
from benchmarks.common import SHARED, print_frame
from driftmesh.jobs.flow.results.forecast import FadingLaw, Forecaster, Situation
from fieldserver.flow.frames import Scale
from nodeagent.arrays import Array, Table

LEADS, ISSUED = [3, 6, 12], (6, 12)
"""In frames of five minutes. Forecasts are issued at these frames of the middle two hours of each event."""
LAWS = [FadingLaw(*numbers) for numbers in product((0.6, 1.0), (1.0, 1.4), (0.5, 0.85, 1.2))]


@dataclass(frozen=True)
class Trial:
    """One time of issue. Its fields are (lead, row, column), in mm/h."""

    situation: Situation
    scale: Scale
    later: Array
    peers: dict[str, Array]
    steps_crps: Array

    def forecast(self, law: FadingLaw) -> tuple[Array, Array]:
        issued = [Forecaster(lead, 1.0, self.scale, law).issue(self.situation) for lead in LEADS]
        return np.array([one["forecast_mean"] for one in issued]), np.array(
            [one["forecast_spread"] for one in issued]
        )


def ensemble_crps(members: Array, truth: Array) -> Array:
    count = len(members)
    weights = (2 * np.arange(count) - count + 1) / count**2
    return np.asarray(abs(members - truth).mean(axis=0) - np.tensordot(weights, np.sort(members, axis=0), 1))


def gamma_crps(mean: Array, spread: Array, truth: Array) -> Array:
    """Of the gamma distribution, from which the job takes its chances too."""
    mean, spread = np.maximum(mean, 1e-9), np.maximum(spread, 1e-9)
    shape, rate = (mean / spread) ** 2, mean / spread**2
    below, beyond = (2 * special.gammainc(shape + more, rate * truth) - 1 for more in (0, 1))
    return np.asarray(truth * below - mean * beyond - 1 / (rate * special.beta(0.5, shape)))


def make_trials(path: Path) -> list[Trial]:
    from benchmarks.flow_forecast_peers import peer_forecasts

    rain = xr.load_dataset(path)["rain_rate"].sortby("y")
    rain = rain[(len(rain) - ISSUED[-1] - LEADS[-1]) // 2 :]
    known, issue = [], Forecaster.issue

    def noted(forecaster: Forecaster, situation: Situation) -> Table:
        known.append((situation, forecaster.scale))
        return issue(forecaster, situation)

    with mock.patch.object(Forecaster, "issue", noted):
        driftmesh.estimate_flow(rain[: ISSUED[-1] + 1], forecast=300)
    trials = []
    for index in ISSUED:
        later, peers = rain.values[np.add(index, LEADS)], peer_forecasts(rain.values[: index + 1], LEADS)
        crps = ensemble_crps(peers["STEPS"], later)
        peers |= {"STEPS": peers["STEPS"].mean(axis=0), "persistence": rain.values[[index] * len(LEADS)]}
        trials.append(Trial(*known[index], later, peers, crps))
    return trials


def cached_trials(path: Path, cache: Path | None) -> list[Trial]:
    if cache is None:
        return make_trials(path)
    if not (file := cache / f"{path.stem}.pickle").exists():
        cache.mkdir(parents=True, exist_ok=True)
        file.write_bytes(pickle.dumps([vars(trial) for trial in make_trials(path)]))
    return [Trial(**fields) for fields in pickle.loads(file.read_bytes())]


def scores(trials: list[Trial], law: FadingLaw) -> pd.DataFrame:
    """By lead, over the pixels that every method forecasts: RMS errors, and ours over the peers'."""
    parts = []
    for trial in trials:
        mean, spread = trial.forecast(law)
        losses = {name: (field - trial.later) ** 2 for name, field in (trial.peers | {"ours": mean}).items()}
        losses |= {"CRPS": gamma_crps(mean, spread, trial.later), "STEPS CRPS": trial.steps_crps}
        common = np.isfinite([*losses.values()]).all(axis=0)
        parts.append(pd.DataFrame({name: loss.mean((1, 2), where=common) for name, loss in losses.items()}))
    means = pd.concat(parts).groupby(level=0).mean()
    table = means.drop(columns=["CRPS", "STEPS CRPS"]) ** 0.5
    table["RMS / best peer"] = table["ours"] / table.filter(regex="S-PROG|STEPS").min(axis=1)
    table["CRPS / STEPS"] = means["CRPS"] / means["STEPS CRPS"]
    return table


def held_out(events: dict[str, list[Trial]]) -> dict[str, pd.DataFrame]:
    """Each event's scores under the law that does best on the other events."""
    tables = {law: {name: scores(trials, law) for name, trials in events.items()} for law in LAWS}
    loss = pd.DataFrame(
        [{name: table.iloc[:, -2:].mean(axis=None) for name, table in tables[law].items()} for law in LAWS]
    )
    print_frame(
        "Mean of both ratios",
        {str(law): row.to_dict() for law, (_, row) in zip(LAWS, loss.iterrows(), strict=True)},
    )
    print(f"\nBest on all events: {LAWS[int(loss.mean(axis=1).argmin())]}")
    return {name: tables[LAWS[int(loss.drop(columns=name).mean(axis=1).argmin())]][name] for name in events}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--fit", action="store_true", help="refit the fading law, leaving out each event")
    parser.add_argument("--cache", type=Path, help="keep the motion and the peers' forecasts in this folder")
    options = parser.parse_args()
    logging.getLogger("driftmesh").setLevel(logging.ERROR)
    if not (paths := sorted(SHARED.glob("data/radar/*.nc"))):
        parser.error("no radar images: set DRIFTMESH_SHARED to the folder of sample data.")
    events = {path.stem: cached_trials(path, options.cache) for path in paths}
    tables = held_out(events) if options.fit else {name: scores(events[name], FadingLaw()) for name in events}
    for position, lead in enumerate(LEADS):
        rows = {name: table.iloc[position].to_dict() for name, table in tables.items()}
        rows["mean"] = pd.DataFrame(rows).mean(axis=1).to_dict()
        print_frame(f"{5 * lead} minutes ahead, RMS error in mm/h", rows)


if __name__ == "__main__":
    main()
