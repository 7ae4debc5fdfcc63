"""An agent that says who and when it is, and reports everything it hears."""

from dataclasses import dataclass

import numpy as np

from nodeagent.agent import ArrayAgent, Kind, Rows
from tests.harness import sensor_network


@dataclass(frozen=True)
class ProbeSettings:
    patience: int = 0
    rows: int = 1
    to: int | None = None


class Probe(ArrayAgent):
    rounds = 2

    def __init__(self, group, settings):
        super().__init__(group)
        self.settings = settings
        address = {} if settings.to is None else {"to": "<i4"}
        self.kinds = {
            "note": Kind({"said": "<f8", "part": "u1", **address}, settings.patience, settings.rows)
        }

    def blank_state(self):
        return {"steps": np.zeros(self.group.size, np.int64)}

    def sense(self, step, samples):
        self.step, self.heard = step, []
        self.state["steps"] += 1

    def send(self, turn):
        slot, part = np.divmod(np.arange(self.group.size * self.settings.rows), self.settings.rows)
        columns = {
            "said": np.full(len(slot), self.step),
            "part": part,
            "to": np.full(len(slot), self.settings.to or 0),
        }
        return {} if turn else {"note": Rows(slot, columns)}

    def receive(self, turn, inbox):
        note = inbox["note"]
        self.heard.append(np.column_stack([note.slot, note.sender, note["said"], note["part"], note.age]))

    def estimates(self):
        slot, *rest = np.concatenate(self.heard).astype(np.int64).T
        heard = Rows(slot, dict(zip(("sender", "said", "part", "age"), rest, strict=True)))
        return {
            "heard": heard,
            "life": Rows(np.arange(self.group.size), {"steps": self.state["steps"].copy()}),
        }


def probe_line(nodes=4, steps=20, **settings):
    """Nodes one metre apart along x, each in range of the next; a step is ten seconds."""
    places = np.column_stack([np.arange(nodes), np.zeros(nodes)])
    return sensor_network(Probe, ProbeSettings(**settings), places, np.ones((steps, nodes)), 1.0, 10.0)


def heard(played):
    """(step, receiver, sender, step sent, part) of every row delivered, in order."""
    return [
        (record.step, *map(int, row))
        for record in played.records
        if (rows := record.tables.get("heard"))
        for row in zip(rows["node"], rows["sender"], rows["said"], rows["part"], strict=True)
    ]
