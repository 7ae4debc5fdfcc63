"""The experiments of both motion papers, with both methods and solarspatialtools.

python -m benchmarks.papers [EXPERIMENT...] [--seeds 2] [--as-published] [--plot FILE.png]
"""

import argparse
import logging
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import driftmesh
from benchmarks.common import SHARED, print_table, solar_peer
from nodeagent.arrays import Array

Keys = dict[str, Any]
PER_MINUTE = 1 / 60
SPARSE = {"network.nodes": 25, "network.spacing": 2000, "network.range": 2000}
DENSE = {"network.nodes": 400, "network.spacing": 500, "network.range": 500}
ROUGH = {"field.bumps": 200, "field.sigma": 500}
FAST = {"field.velocity": [-1000 * PER_MINUTE, 1000 * PER_MINUTE]}
RANDOM = {"network.layout": "random"}
# The conference paper's unit square, scaled to 10 km. It does not give its speed.
CONFERENCE = SPARSE | RANDOM | {"network.range": 2500, "steps": 50, "field.bumps": 300, "field.sigma": 1000}
CONFERENCE |= {"field.velocity": [150 * PER_MINUTE, 100 * PER_MINUTE]}
ACCELERATING = CONFERENCE | {"field.acceleration": [-0.0012, 0.0006]}

PAPER = {"estimator.method": "gradient", "estimator.centred": False, "estimator.assumed_misfit": 0}
JOURNAL = PAPER | {
    "estimator.states": 4,
    "estimator.process_noise": 0,
    "estimator.max_speed": 1000 * PER_MINUTE,
}
OURS = {"`gradient`": {"estimator.method": "gradient"}, "`bank`": {"estimator.method": "bank"}}
FIXED = {"estimator.error_model": "fixed", "estimator.weighted": False}


@dataclass(frozen=True)
class Experiment:
    title: str
    cases: dict[str, Keys]
    methods: dict[str, Keys]
    scenario: str = "rain"
    random_motion: bool = False
    seeds: int | None = None
    """Where the paper says how many."""


EXPERIMENTS = {
    "5": Experiment(
        "Journal figure 5: field, speed and density",
        {
            f"{density}, {field}, {speed}": RANDOM | network | bumps | velocity
            for density, network in (("400 nodes", DENSE), ("25 nodes", SPARSE))
            for field, bumps in (("smooth", {}), ("rough", ROUGH))
            for speed, velocity in (("slow", {}), ("fast", FAST))
        },
        {"paper": JOURNAL, **OURS},
    ),
    "6": Experiment(
        "Journal figure 6: deployment of 400 nodes",
        {layout: DENSE | {"network.layout": layout} for layout in ("random", "grid", "diffusion")}
        | {
            name: DENSE | {"network.layout": "cars", "network.speed": speed, "network.block": 1000}
            for name, speed in (("parked cars", 0), ("cars at 30 km/h", 30 / 3.6))
        },
        {"paper": JOURNAL, **OURS},
    ),
    "7": Experiment(
        "Journal figure 7: measurement noise",
        {"25 nodes": SPARSE},
        {f"fixed R = {r:g}": JOURNAL | FIXED | {"estimator.variance": r} for r in (1e-8, 1e-6, 1e-4)}
        | {"unweighted": JOURNAL | {"estimator.weighted": False}, "paper": JOURNAL, **OURS},
        random_motion=True,
        seeds=10,
    ),
    "10": Experiment(
        "Journal figure 10: weather radar",
        {
            f"{event}, {density}": network | {"field.file": SHARED / f"data/radar/{event}.nc"}
            for event in ("knmi_20100826", "fmi_20160928")
            for density, network in (("400 nodes", DENSE), ("25 nodes", SPARSE))
        },
        {"paper": PAPER, **OURS},
        scenario="radar",
        seeds=1,
    ),
    "6.2": Experiment(
        "Conference sections 6.2.1 to 6.2.3: constant, spatially varying and accelerating motion",
        {"constant": CONFERENCE, "varying": CONFERENCE | {"field.turn": 45}, "accelerating": ACCELERATING},
        {"paper": PAPER, "4 states": PAPER | {"estimator.states": 4}, **OURS},
    ),
    "6.2.4": Experiment(
        "Conference section 6.2.4: fixed against configuration-based noise",
        {"accelerating": ACCELERATING},
        {
            "fixed": PAPER | FIXED | {"estimator.variance": 1e-5},
            "configuration": PAPER | {"estimator.error_model": "configuration", "estimator.variance": 1e-5},
            **OURS,
        },
        seeds=10,
    ),
}


