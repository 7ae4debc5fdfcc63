"""Publishes forecasts as retained JSON, their alerts, and whether their maker is online."""

import json
import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np
from paho.mqtt.client import MQTTMessageInfo

from nodeagent.arrays import Array
from nodeagent.mqtt.broker import Broker, topic_level
from nodeagent.mqtt.connection import Connection

VERSION = 1
"""Of the messages."""
_MOST_WAITING_ALERTS = 10_000
_SENDING_SECONDS = 3.0


@dataclass(frozen=True)
class Bulletin:
    """What every forecast of a network has in common."""

    leads: Sequence[float]
    measures: Sequence[str]
    statuses: Sequence[str]
    unit: str | None
    threshold: float | None
    alert_chance: float


def iso_time(seconds: float) -> str:
    moment = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=seconds)
    return moment.isoformat().replace("+00:00", "Z")


def json_number(value: float) -> float | None:
    return float(f"{value:.7g}") if math.isfinite(value) else None


class Publisher:
    def __init__(self, broker: Broker, status_topic: str = "status", must_answer: bool = False) -> None:
        self.alerted: set[str] = set()
        """The places whose alert has been raised and not cleared."""
        self.connection, self._root = Connection(broker), broker.topic
        self._client, self._status = self.connection.client, f"{broker.topic}/{status_topic}"
        self._latest: dict[str, str] = {}
        self._last_sent: MQTTMessageInfo | None = None
        self._client.will_set(self._status, "offline", qos=1, retain=True)
        self._client.max_queued_messages_set(_MOST_WAITING_ALERTS)
        self.connection.on_connected = self._say_all_again
        self.connection.open(must_answer)

    def _say_all_again(self) -> None:
        """A broker that restarted may have forgotten what it retained."""
        self._client.publish(self._status, "online", qos=1, retain=True)
        for topic in list(self._latest):
            self._client.publish(topic, self._latest[topic], retain=True)

    def retain(self, kind: str, name: str, document: Mapping[str, Any]) -> None:
        self._retain(kind, name, json.dumps({"version": VERSION, **document}))

    def _retain(self, kind: str, name: str, text: str) -> None:
        """While the broker is away only the newest is kept, so these need no acknowledgement."""
        topic = f"{self._root}/{kind}/{topic_level(name)}"
        self._latest[topic] = text
        self._last_sent = self._client.publish(topic, text, retain=True)

    def flush(self) -> None:
        """Give the connection's thread a moment, for it is slow beside one that computes."""
        with suppress(RuntimeError, ValueError):  # The broker is away.
            if self._last_sent:
                self._last_sent.wait_for_publish(_SENDING_SECONDS)

    def forecasts(
        self,
        bulletin: Bulletin,
        issued: float,
        names: Sequence[str],
        measures: Array,
        status: Array,
        may_alert: bool = True,
    ) -> None:
        """`measures` are (place, lead, measure), `status` is (place, lead), and `issued` is Unix time."""
        times = [iso_time(issued + lead) for lead in bulletin.leads]
        head = {
            "version": VERSION,
            "issued": iso_time(issued),
            "unit": bulletin.unit,
            "threshold": bulletin.threshold,
        }
        if may_alert and "chance" in bulletin.measures:
            chances = measures[..., bulletin.measures.index("chance")]
            self._alert(head, names, times, np.nan_to_num(chances, nan=-1), bulletin.alert_chance)
        # For thousands of places, filling in a template is five times as quick as `json.dumps`.
        numbers = "".join(f', "{name}": %.7g' for name in bulletin.measures)
        rows = (
            f'{{"lead": {lead}, "time": "{time}", "status": "%s"{numbers}}}'
            for lead, time in zip(bulletin.leads, times, strict=True)
        )
        template, opening = ", ".join(rows), json.dumps(head)[:-1]
        words = np.array(bulletin.statuses, object)[status][..., None]
        cells = np.concatenate([words, np.where(np.isfinite(measures), measures, np.nan)], axis=2)
        for name, filling in zip(
            names, cells.reshape(len(names), words[:1].size * cells.shape[2]).tolist(), strict=True
        ):
            forecasts = (template % tuple(filling)).replace(": nan", ": null")
            alert = "true" if name in self.alerted else "false"
            self._retain(
                "places",
                name,
                f'{opening}, "place": {json.dumps(name)}, "alert": {alert}, "forecasts": [{forecasts}]}}',
            )

    def _alert(
        self, head: dict[str, Any], names: Sequence[str], times: list[str], chances: Array, level: float
    ) -> None:
        """An unknown chance is -1. Not knowing is no all-clear, so without a forecast an alert stays."""
        for name, lead, chance in zip(
            names, chances.argmax(axis=1), chances.max(axis=1).tolist(), strict=True
        ):
            if chance >= 0 and (raised := chance >= level) != (name in self.alerted):
                self.alerted ^= {name}
                news = {"state": "raised" if raised else "cleared", "chance": json_number(chance)}
                text = json.dumps({**head, "place": name, **news, "time": times[lead]})
                self._client.publish(f"{self._root}/alerts/{topic_level(name)}", text, qos=1)

    def close(self) -> None:
        with suppress(RuntimeError, ValueError):  # The broker is away, and will find the last will.
            self._client.publish(self._status, "offline", 1, True).wait_for_publish(_SENDING_SECONDS)
        self.connection.close()
