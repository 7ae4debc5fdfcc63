"""Sorts readings into steps, and says when a step closes.

A step closes when all stations have reported, or `wait` seconds after it fell *due*. It falls due when
enough stations have reached it, so one wrong clock closes nothing, and a logger that catches up after an
outage loses nothing. This class reads no clock. It is told the time with each entry of the inbox, so
replaying the inbox closes the same steps on the same readings.
"""

from dataclasses import asdict
from typing import Any

import numpy as np

from driftmesh.readers.times.regular import grace_of, turns
from driftmesh.stream.arrivals import Arrivals, Cause, LeftOut, Refusal, readings_table
from driftmesh.stream.meter import NEVER, Meter
from driftmesh.stream.setup import DAY
from nodeagent.arrays import Floats, Ints, Mask, Table, stack, take

MAX_WAITING = 5_000_000
"""Readings whose steps have not closed."""
_ACTIVE_STEPS = 3  # A station that has been silent for longer has no say in when a step falls due.


class Gatherer:
    def __init__(self, meter: Meter, wait: float, state: dict[str, Any] | None = None) -> None:
        self.meter, self.setup, self._wait, size = meter, meter.setup, wait, len(meter.setup.ids)
        state = state or {}
        self.next_slot: int | None = state.get("next_slot")
        """None until the first step has closed."""
        self.left_out = LeftOut(**state.get("left_out", {}))
        self.listened: float = state.get("listened", 0.0)
        """Seconds for which the service has been ready for readings. Waits are counted on this clock."""
        self.latest: Ints = np.array(state.get("latest", np.full(size, NEVER)))
        """Each station's stamp when it last reported."""
        self._turn_sums: Floats = np.array(state.get("turn_sums", np.zeros((size, 3))))
        self._waiting: Table = state.get("waiting") or self._with_slots(readings_table())
        self._deadlines: list[list[Any]] = state.get("deadlines", [])
        """Pairs of a slot, and when it and those before it close at the latest."""
        self._keeps_wall_time: bool = state.get("keeps_wall_time", False)

    def save(self) -> dict[str, Any]:
        return {
            "next_slot": self.next_slot,
            "left_out": asdict(self.left_out),
            "listened": self.listened,
            "latest": self.latest,
            "turn_sums": self._turn_sums,
            "waiting": self._waiting,
            "deadlines": self._deadlines,
            "keeps_wall_time": self._keeps_wall_time,
        }

    def add(self, arrivals: Arrivals, listened: float, now: int) -> list[Refusal]:
        """Returns the refusals that name somebody or something for the first time."""
        self.listened, refusals = listened, list(arrivals.refusals)

        def without(rows: Table, refused: Mask, cause: Cause) -> Table:
            nodes, counts = np.unique(rows["node"][refused], return_counts=True)
            refusals.extend((cause, self.setup.ids[n], int(c)) for n, c in zip(nodes, counts, strict=True))
            return take(rows, ~refused)

        rows = without(arrivals.readings, arrivals.readings["stamp"] > now + DAY, "future")
        if len(self._waiting["node"]) > MAX_WAITING and len(rows["node"]):
            refusals.append(("excess", f"{MAX_WAITING:,} are waiting for their steps", len(rows["node"])))
        elif len(rows["node"]):
            rows = self._with_slots(rows)
            if self.next_slot is not None:
                old = np.flatnonzero(rows["slot"] <= self.next_slot)
                used = np.zeros(len(rows["node"]), bool)
                used[old] = (self.meter.state["stamps"][rows["node"][old]] == rows["stamp"][old, None]).any(1)
                rows = without(rows, used, "repeated")
            self._note_stamps(rows, now)
            rows = without(rows, rows["slot"] < (NEVER if self.next_slot is None else self.next_slot), "late")
            rows = stack([self._waiting, rows])
            rows = take(rows, np.lexsort([np.isnan(rows["value"]), rows["stamp"], rows["node"]]))
            again = (np.diff(rows["node"], prepend=-1) == 0) & (np.diff(rows["stamp"], prepend=NEVER) == 0)
            rows = without(rows, again, "repeated")
            self._waiting = take(rows, np.argsort(rows["slot"], kind="stable"))
        self._start_waiting(now, arrivals.backlog)
        return [refusal for refusal in refusals if self.left_out.add(*refusal)]

    def _with_slots(self, rows: Table) -> Table:
        turn = turns(rows["stamp"] - self.setup.phase, self.setup.step)
        for column, terms in enumerate([turn.real, turn.imag, None]):
            self._turn_sums[:, column] += np.bincount(rows["node"], terms, len(self.latest))
        slots, on_time = self._slots_of(rows["node"], rows["stamp"])
        return rows | {"slot": slots, "on_time": on_time}

    def _slots_of(self, nodes: Ints, stamps: Ints) -> tuple[Ints, Mask]:
        """Each stamp's slot is the first by whose end it had been taken, give or take a logger's jitter.

        Also gives whether its station keeps to the ends of the steps, which is what earns it that leeway.
        """
        across, up, count = self._turn_sums[nodes].T
        grace = grace_of((across + 1j * up) / count, self.setup.step) * ~self.meter.is_log[nodes]
        return -((grace + self.setup.phase - stamps) // self.setup.step), grace > 0

    def _note_stamps(self, rows: Table, now: int) -> None:
        # Not the greatest ever, or one wrong stamp would keep a station ahead for good.
        self.latest[rows["node"]] = NEVER
        np.maximum.at(self.latest, rows["node"], rows["stamp"])
        # Buckets are silent in dry weather. If their tips come as they happen, the wall clock must lead.
        fresh = np.abs(rows["stamp"] - now) < self.setup.step + self._wait * 1e9
        self._keeps_wall_time |= bool((fresh & self.meter.is_log[rows["node"]]).any())

    def _due_slot(self, now: int) -> int:
        step, phase, slot = self.setup.step, self.setup.phase, self.next_slot
        since = NEVER if slot is None else self.setup.end_of(slot - 1 - _ACTIVE_STEPS)
        active, by_wall = np.flatnonzero(self.latest > since), (now - phase) // step
        due, fewest = by_wall if self._keeps_wall_time else NEVER, min(2, len(self.latest))
        if len(active) < fewest:
            return due

        def reached_by_one_in(share: int, slots: Ints) -> int:
            return int(np.sort(slots)[::-1][max(fewest - 1, len(slots) // share)])

        reported_for = reached_by_one_in(4, self._slots_of(active, self.latest[active])[0])
        # Where half the stations' clocks have passed a step's end, this machine's clock is not asked.
        passed = reached_by_one_in(2, (self.latest[active] - phase) // step)
        return max(due, min(reported_for, by_wall), passed)

    def _start_waiting(self, now: int, backlog: bool) -> None:
        due = self._due_slot(now)
        if due > self._last_due():
            self._deadlines += [[due - 1, self.listened]] * backlog + [[due, self.listened + self._wait]]

    def _last_due(self) -> int:
        if self._deadlines:
            return int(self._deadlines[-1][0])
        return NEVER if self.next_slot is None else self.next_slot - 1

    def time_matters(self, listened: float, now: int) -> bool:
        """Whether an entry without readings would change anything."""
        expires = any(self.listened < deadline <= listened for _, deadline in self._deadlines[:2])
        return expires or self._due_slot(now) > self._last_due()

    def _slot_to_close(self) -> int | None:
        if self.next_slot is not None or not len(slots := self._waiting["slot"]):
            return self.next_slot
        # A clock that was never set must not make the stream begin in 1970.
        firsts = np.sort(slots[np.unique(self._waiting["node"], return_index=True)[1]])
        earliest = firsts[len(firsts) // 2] - max(1, DAY // self.setup.step)
        return int(slots[np.searchsorted(slots, earliest)])

    def _rows_of(self, slot: int) -> slice:
        return slice(*np.searchsorted(self._waiting["slot"], [slot, slot + 1]))

    def can_close(self, without_waiting: bool = False) -> bool:
        if (slot := self._slot_to_close()) is None:
            return False
        deadline = next((when for last, when in self._deadlines if last >= slot), None)
        if deadline is not None and (without_waiting or deadline <= self.listened):
            return True
        rows, interval = take(self._waiting, self._rows_of(slot)), self.meter.state["interval"]
        counts = np.bincount(rows["node"], minlength=len(interval))
        at_end = np.bincount(rows["node"], rows["on_time"], len(interval)) > 0
        # A station that reports several times in a step has reported when all of those are in.
        reported = np.where(np.isnan(interval), at_end, counts >= np.maximum(1, np.round(1 / interval)))
        return bool(np.where(self.meter.is_log, self.latest > self.setup.end_of(slot), reported).all())

    def close(self) -> tuple[int, Floats, Floats]:
        """The next slot, with each station's value and its age in seconds."""
        slot = self._slot_to_close()
        assert slot is not None
        span = self._rows_of(slot)
        for node in self._waiting["node"][: span.start]:
            self.left_out.add("late", self.setup.ids[node], 1)
        rows, self._waiting = take(self._waiting, span), take(self._waiting, slice(span.stop, None))
        self.next_slot, self._deadlines = slot + 1, [pair for pair in self._deadlines if pair[0] > slot]
        return slot, *self.meter.measure(self.setup.end_of(slot), rows)