def errors(result: xr.Dataset, vector: complex | None = None) -> Array:
    """Per step: the mean angle, speed offset and relative error of the `ok` nodes, and their share."""
    truth = (result["u_true"] + 1j * result["v_true"]).values
    got = np.where(result["status"] == "ok", result["u"] + 1j * result["v"], np.nan)
    got = got if vector is None else np.full(truth.shape, vector)
    each = [np.abs(np.angle(got / truth, deg=True)), abs(got) - abs(truth), abs(got - truth) / abs(truth)]
    return np.nanmean([*each, np.isfinite(got)], axis=2)


def trials(experiment: Experiment, case: Keys, seeds: int) -> dict[str, Array]:
    """Each method's `errors`, averaged over the seeds."""
    found: dict[str, list[Array]] = {}
    for seed in range(experiment.seeds or seeds):
        keys = case | {"seed": seed}
        if experiment.random_motion:
            keys["field.velocity"] = (np.random.default_rng(seed).uniform(-500, 500, 2) * PER_MINUTE).tolist()
        for name, method in experiment.methods.items():
            result = driftmesh.run(experiment.scenario, runtime="local", settings=keys | method)
            found.setdefault(name, []).append(errors(result))
        # The peer takes only fixed sensors, and its time grows with the square of their number.
        suits_peer = OURS.keys() <= found.keys() and result["x"].ndim == 1 and result.sizes["node"] <= 25
        peer = solar_peer(result) if suits_peer else complex("nan")
        found.setdefault("solarspatialtools", []).append(errors(result, peer))
    return {name: np.nanmean(runs, axis=0) for name, runs in found.items()}


def cell(curves: Array) -> str:
    """Means over the second half of the run."""
    angle, speed, relative, share = np.nanmean(curves[:, curves.shape[1] // 2 :], axis=1)
    return "-" if np.isnan(angle) else f"{angle:.1f}° / {speed:+.1f} / {relative:.2f} ({share:.0%})"


def solar_plants() -> Iterator[list[str]]:
    def shown(vector: complex) -> str:
        return f"{abs(vector):.1f} m/s, {np.degrees(np.arctan2(vector.real, vector.imag)) % 360:.0f}°"

    for plant in sorted((SHARED / "data/stations").glob("pv_plant_*")):
        row = [plant.name]
        for method in ("gradient", "bank"):
            result = driftmesh.estimate_motion(plant / "readings.csv", plant / "stations.csv", method=method)
            known = result.where(result["status"] == "ok")
            row.append(shown(complex(known["u"].median(), known["v"].median())))
        yield [*row, *(shown(solar_peer(result, method)) for method in ("jamaly", "gagne"))]


def plot(curves: dict[str, dict[str, Array]], path: Path) -> None:
    from matplotlib.figure import Figure

    rows = -(-len(curves) // 4)
    figure = Figure(figsize=(13, 2.1 * rows), layout="constrained")
    for number, (title, methods) in enumerate(curves.items(), 1):
        axes = figure.add_subplot(rows, 4, number, yscale="log", ylim=(0.1, 180))
        axes.set_title(title, fontsize=9)
        for name, colour in (("paper", "#999999"), ("`gradient`", "#e69f00"), ("`bank`", "#0072b2")):
            if name in methods:
                axes.plot(methods[name][0], color=colour, label=name.strip("`"))
    figure.axes[0].legend(fontsize=8)
    figure.supxlabel("step")
    figure.supylabel("mean angular error (degrees)")
    figure.savefig(path, dpi=80)


def main() -> None:
    logging.getLogger("driftmesh").setLevel(logging.ERROR)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("experiments", nargs="*", default=[*EXPERIMENTS, "plants"])
    parser.add_argument("--seeds", type=int, default=2)
    parser.add_argument("--plot", type=Path)
    parser.add_argument("--as-published", action="store_true", help="run only the papers' own settings")
    arguments = parser.parse_args()
    # Means over no answering node are NaN, as they should be.
    warnings.simplefilter("ignore", RuntimeWarning)
    curves = {}
    for name in arguments.experiments:
        if name in ("10", "plants") and not SHARED.is_dir():
            print(f"\nSkipping {name}: set DRIFTMESH_SHARED to the folder of sample data.")
        elif name == "plants":
            print_table("Solar plants", ["", "`gradient`", "`bank`", "Jamaly", "Gagne"], solar_plants())
        else:
            experiment = EXPERIMENTS[name]
            if arguments.as_published:
                methods = {label: keys for label, keys in experiment.methods.items() if label not in OURS}
                experiment = replace(experiment, methods=methods)
            found = {
                label: trials(experiment, case, arguments.seeds) for label, case in experiment.cases.items()
            }
            curves |= {f"{name}: {label}": methods for label, methods in found.items()}
            table = [["", *experiment.methods, "solarspatialtools"]]
            table += [[label, *map(cell, methods.values())] for label, methods in found.items()]
            columns, *rows = table if len(found) > 1 else zip(*table, strict=True)
            print_table(experiment.title, columns, rows)
    if arguments.plot:
        plot(curves, arguments.plot)


if __name__ == "__main__":
    main()
