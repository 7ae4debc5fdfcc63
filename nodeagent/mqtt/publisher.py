"""Publishes forecasts as retained JSON, their alerts, and whether their maker is online."""

import json
import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Any

from nodeagent.arrays import Array
from nodeagent.mqtt.broker import Broker, topic_level
from nodeagent.mqtt.connection import Connection

VERSION = 1
"""Of the messages."""
_MOST_WAITING_ALERTS = 10_000
_FAREWELL_SECONDS = 3.0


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
        """While the broker is away only the newest is kept, so these need no acknowledgement."""
        topic = f"{self._root}/{kind}/{topic_level(name)}"
        self._latest[topic] = json.dumps({"version": VERSION, **document})
        self._client.publish(topic, self._latest[topic], retain=True)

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
        times, stamp = [iso_time(issued + lead) for lead in bulletin.leads], iso_time(issued)
        for name, by_lead, words in zip(names, measures.tolist(), status.tolist(), strict=True):
            rows = [
                {"lead": lead, "time": time, "status": bulletin.statuses[word]}
                | dict(zip(bulletin.measures, map(json_number, values), strict=True))
                for lead, time, word, values in zip(bulletin.leads, times, words, by_lead, strict=True)
            ]
            head = {"place": name, "issued": stamp, "unit": bulletin.unit, "threshold": bulletin.threshold}
            if may_alert:
                self._alert(bulletin, name, head, rows)
            self.retain("places", name, head | {"alert": name in self.alerted, "forecasts": rows})

    def _alert(self, bulletin: Bulletin, name: str, head: dict[str, Any], rows: list[dict[str, Any]]) -> None:
        """Not knowing is no all-clear, so without a forecast an alert stays as it is."""
        if not (known := [row for row in rows if row.get("chance") is not None]):
            return
        likeliest = max(known, key=lambda row: row["chance"])
        raised = likeliest["chance"] >= bulletin.alert_chance
        if raised != (name in self.alerted):
            self.alerted ^= {name}
            news = {"state": "raised" if raised else "cleared", "chance": likeliest["chance"]}
            text = json.dumps({"version": VERSION, **head, **news, "time": likeliest["time"]})
            self._client.publish(f"{self._root}/alerts/{topic_level(name)}", text, qos=1)

    def close(self) -> None:
        with suppress(RuntimeError, ValueError):  # The broker is away, and will find the last will.
            self._client.publish(self._status, "offline", 1, True).wait_for_publish(_FAREWELL_SECONDS)
        self.connection.close()
