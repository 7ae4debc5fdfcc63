"""What a source of readings gives, and the count of what had to be left out."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, Literal, TypeAlias, get_args

import numpy as np

from driftmesh.readers.message_text import counted, listed
from nodeagent.arrays import Table

Cause: TypeAlias = Literal["late", "repeated", "unknown", "future", "junk", "excess"]
Refusal: TypeAlias = tuple[Cause, str, int]
"""Why readings were left out, whose they were or what was wrong with them, and how many."""

_MOST_NAMED, _LONGEST_NAME = 50, 300
_WORDS: dict[Cause, str] = {
    "late": "that came after their step had closed, from",
    "repeated": "that had come before, from",
    "unknown": "of stations that are not in the list:",
    "future": "stamped over a day ahead, from",
    "junk": "that could not be read:",
    "excess": "beyond a limit:",
}


def readings_table(node: Any = (), stamp: Any = (), value: Any = ()) -> Table:
    """`stamp` is in nanoseconds since 1970."""
    return {
        "node": np.asarray(node, np.int32),
        "stamp": np.asarray(stamp, np.int64),
        "value": np.asarray(value, np.float64),
    }


@dataclass
class Arrivals:
    readings: Table = field(default_factory=readings_table)
    refusals: list[Refusal] = field(default_factory=list)
    place: Any = None
    """Where the source stands after these, if it must be told so again after a restart."""
    backlog: bool = False
    """Whether they were there before the stream began, so that nothing more of their time is to come."""

    def __bool__(self) -> bool:
        return bool(len(self.readings["node"]) or self.refusals or self.place is not None)


class Source(ABC):
    trouble: str | None = None
    """Why no readings can come, while that is so."""

    @abstractmethod
    def poll(self, seconds: float) -> Arrivals:
        """What has come, waiting up to that long if nothing has."""

    def acknowledge(self) -> None:  # noqa: B027
        """What `poll` last gave is on disk."""

    def close(self) -> None:  # noqa: B027
        """Let go of any connection."""


@dataclass
class LeftOut:
    counts: dict[Cause, int] = field(default_factory=lambda: dict.fromkeys(get_args(Cause), 0))
    names: dict[Cause, dict[str, int]] = field(default_factory=dict)
    """The counts of the first few names, so that junk cannot fill the memory."""

    def add(self, cause: Cause, name: str, count: int) -> bool:
        """Whether this name is news."""
        self.counts[cause] += count
        named, name = self.names.setdefault(cause, {}), name[:_LONGEST_NAME]
        is_news = name not in named and len(named) < _MOST_NAMED
        if is_news or name in named:
            named[name] = named.get(name, 0) + count
        return is_news

    def sentences(self) -> list[str]:
        return [describe(cause, list(named), self.counts[cause]) for cause, named in self.names.items()]


def describe(cause: Cause, names: list[str], count: int) -> str:
    shown = names[0] if cause in ("junk", "excess") else listed(names)
    printable = shown if shown.isprintable() else ascii(shown)
    return f"Left out {counted(count, 'reading')} {_WORDS[cause]} {printable.rstrip('.')}."
