"""Many short texts, held by Arrow. Making a Python string of each would cost more than reading the file."""

from collections.abc import Iterator, Sequence
from typing import Any, overload

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nodeagent.arrays import Array

Texts = Any
"""An Arrow array of strings, without nulls."""


class Labels(Sequence[str]):
    """Reads like a list. Code that has a quicker way for a whole array takes it with `as_texts`."""

    def __init__(self, texts: Texts) -> None:
        self.texts = texts

    def __len__(self) -> int:
        return len(self.texts)

    @overload
    def __getitem__(self, index: int) -> str: ...
    @overload
    def __getitem__(self, index: slice) -> "Labels": ...
    def __getitem__(self, index: int | slice) -> "str | Labels":
        return Labels(self.texts[index]) if isinstance(index, slice) else str(self.texts[int(index)].as_py())

    def __iter__(self) -> Iterator[str]:
        return iter(list[str](self.texts.to_pylist()))

    def __contains__(self, label: object) -> bool:
        return bool(pc.any(pc.equal(self.texts, label)).as_py())


def as_texts(labels: Sequence[str]) -> Texts:
    return labels.texts if isinstance(labels, Labels) else pa.array(labels, pa.string())


def encode(texts: Texts) -> tuple[Array, Texts]:
    """Each text's index among the distinct ones, and those in order of appearance."""
    encoded = texts.dictionary_encode()
    return encoded.indices.to_numpy(), encoded.dictionary


def as_bytes(texts: Texts) -> tuple[Array, Array]:
    """All characters in UTF-8, and where each text starts among them, with the end of the last."""
    _, offsets, content = texts.buffers()
    starts = np.frombuffer(offsets, np.int32)[texts.offset : texts.offset + len(texts) + 1]
    return np.frombuffer(content or b"", np.uint8)[starts[0] : starts[-1]], starts - starts[0]


def matching(texts: Texts, pattern: str) -> Array:
    """Which texts match a regular expression as a whole."""
    found: Array = pc.match_substring_regex(texts, f"^(?:{pattern})$").to_numpy(zero_copy_only=False)
    return found
