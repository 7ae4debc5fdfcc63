"""Finds the station, the time and the value in a message: a plain number, or JSON."""

import json
import math
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, tzinfo
from typing import Any, Literal, TypeAlias

MAX_PAYLOAD_BYTES = 65_536
Preset: TypeAlias = Literal["things-stack", "chirpstack"]
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_YEARS = range(1900, 2200)


@dataclass(frozen=True)
class _Paths:
    """Dotted paths into the JSON, to be tried in turn. A value's path starts at `within`."""

    stations: tuple[str, ...]
    times: tuple[str, ...]
    within: str = ""


_PRESETS = {
    None: _Paths(("station", "id"), ("time", "timestamp")),
    "things-stack": _Paths(
        ("end_device_ids.device_id", "end_device_ids.dev_eui"),
        ("uplink_message.received_at", "received_at"),
        "uplink_message.decoded_payload",
    ),
    "chirpstack": _Paths(("deviceInfo.deviceName", "deviceInfo.devEui"), ("time",), "object"),
}
_ABSENT = object()


@dataclass(frozen=True)
class Reading:
    names: tuple[str, ...]
    """What the message calls its station, the likeliest name first."""
    stamp: int | None
    """Nanoseconds since 1970, if the message has a time."""
    value: float
    """NaN if the station said that it has none."""


class Decoder:
    def __init__(
        self,
        subscription: str,
        preset: Preset | None = None,
        station: str | None = None,
        time: str | None = None,
        value: str = "value",
        zone: tzinfo = UTC,
    ) -> None:
        """`station`, `time` and `value` are dotted paths. `zone` is that of times which name none."""
        self._levels, self._zone, self._preset = subscription.split("/"), zone, preset
        self._paths, self._station, self._time, self._value = _PRESETS[preset], station, time, value
        self.has_seen_value = False

    def read(self, topic: str, payload: bytes) -> Reading | None:
        """None for a LoRaWAN event that is no uplink. Raises `ValueError`, with the cause, for junk."""
        if len(payload) > MAX_PAYLOAD_BYTES:
            raise ValueError(f"it is over the limit of {MAX_PAYLOAD_BYTES:,} bytes")
        with suppress(ValueError):
            return Reading(self._named_in(topic), None, _number(payload.decode()))
        try:
            document = json.loads(payload)
        except (ValueError, RecursionError):
            document = None
        if not isinstance(document, dict):
            raise ValueError("it is neither a number nor a JSON object")
        if self._preset and not topic.endswith("/up"):
            return None
        found = [_at(document, path) for path in ([self._station] if self._station else self._paths.stations)]
        names = tuple(str(name) for name in found if isinstance(name, str | int))
        if self._station and not names:
            raise ValueError(f"it has no station at {self._station!r}")
        times = (_at(document, path) for path in ([self._time] if self._time else self._paths.times))
        time = next((one for one in times if one is not _ABSENT), None)
        if self._time and time is None:
            raise ValueError(f"it has no time at {self._time!r}")
        stamp = None if time is None else self._stamp(time)
        return Reading(names or self._named_in(topic), stamp, self._value_in(document))

    def _named_in(self, topic: str) -> tuple[str, ...]:
        """The levels that a wildcard stood for, the last first, or without wildcards any level."""
        levels = topic.split("/")
        free = [level for at, level in enumerate(levels) if self._levels[: at + 1][-1] in ("+", "#")]
        return tuple(reversed(free or levels))

    def _value_in(self, document: dict[str, Any]) -> float:
        fields = _at(document, self._paths.within) if self._paths.within else document
        if not isinstance(fields, dict):
            raise ValueError(f"it has no {self._paths.within}. Give the device a payload decoder")
        value = _at(fields, self._value)
        if value is not _ABSENT:
            number, self.has_seen_value = _number(value), True
            return number
        # The Things Stack leaves out a field that is 0. One that no message ever had is rather misspelt.
        if self._preset == "things-stack" and (self.has_seen_value or not fields):
            return 0.0
        raise ValueError(f"it has no value at {self._value!r}, only {', '.join(map(repr, fields)):.100}")

    def _stamp(self, time: object) -> int:
        try:
            try:
                count = _number(time)
            except ValueError:
                moment = datetime.fromisoformat(str(time))
                moment = moment if moment.tzinfo else moment.replace(tzinfo=self._zone)
            else:
                # Unix time in seconds, or in thousandths, millionths or billionths, which differ in size.
                seconds = count / 1000 ** sum(count >= limit for limit in (1e11, 1e14, 1e17))
                moment = _EPOCH + timedelta(seconds=seconds)
        except (ValueError, OverflowError):
            raise ValueError(f"its time, {time!r:.40}, is neither ISO 8601 nor Unix time") from None
        if moment.year not in _YEARS:
            raise ValueError(f"its time is in the year {moment.year}")
        return (moment - _EPOCH) // timedelta(microseconds=1) * 1000


def _at(tree: Any, path: str) -> Any:
    """A key may itself hold dots, and a number picks from a list."""
    if isinstance(tree, dict) and path in tree:
        return tree[path]
    key, dot, rest = path.partition(".")
    if isinstance(tree, list) and key.isdecimal() and int(key) < len(tree):
        return _at(tree[int(key)], rest) if dot else tree[int(key)]
    return _at(tree[key], rest) if isinstance(tree, dict) and key in tree else _ABSENT


def _number(value: object) -> float:
    if value is None:
        return math.nan
    if isinstance(value, str | int | float) and not isinstance(value, bool) and "_" not in str(value):
        with suppress(ValueError, OverflowError):
            if not math.isinf(number := float(value)):
                return number
    raise ValueError(f"its value, {value!r:.40}, is not a number")
