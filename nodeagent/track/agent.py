"""Tripwire nodes: each shares its crossing times, and calibrates the whole network from those it hears.

A sample is a crossing: its `time`, and an `object` number if the sensor can tell objects apart. In each step
new crossings are flooded for `hops` rounds, and in one more round nodes with recent news compare digests.
"""

from collections.abc import Iterator, Mapping
from dataclasses import asdict

import numpy as np

from nodeagent.agent import Agent, Delivery, Group, Kind, Rows, State
from nodeagent.arrays import Array, Floats, Ints, Mask, Table, stack
from nodeagent.errors import InputError
from nodeagent.track import joint, newton
from nodeagent.track.geometry import MIN_SENSORS
from nodeagent.track.grouping import UNNUMBERED
from nodeagent.track.ledger import EDGES, Ledger
from nodeagent.track.sentinels import Watch
from nodeagent.track.settings import MAX_SENSORS, TrackOrders
from nodeagent.track.tracker import Belief, Calibrator, Tracker, Update

LINGER_STEPS = 6
"""For how long after its last news a node keeps sending its digest."""
_HEARTBEAT_STEPS = 64
_PATIENCE_STEPS = 1000
_LIVE_ROWS = 2048
"""Crossings in one message, which has to fit a live link's frame. A replay's frames have no such cap."""
_REPLAY_ROWS = 2**20


def check_sensor_count(count: int) -> None:
    if count < MIN_SENSORS:
        raise InputError(f"there are fewer than six sensors ({count}), too few to calibrate. Add sensors.")
    if count > MAX_SENSORS:
        raise InputError(f"{count:,} sensors are over the limit of {MAX_SENSORS}. Split the network.")


def _runs(slot: Ints) -> Iterator[tuple[int, slice]]:
    """Each slot of a sorted column, with its rows."""
    starts = np.flatnonzero(np.diff(slot, prepend=-1)).tolist()
    for start, end in zip(starts, [*starts[1:], len(slot)], strict=False):
        yield int(slot[start]), slice(start, end)


def _rows(parts: list[tuple[int, Table]]) -> Rows:
    slots = [np.full(len(next(iter(table.values()))), slot) for slot, table in parts]
    return Rows(np.concatenate(slots), stack([table for _, table in parts])) if parts else Rows()


