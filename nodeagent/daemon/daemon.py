"""The live daemon: one node, stepping by the network's clock, with no head.

Step n starts at `epoch + n * period`. Its rounds share the first part of the period: each ends when every
neighbour that is there has been heard, or at its deadline. A node that falls behind skips steps.
"""

import logging
import time
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import zmq

from nodeagent.agent import State
from nodeagent.arrays import Table, stack
from nodeagent.daemon.clock import ALONE, Clock, describe_rank, kernel_synchronised
from nodeagent.daemon.config import Setup
from nodeagent.daemon.connections import BEAT_SECONDS, Line
from nodeagent.daemon.feeds import MAX_FEED_BYTES, Played, Sensed, Source
from nodeagent.daemon.neighbours import Neighbours
from nodeagent.daemon.node_checkpoint import NodeCheckpoint
from nodeagent.daemon.sockets import Switchboard
from nodeagent.daemon.spool import Spool
from nodeagent.daemon.uplink import Uplink
from nodeagent.host.host import Feed, Frame, Host, Report
from nodeagent.sensors import open_sensor

TALK_SHARE = 0.7
"""Of the period, for the rounds. The rest is for the disk, and for the next samples."""
_PROMPT_SECONDS = 3.0
_SET_BACK_SECONDS, _SET_BACK_STEPS = 10.0, 3
_REJECTIONS = ("malformed", "oversized", "replayed", "early", "unknown key")

log = logging.getLogger("driftmesh")


