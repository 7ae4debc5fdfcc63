"""Tables whose columns are padded with spaces, and whose names may hold spaces too."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

_RULE = re.compile(r" *[-=]{2,}(?: +[-=]+)+\s*")
_NUMBER = re.compile(r"[+-]?\d[\d.,]*")


@dataclass(frozen=True)
class Rule:
    """The row of dashes under a header, which shows how many columns there are and perhaps where."""

    ends: tuple[int, ...]

    @classmethod
    def find(cls, lines: Sequence[str]) -> "Rule | None":
        rule = next(filter(_RULE.fullmatch, lines), None)
        return cls(tuple(dashes.end() for dashes in re.finditer(r"\S+", rule))) if rule else None

    def split(self, line: str) -> list[str]:
        cuts, words = self.ends[:-1], line.split()
        # A header may put single spaces between its names, wherever the columns below it start.
        if len(words) == len(self.ends) and not any(map(_NUMBER.fullmatch, words)):
            return words
        if not any(line[cut : cut + 1].strip() for cut in cuts):
            cells = [line[start:end].strip() for start, end in pairwise((0, *cuts, len(line)))]
            if not any("  " in cell for cell in cells):
                return cells
        # The German Weather Service's rows do not line up with their rule.
        if not any(map(_NUMBER.fullmatch, words)):
            return words
        cells = split_at_gaps(line)
        # Only a last column of words can be told to be empty.
        ends_in_words = not _NUMBER.fullmatch(cells[-1])
        return cells + [""] * (ends_in_words and len(cells) == len(self.ends) - 1)


def split_at_gaps(line: str) -> list[str]:
    """At two spaces or more, and at a single space after a number. `Bad Ems` thus stays one cell."""
    cells: list[str] = []
    for field in re.split(r"\s{2,}", line.strip()):
        words = field.split(" ")
        numbers = next((at for at, word in enumerate(words) if not _NUMBER.fullmatch(word)), len(words))
        cells += words[:numbers] + [" ".join(words[numbers:])] * (numbers < len(words))
    return cells