class TrackAgent(Agent):
    calibrator: Calibrator

    def __init__(self, group: Group, settings: TrackOrders) -> None:
        self.group, self.settings, self.sensors = group, settings, len(group.positions)
        check_sensor_count(self.sensors)
        if strangers := [row[0] for row in settings.known_sensors if not 0 <= row[0] < self.sensors]:
            raise InputError(f"known_sensors: there is no node {strangers[0]}. Number them from 0.")
        self.rounds = settings.hops + 1
        self._tracker, self._watch = Tracker(self.calibrator, settings), Watch(group)
        most = _LIVE_ROWS if settings.last_step is None else _REPLAY_ROWS
        self.kinds = {
            "crossing": Kind({"time": "<f8", "sensor": "<u2", "object": "<i4"}, _PATIENCE_STEPS, most),
            "digest": Kind({"edges": ("<f8", (EDGES,)), "counts": ("<u2", (EDGES + 1, self.sensors))}, 8),
            "watch": self._watch.kind,
        }
        self._blank = Belief.blank(self.sensors)
        self.beliefs = [self._blank] * group.size
        self.ledgers = [Ledger(self.sensors, settings) for _ in group.nodes]
        self._lively = np.full(group.size, LINGER_STEPS)
        self._step = 0
        self._tables: dict[str, list[tuple[int, Table]]] = {}
        # What follows only spares idle steps a look into every ledger and belief.
        self._queued, self._changed = np.zeros((2, group.size), bool)
        self._digests: list[tuple[Floats, Ints] | None] = [None] * group.size
        self._survey_beliefs()

    def _survey_beliefs(self) -> None:
        self._due = np.array([np.inf if belief.due is None else belief.due for belief in self.beliefs])
        self._relied_on = np.array([belief.sentinels for belief in self.beliefs])

    def sense(self, step: int, samples: Rows) -> None:
        self._step, self._tables = step, {}
        for slot, rows in _runs(samples.slot) if len(samples) else ():
            time = samples["time"][rows].astype(float)
            number = (
                samples["object"][rows] if "object" in samples.columns else np.full(len(time), UNNUMBERED)
            )
            self._learn(slot, time, np.full(len(time), self.group.nodes[slot]), number, pass_on=True)
        if self.settings.sentinels:
            self._watch.give_signs(step, self._relied_on)

    def _learn(self, slot: int, time: Floats, sensor: Array, number: Array, pass_on: bool) -> None:
        horizon = (self._step + 2) * self.group.step_seconds
        new = self.ledgers[slot].add(time, sensor.astype(np.int64), number.astype(np.int64), horizon, pass_on)
        if len(new):
            self._changed[slot], self._lively[slot], self._digests[slot] = True, LINGER_STEPS, None
            self._queued[slot] |= pass_on
            self._tables.setdefault("heard", []).append((slot, self._crossings(slot, new)))

    def _crossings(self, slot: int, keys: Array) -> Table:
        time, sensor, number = self.ledgers[slot].columns(keys)
        return {"time": time, "sensor": sensor.astype(np.uint16), "object": number.astype(np.int32)}

    def _digest(self, slot: int) -> tuple[Floats, Ints]:
        digest = self._digests[slot] = self._digests[slot] or self.ledgers[slot].digest()
        return digest

    def send(self, turn: int) -> Mapping[str, Rows]:
        outbox = {"watch": self._watch.send()} if self.settings.sentinels else {}
        if turn < self.settings.hops:
            parts = []
            for slot in self._queued.nonzero()[0].tolist():
                keys = self.ledgers[slot].take_unsent(self.kinds["crossing"].max_rows)
                parts.append((slot, self._crossings(slot, keys)))
                self._queued[slot] = self.ledgers[slot].unsent.any()
            return outbox | {"crossing": _rows(parts)}
        slots = np.flatnonzero((self._lively > 0) | (self._step % _HEARTBEAT_STEPS == 0))
        if len(slots):
            self._lively = np.maximum(self._lively - 1, 0)
            edges, counts = zip(*map(self._digest, slots.tolist()), strict=True)
            outbox["digest"] = Rows(slots, {"edges": np.array(edges), "counts": np.array(counts)})
        return outbox

    def receive(self, turn: int, inbox: Mapping[str, Delivery]) -> None:
        if len(crossings := inbox["crossing"]):
            columns = crossings["time"], crossings["sensor"], crossings["object"]
            for slot, rows in _runs(crossings.slot):
                time, sensor, number = (column[rows] for column in columns)
                self._learn(slot, time, sensor, number, pass_on=turn + 1 < self.settings.hops)
        if len(inbox["digest"]):
            self._compare(inbox["digest"])
        if len(inbox["watch"]):
            self._watch.receive(self._step, inbox["watch"])
        if turn == self.rounds - 1:
            self._think()

    def _compare(self, digests: Delivery) -> None:
        for slot, rows in _runs(digests.slot):
            edges, counts = (digests.payload[name][digests.row[rows]] for name in ("edges", "counts"))
            own_edges, own_counts = self._digest(slot)
            for row in np.flatnonzero(
                (edges != own_edges).any(axis=1) | (counts != own_counts).any(axis=(1, 2))
            ):
                if self.ledgers[slot].answer(edges[row], counts[row]):
                    self._lively[slot] = LINGER_STEPS
                self._queued[slot] = self.ledgers[slot].unsent.any()

    def _think(self) -> None:
        last = self._step == self.settings.last_step
        # A live step holds what happened before it began, so only its beginning is sure to have passed.
        now = np.inf if last else self._step * self.group.step_seconds
        slots = np.flatnonzero(self._changed | (self._due < now)).tolist()
        # The update is a pure function, so nodes that bring it the same belief and ledger share one call.
        updates: dict[tuple[int, float, bytes], Update] = {}
        beliefs = list(self.beliefs)
        for slot in slots:
            ledger = self.ledgers[slot]
            key = (id(beliefs[slot]), ledger.floor, ledger.keys.tobytes())
            if key not in updates:
                updates[key] = self._tracker.update(beliefs[slot], ledger, now)
            update = updates[key]
            self.beliefs[slot], self._changed[slot], self._digests[slot] = update.belief, False, None
            ledger.prune(update.keep, update.floor)
            for name, table in update.tables.items():
                self._tables.setdefault(name, []).append((slot, table))
            if "lines" in update.tables and self.settings.last_step is None:
                self._tables.setdefault("handover", []).append((slot, handover(update.belief)))
        if slots:
            self._survey_beliefs()
        if last:
            self._tables["handover"] = [(slot, handover(belief)) for slot, belief in enumerate(self.beliefs)]

    def estimates(self) -> Mapping[str, Rows]:
        """`tracks` and `lines` as they change, the crossings that were `heard`, and a `handover`.

        The last is the whole calibration. It is large, so a replay gives it only at its end.
        """
        return {name: _rows(sorted(parts, key=lambda part: part[0])) for name, parts in self._tables.items()}

    def commands(self) -> Rows:
        if not self.settings.sentinels:
            return Rows()
        asleep = self._watch.guarded(self._step, self._relied_on) & np.isinf(self._due)
        return Rows(np.arange(self.group.size), {"awake": ~asleep})

    def save(self) -> State:
        distinct = {id(belief): belief for belief in self.beliefs}
        return {
            "beliefs": [belief.save() for belief in distinct.values()],
            "held": [list(distinct).index(id(belief)) for belief in self.beliefs],
            "ledgers": [ledger.save() for ledger in self.ledgers],
            "lively": self._lively.copy(),
            "watch": {name: array.copy() for name, array in self._watch.state.items()},
        }

    def restore(self, state: State) -> None:
        distinct = [Belief.load(belief) for belief in state["beliefs"]]
        if len(distinct[0].sentinels) != self.sensors:
            raise ValueError("the state is of a network with another number of sensors")
        self.beliefs = [distinct[index] for index in state["held"]]
        for slot, (ledger, saved) in enumerate(zip(self.ledgers, state["ledgers"], strict=True)):
            ledger.restore(saved)
            self._queued[slot], self._digests[slot] = ledger.unsent.any(), None
        self._lively = np.array(state["lively"])
        self._watch.state = {name: np.array(array) for name, array in state["watch"].items()}
        self._survey_beliefs()

    def forget(self, crashed: Mask) -> None:
        for slot in np.flatnonzero(crashed).tolist():
            self.beliefs[slot], self.ledgers[slot] = self._blank, Ledger(self.sensors, self.settings)
            self._lively[slot], self._queued[slot], self._digests[slot] = LINGER_STEPS, False, None
        self._watch.forget(crashed)
        self._survey_beliefs()


def handover(belief: Belief) -> Table:
    """One row with the whole calibration. NaN stands for None."""
    values = asdict(belief.calibration) | {"gap": belief.gap or np.nan, "sentinels": belief.sentinels}
    if values["pole"] is None:
        values["pole"] = np.full(2, np.nan)
    return {name: np.array([value]) for name, value in values.items()}


class JointAgent(TrackAgent):
    calibrator = joint


class NewtonAgent(TrackAgent):
    calibrator = newton
