"""A flow method from outside the project: the mean of each tile's two-frame flows, and its neighbours'."""

from dataclasses import dataclass

import numpy as np

from driftmesh.extend import ArrayAgent, FlowSettings, Kind, PixelStatus, Rows, flow_rows, register, sum_by


@dataclass(frozen=True)
class TileMeanSettings(FlowSettings):
    variance: float = 0.1

    @property
    def starting_flows(self):
        return 1


class TileMeanAgent(ArrayAgent):
    rounds = 1

    def __init__(self, group, settings):
        self.kinds = {"velocity": Kind({"uv": ("<f4", (2,))})}
        self.pixels = np.ones((settings.tiling.height, settings.tiling.width))
        self.variance = settings.estimator.variance
        super().__init__(group)

    def blank_state(self):
        return {"uv": np.zeros((self.group.size, 2)), "known": np.zeros(self.group.size, bool)}

    def sense(self, step, samples):
        self.state["known"][:] = False
        if "flows" in samples.columns:
            self.state["uv"][samples.slot] = samples["flows"].mean(axis=(1, 3, 4))
            self.state["known"][samples.slot] = True

    def send(self, turn):
        slots = np.flatnonzero(self.state["known"])
        return {"velocity": Rows(slots, {"uv": self.state["uv"][slots]})}

    def receive(self, turn, inbox):
        heard, size = inbox["velocity"], self.group.size
        total = self.state["uv"] + sum_by(heard.slot, heard.payload["uv"][heard.row], size)
        self.state["uv"] = total / (1 + np.bincount(heard.slot, minlength=size))[:, None]

    def estimates(self):
        known = self.state["known"][:, None, None]
        variance = np.where(known, self.variance, 25) * self.pixels
        return flow_rows(
            self.state["uv"][..., None, None] * self.pixels,
            np.stack([variance, 0 * variance, variance], axis=1),
            np.where(known, PixelStatus.OK, PixelStatus.WARMING_UP),
        )


register("flow", "tile-mean", TileMeanAgent, TileMeanSettings)