class Daemon:
    def __init__(self, setup: Setup, clock: Clock | None = None) -> None:
        self._role, self._config, self._schedule = setup.role, setup.config, setup.config.schedule
        self.stopping = False
        """Set it, from a signal handler or another thread, to end `run`."""
        self._counts: Counter[str] = Counter()
        """What has gone wrong since the last report."""
        self._troubles: dict[str, str] = {}
        self._beat_at = self._saved_at = 0.0
        self._failed, self._rejected = False, 0
        with ExitStack() as cleanup:
            self._open(setup, clock, cleanup)
            self._cleanup = cleanup.pop_all()
        self._host = self._build_host(self._saved.state)
        self._checkpoint()

    def _open(self, setup: Setup, clock: Clock | None, cleanup: ExitStack) -> None:
        config, counts, node = self._config, self._counts, self._role.index
        self._saved = checkpoint = NodeCheckpoint(setup.state, self._role)
        self.spool = cleanup.enter_context(closing(Spool(setup.state / "spool", config.spool_bytes)))
        last = self.spool.last or {"boot": 0, "step": -1}
        checkpoint.boot, self._step = (
            max(checkpoint.boot, last["boot"] + 1),
            max(checkpoint.step, last["step"]),
        )
        # A played field keeps the operator's time, even if this machine knows better.
        trusted = (lambda: False) if config.field_server else kernel_synchronised
        floor = self._schedule.time_of(self._step) if self._step >= 0 else 0
        self._clock = clock = clock or Clock(floor, trusted)
        self._board = board = cleanup.enter_context(closing(Switchboard(setup.keys)))
        neighbours = Neighbours(board, config, clock, lambda *sent: self._host.decode(*sent), counts)
        self._neighbours = cleanup.enter_context(closing(neighbours))
        uplink = Uplink(board, config, clock, self.spool, checkpoint.faults, counts)
        self._uplink = cleanup.enter_context(closing(uplink))
        self._source = Source()
        if config.field_server:
            line = Line(board, zmq.DEALER, config.field_server, config.timeout, MAX_FEED_BYTES)
            self._source = Played(line, node, clock, counts)
        elif config.sensor:
            self._source = Sensed(open_sensor(config.sensor), node, self._schedule, clock, counts)
        cleanup.callback(self._source.close)

    def _build_host(self, state: State | None) -> Host:
        try:
            return Host(self._role, state, self._saved.boot)
        except (KeyError, ValueError, TypeError, IndexError):
            if state is None:
                raise
            log.warning("The checkpoint does not fit this version's estimator. Starting with no state.")
            return self._build_host(None)

    def run(self) -> None:
        """Step until stopped, or until the last step has been collected."""
        log.info("Node %r has started; boot %d.", self._config.name, self._saved.boot)
        with self._cleanup:
            self._serve(self._clock.now() + self._config.timeout, lambda: self._clock.rank == ALONE)
            while not self.stopping:
                step = self._next_step()
                if self._schedule.is_over(step):
                    self._serve(self._clock.now() + BEAT_SECONDS, lambda: self.spool.backlog > 0)
                    # A clock that nobody has confirmed may be wrong about the end.
                    if not self.spool.backlog and self._clock.rank != ALONE:
                        break
                    self._serve(self._clock.now() + BEAT_SECONDS / 8)
                elif self._await(step):
                    self._take_step(step)
            self._checkpoint()
        log.info(
            "Stopped, having made %d reports; %d are not collected.", self.spool.made, self.spool.backlog
        )

    def _next_step(self) -> int:
        schedule, now = self._schedule, self._clock.now()
        ahead = schedule.time_of(self._step) - now
        if self._step >= 0 and ahead > max(_SET_BACK_SECONDS, _SET_BACK_STEPS * schedule.period):
            log.warning("The clock was set back by %.0f s. Starting again with no state.", ahead)
            self._saved.boot += 1
            self._step, self._host = -1, self._build_host(None)
            self._neighbours.rewind()
            self._checkpoint()
        # A step whose rounds are over is not worth starting.
        return max(self._step + 1, schedule.step_at(now - TALK_SHARE * schedule.period) + 1)

    def _await(self, step: int) -> bool:
        """Wait for a step to start. False if the clock moved so much that another is next."""

        def still_next() -> bool:
            return not self.stopping and self._next_step() == step

        start = self._schedule.time_of(step)
        self._serve(start - min(_PROMPT_SECONDS, self._schedule.period / 2), still_next)
        if still_next():
            self._source.prompt()
        self._serve(start, still_next)
        return still_next() and self._clock.now() >= start

    def _serve(self, until: float, wanted: Callable[[], bool] = lambda: True) -> None:
        """Attend to the sockets, at least once, until the network's clock says `until` or is set back."""
        seconds, longest = 0.0, until - self._clock.now() + _SET_BACK_SECONDS
        while True:
            if time.monotonic() >= self._beat_at:
                self._beat()
            ready = self._board.wait(seconds)
            for part in (self._neighbours, self._uplink, self._source):
                part.serve(ready)
            if self._clock.rank == ALONE:
                self._clock.adjust()
            left = until - self._clock.now()
            if not 0 < left < longest or self.stopping or not wanted():
                return
            seconds = max(0.001, min(left, self._beat_at - time.monotonic()))

    def _beat(self) -> None:
        self._beat_at = time.monotonic() + min(BEAT_SECONDS, self._config.timeout / 4)
        self._clock.adjust()
        if self._neighbours.remembered_boot > self._saved.boot:  # The disk was wiped, or could not count.
            self._saved.boot = self._host.boot = self._neighbours.remembered_boot + 1
        self._neighbours.beat(self._host.peers, self._saved.boot)
        self._source.beat(max(self._step + 1, self._schedule.step_at(self._clock.now()), 0))
        self._uplink.health = self._health()
        self._uplink.send(even_if_idle=True)

    def _take_step(self, step: int) -> None:
        if self._step >= 0:
            self._counts["skipped step"] += step - self._step - 1
        self._step = step
        feed = replace(self._source.feed(step), faults=self._uplink.faults, by_link=True)
        try:
            # An absurd number from a neighbour would otherwise stay in the state for good.
            with np.errstate(all="ignore", over="raise"):
                report, missed = self._converse(feed)
        except Exception:  # Whatever the estimator trips over, an unattended node must go on.
            self._recover()
            return
        self._failed = False
        self._source.command(step, report.commands)
        self.spool.append(self._record(feed, report, missed))
        self._uplink.send()
        if time.monotonic() - self._saved_at >= self._config.checkpoint_seconds:
            self._checkpoint()

    def _converse(self, feed: Feed) -> tuple[Report, list[int]]:
        """The step's report, and the neighbour behind each frame that missed its round."""
        host, neighbours, step = self._host, self._neighbours, feed.step
        host.begin(feed)
        peers, missed = host.peers, []
        for turn in range(host.rounds):
            neighbours.post(host.emit(turn))
            deadline = self._schedule.time_of(step + TALK_SHARE * (turn + 1) / host.rounds)
            self._serve(deadline, partial(neighbours.awaited, peers, step, turn))
            frames = neighbours.release(step, turn)
            heard = {frame.origin for frame in frames if (frame.step, frame.turn) == (step, turn)}
            missed += [peer for peer in peers if peer not in heard]
            host.absorb(turn, [self._still_wanted(frame, step, turn) for frame in frames])
        return host.finish(), missed

    def _still_wanted(self, frame: Frame, step: int, turn: int) -> Frame:
        """A late frame was counted as missed. Only the kinds that can wait are taken from it."""
        if (frame.step, frame.turn) == (step, turn):
            return frame
        patient = {kind: rows for kind, rows in frame.batches.items() if self._host.schemas[kind].patience}
        return replace(frame, batches=patient)

    def _recover(self) -> None:
        if not self._failed:
            log.exception("The estimator failed at step %d. Going back to its checkpoint.", self._step)
        self._counts["estimator failure"] += 1
        if self._failed:  # Twice running, so the checkpoint may be at fault.
            self._saved.state = None
        self._host, self._failed = self._build_host(self._saved.state), True

    def _record(self, feed: Feed, report: Report, missed: list[int]) -> dict[str, Any]:
        self._counts["missed"] += len(missed)
        self._counts["unknown key"] += self._board.refused
        causes = dict(self._counts + Counter(report.causes))
        self._rejected += sum(self._counts[cause] for cause in _REJECTIONS)
        self._counts.clear()
        self._board.refused = 0
        absent: Table = {
            "sender": np.array(missed, np.int64),
            "delivered": np.zeros(len(missed), bool),
            "node": np.full(len(missed), self._role.index),
        }
        sensed = {"samples": feed.samples} if self._config.sensor and feed.samples else {}
        return {
            "boot": self._saved.boot,
            "step": report.step,
            "tables": {**sensed, **report.tables},
            "traffic": {**report.traffic, "dropped": report.traffic["dropped"] + len(missed)},
            "causes": causes,
            "links": stack([report.links, absent]) if report.links else absent,
        }

    def _checkpoint(self) -> None:
        self._saved.save(self._step, self._host.save(), self._uplink.faults)
        self._saved_at = time.monotonic()

    def _health(self) -> dict[str, Any]:
        disk, lost = self.spool.trouble or self._saved.trouble, self.spool.discarded
        found = {
            "disk": disk and f"{disk}; still estimating, and reports wait in memory",
            "spool": lost and "it was full, and its oldest reports were discarded",
            "sensor": self._source.trouble,
            "estimator": self._failed and "it failed in the last step",
        }
        troubles = {part: str(cause) for part, cause in found.items() if cause}
        for part in found:
            if troubles.get(part) != self._troubles.get(part):
                log.warning("%s: %s.", part.capitalize(), troubles.get(part, "working again"))
        self._troubles = troubles
        return {
            "boot": self._saved.boot,
            "clock": describe_rank(self._clock.rank),
            "wall_error": self._clock.wall_error,
            "backlog": self.spool.backlog,
            "rejected": self._rejected,
            "neighbours": self._neighbours.present,
            "troubles": [f"{part}: {cause}" for part, cause in troubles.items()],
        }
