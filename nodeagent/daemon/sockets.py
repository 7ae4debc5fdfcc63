"""ZeroMQ sockets that are always encrypted with CURVE and let in only listed keys."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import zmq
from zmq.utils import z85

_ZAP_ENDPOINT = "inproc://zeromq.zap.01"


@dataclass(frozen=True)
class Keys:
    """A CURVE key pair in Z85 text."""

    public: str
    secret: str = field(repr=False)

    @classmethod
    def generate(cls) -> "Keys":
        public, secret = zmq.curve_keypair()
        return cls(public.decode(), secret.decode())


@dataclass(frozen=True)
class Address:
    endpoint: str
    key: str
    """The public key of whoever listens there."""


class Switchboard:
    """One process's sockets, and the guard that checks who calls them.

    The guard has no thread: a handshake waits until `wait` is next called. So nobody is turned away
    merely because `allowed` has not been filled in yet.
    """

    def __init__(self, keys: Keys) -> None:
        self.keys = keys
        self.allowed: Mapping[str, str] = {}
        """The name of each public key that may connect."""
        self.refused = 0
        self._context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
        self._context.setsockopt(zmq.LINGER, 0)
        self._sockets: list[zmq.Socket[bytes]] = []
        self._guard = self._socket(zmq.REP, {})
        self._guard.bind(_ZAP_ENDPOINT)
        self._poller = zmq.Poller()
        self._poller.register(self._guard, zmq.POLLIN)

    def _socket(self, pattern: int, options: Mapping[int, int | bytes]) -> zmq.Socket[bytes]:
        socket = self._context.socket(pattern)
        self._sockets.append(socket)
        for option, value in options.items():
            socket.set(option, value)
        return socket

    def listen(self, pattern: int, endpoint: str, options: Mapping[int, int | bytes]) -> zmq.Socket[bytes]:
        secure: dict[int, int | bytes] = {
            zmq.CURVE_SECRETKEY: self.keys.secret.encode(),
            zmq.CURVE_SERVER: 1,
            zmq.ZAP_DOMAIN: b"driftmesh",
        }
        socket = self._socket(pattern, {**options, **secure})
        socket.bind(endpoint)
        self._poller.register(socket, zmq.POLLIN)
        return socket

    def dial(self, pattern: int, address: Address, options: Mapping[int, int | bytes]) -> zmq.Socket[bytes]:
        secure: dict[int, int | bytes] = {
            zmq.CURVE_SECRETKEY: self.keys.secret.encode(),
            zmq.CURVE_PUBLICKEY: self.keys.public.encode(),
            zmq.CURVE_SERVERKEY: address.key.encode(),
        }
        socket = self._socket(pattern, {**options, **secure})
        socket.connect(address.endpoint)
        if pattern != zmq.PUSH:
            self._poller.register(socket, zmq.POLLIN)
        return socket

    def address(self, socket: zmq.Socket[bytes]) -> Address:
        return Address(socket.get_string(zmq.LAST_ENDPOINT), self.keys.public)

    def wait(self, seconds: float) -> list[zmq.Socket[bytes]]:
        """The sockets with something to read. Returns early, perhaps with none, after a handshake."""
        ready = [socket for socket, _ in self._poller.poll(max(0, round(seconds * 1000)))]
        if self._guard in ready:
            ready.remove(self._guard)
            self._answer_handshake()
        return ready

    def _answer_handshake(self) -> None:
        version, request, _, _, _, mechanism, *credentials = self._guard.recv_multipart()
        name = self.allowed.get(z85.encode(credentials[0]).decode()) if mechanism == b"CURVE" else None
        self.refused += name is None
        verdict = [b"400", b"unknown key", b""] if name is None else [b"200", b"OK", name.encode()]
        self._guard.send_multipart([version, request, *verdict, b""])

    def close(self) -> None:
        for socket in self._sockets:
            socket.close()
        self._context.term()


def caller(frame: zmq.Frame) -> str:
    """The name of the key that sent a frame received with `copy=False`. A sender cannot choose it."""
    return str(frame.get("User-Id"))
