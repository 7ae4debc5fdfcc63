"""A node's line to the collector: reports and health go up; receipts, the time and fault plans come down."""

import time
import zlib
from collections import Counter
from dataclasses import asdict
from typing import Any

import zmq

from nodeagent import wire
from nodeagent.daemon.clock import OPERATOR, Clock
from nodeagent.daemon.config import NodeConfig
from nodeagent.daemon.connections import Line
from nodeagent.daemon.control_messages import RECEIPT, decode_control, encode_control
from nodeagent.daemon.sockets import Switchboard
from nodeagent.daemon.spool import Spool
from nodeagent.host.faults import Crash, FaultPlan, LinkFault
from nodeagent.wire import WireError

_BATCH_BYTES = 32_768
_MAX_RECEIPT_BYTES = 4 << 20


def pack_plan(plan: FaultPlan) -> bytes:
    return wire.pack(asdict(plan))


def unpack_plan(data: bytes) -> FaultPlan:
    def frozen(keys: dict[str, Any]) -> dict[str, Any]:
        return {key: tuple(value) if isinstance(value, list) else value for key, value in keys.items()}

    try:
        plan = wire.unpack(data)
        links = tuple(LinkFault(**frozen(fault)) for fault in plan["links"])
        return FaultPlan(plan["seed"], links, tuple(Crash(**frozen(crash)) for crash in plan["crashes"]))
    except (KeyError, TypeError, AttributeError, IndexError) as error:
        raise WireError("not a fault plan") from error


class Uplink:
    """One batch is under way at a time, and is sent again until its receipt comes."""

    def __init__(
        self,
        board: Switchboard,
        config: NodeConfig,
        clock: Clock,
        spool: Spool,
        faults: FaultPlan,
        counts: Counter[str],
    ) -> None:
        self._clock, self._spool, self._counts, self._timeout = clock, spool, counts, config.timeout
        self._line = Line(board, zmq.DEALER, config.collector, config.timeout, _MAX_RECEIPT_BYTES)
        self.faults, self._digest = faults, zlib.crc32(pack_plan(faults))
        self.health: dict[str, Any] = {}
        self._batch: list[dict[str, Any]] = []
        self._resend_at = 0.0

    def send(self, even_if_idle: bool = False) -> None:
        due = time.monotonic() >= self._resend_at
        self._batch = self._batch or self._spool.offer(_BATCH_BYTES)
        reports = self._batch if due else []
        if reports or even_if_idle:
            through = reports[-1]["serial"] if reports else None
            news = encode_control(health=self.health, faults=self._digest, reports=reports, through=through)
            queued = self._line.send(news)
            if reports:
                self._resend_at = time.monotonic() + (self._timeout if queued else self._timeout / 8)

    def serve(self, ready: list[zmq.Socket[bytes]]) -> None:
        for data in self._line.received(ready):
            try:
                receipt = decode_control(data, RECEIPT)
                if receipt["faults"] is not None:
                    self.faults, self._digest = unpack_plan(receipt["faults"]), zlib.crc32(receipt["faults"])
            except WireError:
                self._counts["malformed"] += 1
                continue
            self._clock.hear("collector", OPERATOR, receipt["time"])
            if self._batch and receipt["through"] == self._batch[-1]["serial"]:
                self._spool.confirm()
                self._batch, self._resend_at = [], 0.0
                self.send()

    def close(self) -> None:
        self._line.close()
