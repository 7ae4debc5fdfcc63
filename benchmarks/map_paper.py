"""The glider paper's figures 8, 9, 10 and 12, with its method and 20 km of range.

python -m benchmarks.map_paper [--plot FILE.png]
"""

import argparse
from pathlib import Path
from unittest import mock

import numpy as np
from matplotlib.figure import Figure

import driftmesh
from benchmarks.common import print_frame
from cluster.history import History
from driftmesh.jobs.base import Outcome
from driftmesh.jobs.map.job import MapJob
from nodeagent.arrays import Array, Table, stack, take

SETTINGS = {"estimator.method": "consensus", "output.inputs": True, "output.grid": [4, 4, 4]}
GLIDERS, WAVE_GLIDERS, RELAY = list(range(9)), [9, 10, 11], 12


class Mission:
    """Every node's hourly reports, and the tracks of the first glider and the first wave glider."""

    def __init__(self) -> None:
        conclude = MapJob.conclude

        def noted(job: MapJob, history: History) -> Outcome:
            self.job, reports = job, list(history.tables("weights"))
            self.hours = np.array([step + 1 for step, _ in reports]) * job.network.step_seconds / 3600
            self.weights = np.array([rows["weights"] for _, rows in reports])
            chosen = GLIDERS[0], WAVE_GLIDERS[0]
            self.samples = stack([take(t, np.isin(t["node"], chosen)) for _, t in history.tables("samples")])
            return conclude(job, history)

        with mock.patch.object(MapJob, "conclude", noted):
            driftmesh.run("gliders", runtime="local", settings=SETTINGS)

    def track(self, node: int, first: float, last: float, count: int) -> Table:
        """Some of a vehicle's samples between two hours."""
        hours = self.samples["time"] / 3600
        rows = np.flatnonzero((self.samples["node"] == node) & (hours >= first) & (hours <= last))
        return take(self.samples, rows[:: max(1, len(rows) // count)])

    def along(self, track: Table, nodes: list[int]) -> tuple[Array, Array]:
        """The true excess over the ocean's mean, and (node, sample) what each node's latest map had."""
        inputs, points = self.job.inputs, np.column_stack([track[name] for name in ("x", "y", "depth")])
        assert inputs.truth is not None
        report = self.hours.searchsorted(track["time"] / 3600, "right") - 1
        rows = self.job.output_grid.basis.rows(inputs.volume.unit(points)) * (report >= 0)[:, None]
        maps = np.array([(rows * self.weights[report, node]).sum(axis=1) for node in nodes])
        truth = inputs.truth.values(track["time"], points) - inputs.climate.mean_at(points[:, 2])
        return truth, maps * inputs.climate.spread_at(points[:, 2])


def rms(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", type=Path)
    plot, mission, figure = parser.parse_args().plot, Mission(), Figure(figsize=(11, 8), layout="constrained")
    axes = figure.subplot_mosaic("aaabbb;cccddd;eeffgg")
    rows: dict[str, dict[str, float]] = {}

    strongest = mission.weights[:, :, (mission.weights[:, RELAY] ** 2).sum(axis=0).argmax()]
    three = {"relay": RELAY, "glider": GLIDERS[0], "wave glider": WAVE_GLIDERS[0]}
    axes["a"].plot(mission.hours, strongest[:, list(three.values())], label=list(three))
    axes["a"].set(title="8: the coefficient with most energy", xlabel="hours")
    axes["a"].legend()
    late = strongest[len(strongest) // 2 :, list(three.values())]
    rows["8: second half"] = {"size": rms(late), "disagreement": rms(late.std(axis=1))}

    for panel, title, nodes, first, last in (
        ("", "9: wave gliders, to 27 h", WAVE_GLIDERS, 0, 27),
        ("", "9: wave gliders, after 27 h", WAVE_GLIDERS, 27, 165),
        ("b", "9: wave gliders, along the first one's track", WAVE_GLIDERS, 0, 165),
        ("c", "10a: gliders, along the first one's track", GLIDERS, 0, 3),
        ("d", "10b: the same, later", GLIDERS, 100, 103),
    ):
        track = mission.track(nodes[0], first, last, 600)
        truth, maps = mission.along(track, nodes)
        rows[title] = {"size": rms(truth), "disagreement": rms(maps.std(axis=0)), "error": rms(maps - truth)}
        if panel:
            axes[panel].plot(track["time"] / 3600, maps.T, linewidth=0.8)
            axes[panel].plot(track["time"] / 3600, truth, "k", linewidth=1, label="truth")
            axes[panel].set(title=title, xlabel="hours", ylabel="excess (°C)")
    axes["b"].legend()

    track, depths = mission.track(GLIDERS[0], 0, 165, 165), np.linspace(0, 100, 30)
    curtain = {name: np.tile(column, len(depths)) for name, column in track.items()}
    curtain["depth"] = depths.repeat(len(track["time"]))
    truth, maps = mission.along(curtain, [GLIDERS[0], WAVE_GLIDERS[0]])
    titles = ("12a: truth under the first glider", "12b: its own map", "12c: a wave glider's map")
    for panel, title, field in zip("efg", titles, (truth, *maps), strict=True):
        rows[title] = {"size": rms(field), "error": rms(field - truth)}
        image = axes[panel].pcolormesh(
            track["time"] / 3600, depths, field.reshape(len(depths), -1), vmin=truth.min(), vmax=truth.max()
        )
        axes[panel].set(title=title, xlabel="hours", ylabel="depth (m)", ylim=(100, 0))
    figure.colorbar(image, ax=axes["g"], label="excess (°C)")
    print_frame("RMS, in °C", rows)
    if plot:
        figure.savefig(plot, dpi=80)


if __name__ == "__main__":
    main()
