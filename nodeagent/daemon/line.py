"""An outgoing connection that never blocks, dials again whatever ended it, and keeps pace with its link."""

from collections.abc import Iterator
from dataclasses import replace

from nodeagent.daemon.sockets import Address
from nodeagent.daemon.system import Call, Progress, System

HANDSHAKE_TIMEOUTS = 15
"""How long a handshake may take, in units of `live.timeout`. Several at once crawl on a narrow link."""
BEATS_PER_PATIENCE = 4
"""So many beats may be missed before their sender counts as gone."""
LONGEST_BEAT_SECONDS = 8.0
"""A clock that has been silent for 20 s is forgotten, so it must be heard well within that."""
_ROUND_TRIPS_PER_BEAT = 3
_ROUND_TRIPS_PER_HANDSHAKE = 4
_FAILURES_TO_TELL = 3


def beat_seconds(timeout: float) -> float:
    """How often a node says that it is there, on a quick link."""
    return min(timeout / BEATS_PER_PATIENCE, LONGEST_BEAT_SECONDS)


class Line:
    def __init__(
        self, system: System, address: Address, timeout: float, two_way: bool = False, max_bytes: int = 1024
    ) -> None:
        self._system, self._address, self._timeout = system, address, timeout
        self._two_way, self._max_bytes = two_way, max_bytes
        self._host, _, self._port = address.endpoint.removeprefix("tcp://").rpartition(":")
        self._lookup = system.look_up(self._host)
        self.round_trip = 0.0
        """Seconds, queues included. A handshake gives the first figure, and the line's user better ones."""
        self.connected = False
        self._call: Call | None = None
        self._dialled_at = self._dial_at = self._beat_at = -float("inf")
        self._answered_at: float | None = None
        """When the handshake of the present call began."""
        self._failures, self._failure = 0, ""

    @property
    def interval(self) -> float:
        """Seconds between beats. A link that fills up answers later, so it is given less to carry."""
        slowed = min(_ROUND_TRIPS_PER_BEAT * self.round_trip, LONGEST_BEAT_SECONDS)
        return max(beat_seconds(self._timeout), slowed)

    @property
    def patience(self) -> float:
        """How long a silence must last to mean that the link is dead, and not just slow."""
        return max(self._timeout, BEATS_PER_PATIENCE * self.interval)

    @property
    def trouble(self) -> str | None:
        """Why it cannot connect, where somebody has to mend that. A peer that is merely off is no trouble."""
        if self.connected:
            return None
        if self._lookup.failure:
            return f"the name {self._host} does not resolve ({self._lookup.failure})"
        return self._failure if self._failure and self._failures >= _FAILURES_TO_TELL else None

    def beat_is_due(self) -> bool:
        """To be asked at each of the node's beats. On a slow link, only some of them are passed on."""
        if (now := self._system.steady()) < self._beat_at:
            return False
        self._beat_at = now + self.interval - beat_seconds(self._timeout) / 2
        return True

    def tend(self) -> bool:
        """Dial, or follow the call. True if it has just connected: all that was sent before may be lost."""
        now = self._system.steady()
        if self._call is None:
            if now >= self._dial_at and self._lookup.address:
                self._dial(now)
            return False
        progress = self._call.progress()
        if progress is Progress.CONNECTED:
            return not self.connected and self._note_connection(now)
        if self.connected:
            self.hang_up()
        elif progress is Progress.REFUSED:
            self._give_up(now, "it refuses this node's key, until it is deployed again or restarted")
        elif progress is Progress.LOST:
            self._give_up(now, self._handshake_failure)
        elif progress is Progress.HANDSHAKING:
            self._answered_at = now if self._answered_at is None else self._answered_at
            if now - self._answered_at > HANDSHAKE_TIMEOUTS * self._timeout:
                self._give_up(now, self._handshake_failure)
        elif now - self._dialled_at > self._dialling_seconds:
            self._give_up(now, "")
        return False

    @property
    def _handshake_failure(self) -> str:
        if self._answered_at is None:
            return ""
        return f"{self._host} answers on port {self._port}, but does not complete the handshake"

    @property
    def _dialling_seconds(self) -> float:
        """Every other attempt waits twice as long, in case the link is slower than was thought."""
        return max(self._timeout, 2 * self.round_trip) * (1 + self._failures % 2)

    def _dial(self, now: float) -> None:
        address = replace(self._address, endpoint=f"tcp://{self._lookup.address}:{self._port}")
        self._call = self._system.call(address, self.patience, self._max_bytes, self._two_way)
        self._dialled_at, self._answered_at = now, None

    def _note_connection(self, now: float) -> bool:
        self.round_trip = (now - self._dialled_at) / (1 + _ROUND_TRIPS_PER_HANDSHAKE)
        self.connected, self._failures, self._beat_at = True, 0, now
        return True

    def _give_up(self, now: float, cause: str) -> None:
        self.hang_up()
        self._failures, self._failure = self._failures + 1, cause
        if self._answered_at is not None:
            # It may have been given too little patience, so the next attempt gets more.
            spent = now - self._answered_at
            self.round_trip = max(self.round_trip, spent / _ROUND_TRIPS_PER_HANDSHAKE)
        if cause:  # A handshake costs a kilobyte, so failing ones must not follow each other closely.
            self._dial_at = now + max(self._timeout / 2, self.interval)

    def send(self, data: bytes) -> bool:
        """Whether it was queued, which does not mean that it will arrive."""
        return self.connected and self._call is not None and self._call.send(data)

    def received(self) -> Iterator[bytes]:
        return self._call.received() if self._call else iter(())

    def hang_up(self) -> None:
        """End the call, and drop what it had queued. `tend` then dials again."""
        if self._call:
            self._call.close()
        self._call, self.connected = None, False
        self._dial_at = self._system.steady() + beat_seconds(self._timeout) / 2
