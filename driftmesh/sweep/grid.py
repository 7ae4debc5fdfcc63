"""The grid of a sweep: which keys vary, over which values, and how many seeds each setting gets."""

import json
import math
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import product
from typing import Any

from driftmesh.readers.message_text import quoted
from driftmesh.scenario.draft import parse_value
from nodeagent.errors import InputError

MAX_RUNS = 10_000
_FIXED = {
    "seed": "Use --seeds, and --set seed=N for the first.",
    "job": "Jobs have different scores, so sweep each on its own.",
    **dict.fromkeys(("version", "runtime", "live", "output"), "It changes no score."),
}

GridPoint = tuple[int, ...]
"""The index of a value on each axis."""


def is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def as_typed(value: object) -> str:
    """As it would be typed."""
    return value if isinstance(value, str) else json.dumps(value, default=str, ensure_ascii=False)


def describe_setting(values: Mapping[str, object]) -> str:
    return ", ".join(f"{key}={as_typed(value)}" for key, value in values.items())


@dataclass(frozen=True)
class Axis:
    key: str
    values: tuple[Any, ...]

    @property
    def numeric(self) -> bool:
        return all(map(is_number, self.values))


@dataclass(frozen=True)
class Grid:
    axes: tuple[Axis, ...]
    seeds: int

    @property
    def settings(self) -> list[GridPoint]:
        """The last axis changes fastest."""
        return list(product(*(range(len(axis.values)) for axis in self.axes)))

    def values(self, setting: GridPoint) -> dict[str, Any]:
        return {axis.key: axis.values[index] for axis, index in zip(self.axes, setting, strict=True)}


def parse_grid(varied: Iterable[str], seeds: int, fixed: Iterable[str]) -> Grid:
    """From KEY=A,B,C texts. `fixed` are the keys of `--set`."""
    axes = tuple(map(_parse_axis, varied))
    for number, axis in enumerate(axes):
        inside = [key for key in fixed if _holds(axis.key, key)]
        earlier = [o.key for o in axes[:number] if _holds(axis.key, o.key) or _holds(o.key, axis.key)]
        if inside or earlier:
            other = f"--set {inside[0]}" if inside else f"--vary {earlier[0]}"
            raise InputError(f"--vary {axis.key}: {other} sets it too. Leave one of them out.")
    if (runs := seeds * math.prod(len(axis.values) for axis in axes)) > MAX_RUNS:
        raise InputError(
            f"--vary and --seeds give {runs:,} runs, over the limit of {MAX_RUNS:,}. Use fewer, or split it."
        )
    return Grid(axes, seeds)


def _holds(section: str, key: str) -> bool:
    return f"{key}.".startswith(f"{section}.")


def _parse_axis(text: str) -> Axis:
    key, _, listed = (part.strip() for part in text.partition("="))
    values = parse_value(f"[{listed}]")
    if not isinstance(values, list):  # Words need no quotes, as with `--set`.
        values = [parse_value(part.strip()) for part in listed.split(",")]
    if not (key and values) or "" in values:
        raise InputError(f"--vary {quoted(text)}: expected KEY=A,B,C, such as links.loss=0,0.3,0.6.")
    if remedy := _FIXED.get(key.partition(".")[0]):
        raise InputError(f"--vary {key}: this key cannot be varied. {remedy}")
    ((value, count),) = Counter(v if is_number(v) else as_typed(v) for v in values).most_common(1)
    if count > 1:
        raise InputError(f"--vary {key}: {quoted(value)} is there {count} times. Give each value once.")
    return Axis(key, tuple(values))
