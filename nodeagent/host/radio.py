"""The link layer: turns the batches that were sent into what each node of a group hears.

Faults act here, at the receiving end, whichever carrier brought the batch. Time is counted in *ticks*:
rounds since step 0. A message is heard in the round during which it arrives.
"""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from nodeagent.agent import EVERYONE, Delivery, Group, State
from nodeagent.arrays import Array, Floats, Ints, Mask, Table, spans, stack, take
from nodeagent.host.batch import Schema
from nodeagent.host.faults import Attempt, FaultPlan

NODE_COUNTS = ("sent", "bytes", "delivered", "dropped")
_NONE = np.zeros(0, np.int64)
# What a held row is tagged with, beside its own columns. No column name starts with a space.
_SLOT, _SENDER, _SENT, _DUE, _FIRST = " slot", " sender", " sent", " due", " first"


class Tally:
    """One step's traffic. Each message is counted once for each receiver, when its fate is settled."""

    def __init__(self, size: int, by_link: bool = False) -> None:
        self.nodes: Table = {name: np.zeros(size, np.int64) for name in NODE_COUNTS}
        self.causes: Counter[str] = Counter()
        self.links: list[Table] | None = [] if by_link else None

    def count(self, slot: Ints, sender: Ints, cause: str | None = None) -> None:
        """Count deliveries, or drops if they have a cause."""
        if not len(slot):
            return
        counts = self.nodes["dropped" if cause else "delivered"]
        counts += np.bincount(slot, minlength=len(counts))
        if cause:
            self.causes[cause] += len(slot)
        if self.links is not None:
            self.links.append({"slot": slot, "sender": sender, "delivered": np.full(len(slot), not cause)})


