"""What a user asks of the scores: `--at-most` and `--at-least`."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from math import isfinite, nan

from driftmesh.readers.message_text import quoted
from nodeagent.errors import InputError, suggest


@dataclass(frozen=True)
class Bound:
    side: str
    """`most` or `least`."""
    score: str
    value: float

    def __str__(self) -> str:
        return f"{self.score} at {self.side} {self.value:g}"

    def holds(self, scores: Mapping[str, float]) -> bool:
        """A run without the score, as when no node answered, does not meet it."""
        found = scores.get(self.score, nan)
        return found <= self.value if self.side == "most" else found >= self.value

    def check(self, known: Collection[str]) -> None:
        if self.score not in known:
            raise InputError(
                f"--at-{self.side}: this job has no score {quoted(self.score)}. {suggest(self.score, known)}"
            )


def parse_bounds(side: str, texts: Iterable[str]) -> list[Bound]:
    bounds = []
    for text in texts:
        score, _, number = text.partition("=")
        try:
            value = float(number)
        except ValueError:
            value = nan
        if not isfinite(value):
            raise InputError(f"--at-{side} {quoted(text)}: expected SCORE=NUMBER, such as answered=0.8.")
        bounds.append(Bound(side, score.strip(), value))
    return bounds
