"""The live carrier: frames to and from whichever neighbours are there, with no promise of delivery.

A sender is known by its key alone. Its frames must rise in step and round, so none is taken twice, and
nothing is taken from a boot before its latest.
"""

import logging
import time
from collections import Counter, deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import zmq

from nodeagent.daemon.clock import ALONE, Clock
from nodeagent.daemon.config import NodeConfig, Peer
from nodeagent.daemon.connections import Line, listen, waiting
from nodeagent.daemon.control_messages import BEACON, FRAME, decode_control, encode_control
from nodeagent.daemon.sockets import Address, Switchboard, caller
from nodeagent.host.host import Frame
from nodeagent.wire import WireError

_STEPS_AHEAD = 2
_KEPT_FRAMES = 4096
# ZeroMQ hangs up on a larger message without a word. Up to that size, it can be counted.
_OVERSIZE_FACTOR = 4

log = logging.getLogger("driftmesh")


@dataclass
class _Neighbour:
    peer: Peer
    line: Line | None = None
    present: bool = False
    heard: float = 0.0
    boot: int = 0
    latest: tuple[int, int] = (-1, 0)
    """The step and round of its last frame."""


class Neighbours:
    def __init__(
        self,
        board: Switchboard,
        config: NodeConfig,
        clock: Clock,
        decode: Callable[[int, bytes], Frame],
        counts: Counter[str],
    ) -> None:
        self._board, self._config, self._clock = board, config, clock
        self._decode, self._counts = decode, counts
        self._all = {peer.node: _Neighbour(peer) for peer in config.peers}
        self._frames: deque[Frame] = deque(maxlen=_KEPT_FRAMES)
        self.remembered_boot = 0
        """The highest boot number that a neighbour has seen from this node."""
        board.allowed = {peer.key: str(peer.node) for peer in config.peers}
        limit = _OVERSIZE_FACTOR * config.frame_bytes
        self._inbox = listen(board, zmq.PULL, config.listen, config.timeout, limit)

    @property
    def present(self) -> list[int]:
        return [node for node, neighbour in self._all.items() if neighbour.present]

    def _send(self, node: int, data: bytes) -> None:
        if neighbour := self._all.get(node):
            if neighbour.line is None:
                address = Address(neighbour.peer.endpoint, neighbour.peer.key)
                neighbour.line = Line(self._board, zmq.PUSH, address, self._config.timeout)
            neighbour.line.send(data)

    def post(self, frames: dict[int, bytes]) -> None:
        for node, frame in frames.items():
            self._send(node, FRAME + frame)

    def beat(self, peers: Iterable[int], boot: int) -> None:
        """Tell those in range or on standby the time, and notice who has gone quiet."""
        clock = self._clock
        standby = {peer.node for peer in self._config.peers if peer.standby}
        for node in self._all.keys() & peers | standby:
            known = self._all[node].boot
            self._send(node, encode_control(boot=boot, time=clock.now(), rank=clock.rank, your_boot=known))
        for neighbour in self._all.values():
            if neighbour.present and time.monotonic() - neighbour.heard > self._config.timeout:
                neighbour.present = False
                log.info("Neighbour %r has left.", neighbour.peer.name)

    def serve(self, ready: list[zmq.Socket[bytes]]) -> None:
        for parts in waiting(self._inbox) if self._inbox in ready else ():
            neighbour = self._all[int(caller(parts[0]))]
            if len(parts) > 1 or len(parts[0]) > self._config.frame_bytes:
                self._counts["oversized"] += 1
                continue
            try:
                self._take(neighbour, parts[0].bytes)
            except WireError as error:
                self._counts["malformed"] += 1
                log.debug("Dropped a message from %r: %s.", neighbour.peer.name, error)

    def _take(self, neighbour: _Neighbour, data: bytes) -> None:
        if data.startswith(FRAME):
            frame = self._decode(neighbour.peer.node, data[1:])
            if frame.step > self._config.schedule.step_at(self._clock.now()) + _STEPS_AHEAD:
                self._counts["early"] += 1
            elif frame.boot < neighbour.boot or (frame.step, frame.turn) <= neighbour.latest:
                self._counts["replayed"] += 1
            else:
                self._greet(neighbour, frame.boot)
                neighbour.latest = (frame.step, frame.turn)
                self._frames.append(frame)
            return
        beacon = decode_control(data, BEACON)
        self.remembered_boot = max(self.remembered_boot, beacon["your_boot"])
        if beacon["boot"] < neighbour.boot:
            self._counts["replayed"] += 1
            return
        self._greet(neighbour, beacon["boot"])
        self._clock.hear(str(neighbour.peer.node), min(beacon["rank"], ALONE), beacon["time"])

    def _greet(self, neighbour: _Neighbour, boot: int) -> None:
        neighbour.boot = boot
        if not neighbour.present:
            log.info("Neighbour %r has joined.", neighbour.peer.name)
        neighbour.present, neighbour.heard = True, time.monotonic()

    def awaited(self, peers: Iterable[int], step: int, turn: int) -> bool:
        """Whether a neighbour that is there has yet to reach this round."""
        known = (self._all[node] for node in peers if node in self._all)
        return any(neighbour.present and neighbour.latest < (step, turn) for neighbour in known)

    def release(self, step: int, turn: int) -> list[Frame]:
        """The frames of this round and earlier ones, each once."""
        due = [frame for frame in self._frames if (frame.step, frame.turn) <= (step, turn)]
        later = (frame for frame in self._frames if (frame.step, frame.turn) > (step, turn))
        self._frames = deque(later, maxlen=_KEPT_FRAMES)
        return due

    def rewind(self) -> None:
        """The clock has been set back, so steps will come again."""
        self._frames.clear()
        for neighbour in self._all.values():
            neighbour.latest = (-1, 0)

    def close(self) -> None:
        for neighbour in self._all.values():
            if neighbour.line:
                neighbour.line.close()
