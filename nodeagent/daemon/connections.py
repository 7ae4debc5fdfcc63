"""Live connections: they never block, drop what they cannot send, and mend themselves."""

import ipaddress
import socket
import threading
from collections.abc import Iterator
from dataclasses import replace

import zmq

from nodeagent.daemon.sockets import Address, Switchboard
from nodeagent.errors import InputError

BEAT_SECONDS = 0.5
"""How often a node says that it is there."""
_QUEUE = 64
_LOOK_UP_SECONDS, _RETRY_SECONDS = 10.0, 1.0


def live_options(timeout: float, max_bytes: int) -> dict[int, int | bytes]:
    """TCP backs off for many seconds during an outage, so a silent connection is replaced instead."""
    milliseconds = round(timeout * 1000)
    return {
        zmq.HEARTBEAT_IVL: milliseconds // 4,
        zmq.HEARTBEAT_TIMEOUT: milliseconds,
        zmq.HANDSHAKE_IVL: milliseconds * 3 // 2,
        zmq.CONNECT_TIMEOUT: milliseconds // 4,
        zmq.RECONNECT_IVL: 100,
        zmq.RECONNECT_IVL_MAX: 400,
        zmq.SNDHWM: _QUEUE,
        zmq.RCVHWM: _QUEUE,
        zmq.MAXMSGSIZE: max_bytes,
    }


def listen(
    board: Switchboard, pattern: int, endpoint: str, timeout: float, max_bytes: int
) -> zmq.Socket[bytes]:
    try:
        return board.listen(pattern, endpoint, live_options(timeout, max_bytes))
    except zmq.ZMQError as error:
        raise InputError(
            f"cannot listen on {endpoint}: {zmq.strerror(error.errno or 0)}. "
            "Stop what is running there, or change live.port."
        ) from error


def waiting(source: zmq.Socket[bytes]) -> Iterator[list[zmq.Frame]]:
    """The messages that have come, but only so many that a flood cannot hold up the caller."""
    for _ in range(_QUEUE):
        try:
            yield source.recv_multipart(zmq.NOBLOCK, copy=False)
        except zmq.Again:
            return


class Line:
    """An outgoing connection.

    ZeroMQ looks names up on its only I/O thread, where one absent `.local` host would stall every link
    for seconds. So names are looked up here, on a thread of their own.
    """

    def __init__(
        self, board: Switchboard, pattern: int, address: Address, timeout: float, max_bytes: int = 1024
    ) -> None:
        self._board, self._pattern, self._address = board, pattern, address
        self._options = {**live_options(timeout, max_bytes), zmq.IMMEDIATE: 1}
        self._socket: zmq.Socket[bytes] | None = None
        self._dialled = self._found = ""
        self._closed = threading.Event()
        host, _, port = address.endpoint.removeprefix("tcp://").rpartition(":")
        try:
            ipaddress.IPv4Address(host)
            self._found = address.endpoint
            self._dial()
        except ValueError:
            threading.Thread(target=self._look_up, args=(host, port), daemon=True).start()

    def _look_up(self, host: str, port: str) -> None:
        pause = 0.0
        while not self._closed.wait(pause):
            try:
                self._found, pause = f"tcp://{socket.gethostbyname(host)}:{port}", _LOOK_UP_SECONDS
            except (OSError, UnicodeError):
                pause = _RETRY_SECONDS

    def _dial(self) -> None:
        if (found := self._found) == self._dialled:
            return
        if self._socket is None:
            address = replace(self._address, endpoint=found)
            self._socket = self._board.dial(self._pattern, address, self._options)
        else:
            self._socket.disconnect(self._dialled)
            self._socket.connect(found)
        self._dialled = found

    def send(self, data: bytes) -> bool:
        """Whether it was queued, which does not mean that it will arrive."""
        self._dial()
        if self._socket is None:
            return False
        try:
            self._socket.send(data, zmq.NOBLOCK)
        except zmq.Again:
            return False
        return True

    def received(self, ready: list[zmq.Socket[bytes]]) -> Iterator[bytes]:
        if self._socket is not None and self._socket in ready:
            yield from (parts[0].bytes for parts in waiting(self._socket))

    def close(self) -> None:
        self._closed.set()
