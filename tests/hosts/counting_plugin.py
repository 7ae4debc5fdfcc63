"""A plug-in whose estimates show that its own code ran: `u` counts steps, and `v` the neighbours heard."""

from dataclasses import dataclass

import numpy as np

from driftmesh.extend import ArrayAgent, Kind, Rows, Status, motion_rows, register


@dataclass(frozen=True)
class CountingSettings:
    stride: float = 1.0


class CountingAgent(ArrayAgent):
    rounds = 1

    def __init__(self, group, settings):
        super().__init__(group)
        self.kinds, self.stride = {"count": Kind({"steps": "<f8"})}, settings.stride

    def blank_state(self):
        return {"steps": np.zeros(self.group.size), "heard": np.zeros(self.group.size)}

    def sense(self, step, samples):
        self.state["steps"] += self.stride

    def send(self, turn):
        return {"count": Rows(np.arange(self.group.size), {"steps": self.state["steps"].copy()})}

    def receive(self, turn, inbox):
        self.state["heard"] = np.bincount(inbox["count"].slot, minlength=self.group.size).astype(float)

    def estimates(self):
        size = self.group.size
        velocity = np.column_stack([self.state["steps"], self.state["heard"]])
        return {"motion": motion_rows(velocity, np.tile(np.eye(2), (size, 1, 1)), np.full(size, Status.OK))}


register("motion", "counting", CountingAgent, CountingSettings)