class Radio:
    def __init__(self, group: Group, schemas: Mapping[str, Schema], rounds: int, faults: FaultPlan) -> None:
        self.group, self.schemas, self.rounds, self.faults = group, schemas, rounds, faults
        self.positions = group.positions
        self.down: Mask | None = None
        self.tally = Tally(group.size)
        self._held: dict[str, Table] = {}
        # Where bandwidth is capped: the links still sending, sorted, and when each will be free.
        self._busy: Table = {"link": np.zeros(0, np.int64), "until": np.zeros(0)}
        self.connect(np.zeros(0, np.int64), np.zeros(0, np.int64))

    def connect(self, slot: Ints, sender: Ints) -> None:
        """Say which senders each slot is within range of."""
        order = np.lexsort((sender, slot))
        self._slot, self._sender = slot[order], sender[order]
        self._heard, self._source = np.unique(self._sender, return_inverse=True)

    def _is_down(self, slot: Ints) -> Mask:
        return np.zeros(len(slot), bool) if self.down is None else self.down[slot]

    def deliver(self, kind: str, now: int, batches: Mapping[int, list[Array]]) -> Delivery:
        """What is heard at tick `now`, given the batches that just came, by the tick of their sending."""
        schema = self.schemas[kind]
        fresh = Delivery(_NONE, _NONE, _NONE, _NONE, schema.nothing)
        for sent in sorted(batches):
            batch = schema.join(batches[sent])
            slot, sender, first, counts = self._address(schema, batch)
            due = self._settle(schema, sent, now, slot, sender, counts)
            if due is not None:
                wait = due > now if sent == now else due >= now
                if wait.any():
                    self._hold(schema, batch, sent, *(a[wait] for a in (slot, sender, first, counts, due)))
                heard = np.flatnonzero(due == now)
                slot, sender, first, counts = (a[heard] for a in (slot, sender, first, counts))
            if sent == now:
                self.tally.count(slot, sender)
                if schema.max_rows > 1:
                    slot, sender, first = slot.repeat(counts), sender.repeat(counts), spans(first, counts)
                fresh = Delivery(slot, sender, np.zeros(len(slot), np.int64), first, schema.columns(batch))
        return self._release(schema, now, fresh) if kind in self._held else fresh

    def _address(self, schema: Schema, batch: Array) -> tuple[Ints, Ints, Ints, Ints]:
        """Receiver, sender, first row and row count of each message on each link it could take."""
        first, counts = schema.messages(batch)
        senders = batch["node"][first].astype(np.int64)
        begin = senders.searchsorted(self._heard)
        number = (senders.searchsorted(self._heard, side="right") - begin)[self._source]
        if schema.addressed:
            link, message = np.arange(len(number)).repeat(number), spans(begin[self._source], number)
            to = batch["to"][first[message]]
            wanted = (to == EVERYONE) | (to == self.group.nodes[self._slot[link]])
            link, message = link[wanted], message[wanted]
        else:
            link = number.nonzero()[0]
            message = begin[self._source[link]]
        return self._slot[link], self._sender[link], first[message], counts[message]

    def _settle(
        self, schema: Schema, sent: int, now: int, slot: Ints, sender: Ints, counts: Ints
    ) -> Ints | None:
        """The tick at which each message is heard, -1 if never; None if all are heard at once."""
        step, turn = divmod(sent, self.rounds)
        if sent == now and not self.faults.touches_links(step) and self.down is None:
            return None
        attempt = Attempt(schema.name, step, turn, sender, self.group.nodes[slot])
        last = (step + schema.patience + 1) * self.rounds - 1 if schema.patience else sent
        size = schema.message_bytes(counts)
        due, causes, doubled = self._travel(attempt, size, now, last, copy=0)
        if doubled.any():
            again = replace(attempt, sender=sender[doubled], receiver=attempt.receiver[doubled])
            second = np.full(len(due), -1)
            second[doubled] = self._travel(again, size[doubled], now, last, copy=1)[0]
            both = (due >= 0) & (second >= 0)
            self.tally.causes["duplicate"] += int(both.sum())
            due = np.where(both, np.minimum(due, second), np.maximum(due, second))
        causes["down"] = (due == now) & self._is_down(slot)
        due[causes["down"]] = -1
        unexplained = due < 0
        for cause, struck in causes.items():
            dropped = np.flatnonzero(struck & unexplained)
            self.tally.count(slot[dropped], sender[dropped], cause)
            unexplained[dropped] = False
        return due

    def _travel(
        self, attempt: Attempt, size: Ints, now: int, last: int, copy: int
    ) -> tuple[Ints, dict[str, Mask], Mask]:
        """One copy's journey: when it is heard, why it is not, and whether a second copy follows."""
        fates = self.faults.fates(attempt, self.positions, copy)
        sent = attempt.step * self.rounds + attempt.turn
        due = np.full(len(size), now)
        # A backlog holds up its link even once the cap that caused it has ended.
        queued = len(self._busy["link"]) or fates.seconds_per_byte.any()
        if queued or fates.seconds.any() or fates.overtaken.any():
            tick_seconds = self.group.step_seconds / self.rounds
            ticks = fates.seconds / tick_seconds + fates.overtaken * (self.rounds + 1)
            if queued:
                airtime = size * fates.seconds_per_byte / tick_seconds
                ticks += self._queue(attempt.sender << 32 | attempt.receiver, airtime, sent, last)
            due = np.maximum(due, sent + np.minimum(ticks, last - sent + 1).astype(np.int64))
        causes = {"lost": fates.lost, "corrupt": fates.corrupt, "late": due > last}
        due[fates.lost | fates.corrupt | causes["late"]] = -1
        return due, causes, fates.doubled

    def _queue(self, link: Ints, airtime: Floats, sent: int, last: int) -> Floats:
        """Ticks until each message has left its link's queue. One that cannot in time is not sent."""
        busy = take(self._busy, self._busy["until"] > sent)
        links, index = np.unique(np.concatenate([busy["link"], link]), return_inverse=True)
        until = np.full(len(links), float(sent))
        until[index[: len(busy["link"])]] = busy["until"]
        index = index[len(busy["link"]) :]
        finish = np.zeros(len(link))
        # A link carries two messages of a kind when one is addressed and one broadcast; they go in turn.
        repeats = np.concatenate([[False], link[1:] == link[:-1]])
        for turn in (~repeats, repeats):
            finish[turn] = until[index[turn]] + airtime[turn]
            fits = turn & (finish < last + 1)
            until[index[fits]] = finish[fits]
        self._busy = take({"link": links, "until": until}, until > sent)
        return finish - sent

    def _hold(
        self,
        schema: Schema,
        batch: Array,
        sent: int,
        slot: Ints,
        sender: Ints,
        first: Ints,
        counts: Ints,
        due: Ints,
    ) -> None:
        rows = spans(first, counts)
        held = schema.columns(schema.pick(batch, rows))
        held |= {_SLOT: slot.repeat(counts), _SENDER: sender.repeat(counts), _DUE: due.repeat(counts)}
        held |= {_SENT: np.full(len(rows), sent), _FIRST: rows == first.repeat(counts)}
        self._held[schema.name] = (
            stack([self._held[schema.name], held]) if schema.name in self._held else held
        )

    def _release(self, schema: Schema, now: int, fresh: Delivery) -> Delivery:
        """Add the held messages that are due to those that just came."""
        held = self._held.pop(schema.name)
        ready = held[_DUE] <= now
        if not ready.all():
            self._held[schema.name] = take(held, ~ready)
        old = take(held, ready)
        age = now // self.rounds - old[_SENT] // self.rounds
        down, late = self._is_down(old[_SLOT]), age > schema.patience
        for cause, struck in (("down", down), ("late", late & ~down), (None, ~late & ~down)):
            self.tally.count(old[_SLOT][struck & old[_FIRST]], old[_SENDER][struck & old[_FIRST]], cause)
        old, age = take(old, ~late & ~down), age[~late & ~down]
        entries = stack(
            [
                {"slot": old[_SLOT], "sender": old[_SENDER], "age": age, "row": np.arange(len(age))},
                {"slot": fresh.slot, "sender": fresh.sender, "age": fresh.age, "row": fresh.row + len(age)},
            ]
        )
        sent = np.concatenate([old[_SENT], np.full(len(fresh), now)])
        payload = stack([{name: old[name] for name in schema.types}, fresh.payload])
        return Delivery(
            **take(entries, np.lexsort((sent, entries["sender"], entries["slot"]))), payload=payload
        )

    def save(self) -> State:
        return {
            "held": dict(self._held),
            "busy": self._busy,
            "positions": self.positions if self.group.moving else None,
        }

    def restore(self, state: State) -> None:
        self._held, self._busy = dict(state["held"]), state["busy"]
        if state["positions"] is not None:
            self.positions = state["positions"]
