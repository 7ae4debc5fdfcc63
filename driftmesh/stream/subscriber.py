"""Readings from an MQTT broker. A message is acknowledged only once it is in the inbox."""

import logging
import queue
import time
from contextlib import suppress
from dataclasses import dataclass

from paho.mqtt.client import MQTTMessage

from driftmesh.readers.series import Roster
from driftmesh.stream.arrivals import Arrivals, Refusal, Source, readings_table
from nodeagent.mqtt.broker import Broker
from nodeagent.mqtt.connection import Connection
from nodeagent.mqtt.payloads import Decoder

MAX_QUEUED = 100_000
"""Messages that may come while one step is being computed."""

log = logging.getLogger("driftmesh")


@dataclass(frozen=True)
class _Message:
    reading: tuple[int, int, float] | None
    refusal: Refusal | None
    receipt: tuple[int, int, int]
    """The connection by which it came, its number and its QoS."""


class Subscriber(Source):
    def __init__(
        self, broker: Broker, session: str, decoder: Decoder, roster: Roster, ignored: tuple[str, ...]
    ) -> None:
        """Topics that start with `ignored` are the service's own."""
        self._decoder, self._roster, self._ignored = decoder, roster, ignored
        self._nodes = {station: node for node, station in enumerate(roster.ids)}
        self._queue: queue.Queue[_Message] = queue.Queue(MAX_QUEUED)
        self._unacknowledged: list[tuple[int, int, int]] = []
        self._overflowed = self._overflow_counted = 0
        self._connection = Connection(broker, session)
        self._connection.subscribe(self._receive)

    def open(self, must_answer: bool) -> None:
        self._connection.open(must_answer)
        if self._connection.granted_qos == 0:
            log.warning("The broker grants only QoS 0, so what is sent while this is away will be lost.")

    def _receive(self, message: MQTTMessage) -> None:
        """On the connection's thread, so that a large payload never waits in the queue."""
        receipt = self._connection.connections, message.mid, message.qos
        try:
            self._queue.put_nowait(_Message(*self._read(message), receipt))
        except queue.Full:
            self._overflowed += 1

    def _read(self, message: MQTTMessage) -> tuple[tuple[int, int, float] | None, Refusal | None]:
        topic = "a topic that is not UTF-8"
        try:
            topic = message.topic
            is_own = topic.startswith(self._ignored)
            reading = None if is_own else self._decoder.read(topic, bytes(message.payload))
        except ValueError as error:
            return None, ("junk", f"{topic:.100}: {error}", 1)
        # A retained message without a time may be of any age.
        if reading is None or (message.retain and reading.stamp is None):
            return None, None
        if (station := next(filter(None, map(self._roster.find, reading.names)), None)) is None:
            return None, ("unknown", reading.names[0], 1)
        return (
            self._nodes[station],
            time.time_ns() if reading.stamp is None else reading.stamp,
            reading.value,
        ), None

    def poll(self, seconds: float) -> Arrivals:
        messages = []
        with suppress(queue.Empty):
            messages.append(self._queue.get(timeout=seconds))
            for _ in range(self._queue.qsize()):
                messages.append(self._queue.get_nowait())
        self.trouble = self._connection.trouble
        self._unacknowledged += [message.receipt for message in messages]
        refusals = [message.refusal for message in messages if message.refusal]
        if excess := self._overflowed - self._overflow_counted:
            self._overflow_counted += excess
            refusals.append(("excess", f"{MAX_QUEUED:,} messages came during one step", excess))
        readings = (message.reading for message in messages if message.reading)
        return Arrivals(readings_table(*zip(*readings, strict=True)), refusals)

    def acknowledge(self) -> None:
        for connection, number, qos in self._unacknowledged:
            # On a later connection the number may be another message's. The broker sends this one again.
            if connection == self._connection.connections:
                self._connection.client.ack(number, qos)
        self._unacknowledged = []

    def close(self) -> None:
        self._connection.close()
