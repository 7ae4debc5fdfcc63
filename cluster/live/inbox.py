"""The socket at which the collector or the field server takes the nodes' control messages."""

import logging
import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import zmq

from cluster.live.deployment import Deployment, Post
from nodeagent.daemon.connections import listen, waiting
from nodeagent.daemon.control_messages import Shape, decode_control, encode_control
from nodeagent.daemon.feeds import MAX_FEED_BYTES
from nodeagent.daemon.sockets import Switchboard, caller
from nodeagent.errors import InputError
from nodeagent.wire import WireError

log = logging.getLogger("driftmesh")


class NodeInbox:
    def __init__(self, deployment: Deployment, post: Post, timeout: float, shape: Shape) -> None:
        self._shape, self._nodes, self._board = shape, deployment.nodes, Switchboard(post.keys)
        self._board.allowed = deployment.allowed
        self._routes: dict[int, bytes] = {}
        self.rejected: Counter[int] = Counter()
        """How many messages of each node were dropped as malformed."""
        try:
            self._socket = listen(self._board, zmq.ROUTER, post.listen, timeout, MAX_FEED_BYTES)
        except InputError:
            self._board.close()
            raise

    @property
    def strangers(self) -> int:
        """Connections that were refused for their key."""
        return self._board.refused

    def serve(self, seconds: float, handle: Callable[[int, dict[str, Any]], None]) -> None:
        """Call `handle` with each control message and its sender. It may raise `WireError` to reject one."""
        for route, message, *_ in waiting(self._socket) if self._board.wait(seconds) else ():
            node = int(caller(message))
            self._routes[node] = route.bytes
            try:
                handle(node, decode_control(message.bytes, self._shape))
            except WireError as error:
                self.reject(node, error)

    def reject(self, node: int, error: WireError) -> None:
        if not self.rejected[node]:
            log.warning("Dropped a message from node %r: %s.", self._nodes[node].name, error)
        self.rejected[node] += 1

    def answer(self, node: int, **contents: object) -> None:
        """Every answer tells the time. One that cannot be sent is asked for again."""
        if node in self._routes:
            with suppress(zmq.Again):
                message = encode_control(time=time.time(), **contents)
                self._socket.send_multipart([self._routes[node], message], zmq.NOBLOCK)

    def close(self) -> None:
        self._board.close()
