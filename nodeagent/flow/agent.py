"""The agent of a group of tiles. Each tile keeps its own state and hears only what its links deliver.

A halo may be a whole tile wide, so a tile broadcasts all its pixels once and each neighbour cuts out what it
needs. From a halo of 7 pixels that is fewer bytes than eight strips.
"""

from collections import defaultdict
from collections.abc import Mapping
from typing import ClassVar

import numpy as np

from nodeagent.agent import Agent, Delivery, Group, Kind, Rows, State
from nodeagent.arrays import Array, Mask, Table
from nodeagent.flow.adaptive import LetkfTile
from nodeagent.flow.published import DdTile, EslTile
from nodeagent.flow.settings import TileSettings
from nodeagent.flow.tile import Tile
from nodeagent.flow.tiling import HERE, Side

_LARGEST_VALUE = 1e5
"""No sound message holds a number this large, and sums of squares of smaller ones do not overflow."""


class TileAgent(Agent):
    """Samples have `image` (row, column) and, once two frames exist, `flows` (count, 2, row, column)."""

    tile_type: ClassVar[type[Tile]]

    def __init__(self, group: Group, settings: TileSettings) -> None:
        self.group, self.tiling = group, settings.tiling
        self.tiles = [self.tile_type(int(node), settings, group.seed) for node in group.nodes]
        messages = self.tile_type.message_shapes(
            self.tiling.height, self.tiling.width, settings.estimator.members
        )
        self.kinds = {
            kind: Kind({name: ("<f4", shape) for name, shape in columns.items()})
            for kind, columns in messages.items()
        }
        self.rounds = len(self.kinds)
        self._sampled: list[int] = []
        self._sent: dict[int, Table] = {}

    def sense(self, step: int, samples: Rows) -> None:
        latest = {int(slot): row for row, slot in enumerate(samples.slot)}
        self._sampled = list(latest)
        for slot, row in latest.items():
            flows = samples["flows"][row] if "flows" in samples.columns else None
            time = float(samples["time"][row]) / self.group.step_seconds
            self.tiles[slot].begin(step, time, samples["image"][row], flows)

    def send(self, turn: int) -> Mapping[str, Rows]:
        self._sent = {slot: self.tiles[slot].message(turn) for slot in self._sampled if self.tiles[slot].age}
        if not self._sent or self.tiling.count == 1:
            return {}
        return {list(self.kinds)[turn]: _rows(self._sent)}

    def receive(self, turn: int, inbox: Mapping[str, Delivery]) -> None:
        delivery = inbox[list(self.kinds)[turn]]
        sound = {
            int(row): all(
                max(-part[row].min(), part[row].max()) < _LARGEST_VALUE for part in delivery.payload.values()
            )
            for row in np.unique(delivery.row)
        }
        rows: dict[int, dict[Side, int]] = defaultdict(dict)
        for slot, sender, row in zip(delivery.slot, delivery.sender, delivery.row, strict=True):
            node = self.tiles[slot].node
            if sound[row] and (side := self.tiling.side(node, int(sender))) in self.tiling.sides(node):
                rows[slot][side] = row
        while self._sent:
            slot, message = self._sent.popitem()  # Lets go of each old ensemble as its successor is made.
            tile = self.tiles[slot]
            received = {
                name: {HERE: own} | {side: delivery.payload[name][row] for side, row in rows[slot].items()}
                for name, own in message.items()
            }
            tile.halos_lost += len(self.tiling.sides(tile.node)) - len(rows[slot])
            tile.receive(turn, received)

    def estimates(self) -> Mapping[str, Rows]:
        return {"flow": _rows({slot: self.tiles[slot].estimate() for slot in self._sampled})}

    def save(self) -> State:
        return {"tiles": [tile.save() for tile in self.tiles]}

    def restore(self, state: State) -> None:
        for tile, saved in zip(self.tiles, state["tiles"], strict=True):
            tile.restore(saved)

    def forget(self, crashed: Mask) -> None:
        for slot in np.flatnonzero(crashed):
            self.tiles[slot].clear()


def _rows(by_slot: Mapping[int, Mapping[str, Array]]) -> Rows:
    names = next(iter(by_slot.values()), {})
    columns = {name: np.stack([row[name] for row in by_slot.values()]) for name in names}
    return Rows(np.array(list(by_slot), np.int64), columns)


class LetkfAgent(TileAgent):
    tile_type = LetkfTile


class DdAgent(TileAgent):
    tile_type = DdTile


class EslAgent(TileAgent):
    tile_type = EslTile
