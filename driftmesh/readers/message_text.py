"""Names, counts and times as they are written in messages to the user."""

from collections.abc import Iterable

import numpy as np

_LONGEST_QUOTE = 60
_LONGEST_LIST = 8


def quoted(text: object) -> str:
    """In quotes, shortened, and with control characters spelt out so that a terminal shows them."""
    whole = str(text)
    return repr(whole if len(whole) <= _LONGEST_QUOTE else whole[:_LONGEST_QUOTE] + "...")


def listed(names: Iterable[object]) -> str:
    everything = list(names)
    shown = ", ".join(quoted(name) for name in everything[:_LONGEST_LIST])
    hidden = len(everything) - _LONGEST_LIST
    return f"{shown} and {hidden:,} more" if hidden > 0 else shown


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" + ("" if count == 1 else "s")


def duration(seconds: float) -> str:
    for size, unit in ((86400, "d"), (3600, "h"), (60, "min")):
        if seconds >= size and (seconds % size == 0 or seconds >= 10 * size):
            return f"{seconds / size:.4g} {unit}"
    return f"{seconds:.6g} s"


def instant(time: np.datetime64 | np.integer | int) -> str:
    """A datetime64, or nanoseconds since 1970, to the second."""
    return f"{np.asarray(time).astype('datetime64[ns]').astype('datetime64[s]')}Z"
