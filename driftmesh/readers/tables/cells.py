"""A table's content in compact arrays, filled a chunk of rows at a time."""

from array import array
from bisect import bisect_right
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np
import pandas as pd
import pyarrow as pa

from driftmesh.readers import limits
from driftmesh.readers.labels import Labels, Texts, as_bytes, as_texts, encode, matching
from driftmesh.readers.message_text import counted, quoted
from driftmesh.readers.options import Choices, ReadOptions
from driftmesh.readers.tables.columns import clean, clean_texts
from driftmesh.readers.tables.header import Header, is_comment
from driftmesh.readers.tables.numbers import FAULTS, NumberReader
from nodeagent.arrays import Array, Floats, Ints
from nodeagent.errors import InputError

CHUNK_CELLS = 200_000
_SAMPLED_CELLS = 1000
_MERGED_AT_ONCE = 1_000_000

Chunk = tuple[list[list[str]], Ints]
"""Rows, and the line on which each starts."""


@dataclass(frozen=True)
class Coded:
    """A column of text: its distinct labels in order of appearance, and each row's index among them."""

    labels: Sequence[str]
    codes: Array

    def first_row(self, label: int) -> int:
        return int(np.argmax(self.codes == label))


@dataclass
class Cells:
    """Columns that were asked for as text, time or angle are coded, and all others are read as numbers.

    Those that the header lists as `also_text` are both.
    """

    name: str
    header: Header
    rows: int
    coded: dict[int, Coded]
    numbers: Floats
    slots: dict[int, int]
    """Each numeric column's index in `numbers`."""
    faults: dict[int, tuple[int, str]] = field(default_factory=dict)
    """A column's first cell that is no number. It matters only if the column is used."""
    notes: list[str] = field(default_factory=list)
    choices: Choices = field(default_factory=dict)
    row_word: str = "line"
    short_lines: "array[int]" = field(default_factory=lambda: array("i"))
    """Those with fewer cells than the header."""
    jump_rows: list[int] = field(default_factory=lambda: [0])
    jump_lines: list[int] = field(default_factory=lambda: [1])
    """Rows and lines count up together, except at these."""

    @classmethod
    def allocate(cls, name: str, header: Header, rows: int) -> "Cells":
        limits.ROWS.check(rows, name)
        limits.VALUES.check(rows * len(header.names), name)
        limits.NODES.check(len(header.names) - 1, name)
        texts = [place for column, place in header.found.items() if column.kind != "number"]
        numeric = [place for place in range(len(header.names)) if place not in texts]
        coded = {place: Coded([], np.empty(rows, np.int32)) for place in (*texts, *header.also_text)}
        slots = {place: slot for slot, place in enumerate(numeric)}
        return cls(name, header, rows, coded, np.empty((rows, len(numeric))), slots)

    def line(self, row: int) -> int:
        jump = bisect_right(self.jump_rows, row) - 1
        return self.jump_lines[jump] + row - self.jump_rows[jump]

    def subset(self, rows: Ints) -> "Cells":
        coded = {}
        for place, column in self.coded.items():
            codes, used = pd.factorize(column.codes[rows])
            coded[place] = Coded(list(Labels(as_texts(column.labels).take(used))), codes)
        jumps = np.searchsorted(self.jump_rows, rows, side="right") - 1
        lines = np.take(self.jump_lines, jumps) + rows - np.take(self.jump_rows, jumps)
        # Only a column's first fault is known, so one in a dropped row still counts, at its own line.
        faults = {place: (len(rows) + at, why) for at, (place, (_, why)) in enumerate(self.faults.items())}
        every_line = [*lines.tolist(), *(self.line(row) for row, _ in self.faults.values())]
        return replace(
            self,
            rows=len(rows),
            coded=coded,
            numbers=self.numbers[rows],
            faults=faults,
            jump_rows=list(range(len(every_line))),
            jump_lines=every_line,
        )

    def keep_first(self, rows: int) -> None:
        self.rows = rows
        self.numbers = self.numbers[:rows]
        self.faults = {place: fault for place, fault in self.faults.items() if fault[0] < rows}
        for place, column in self.coded.items():
            codes = column.codes[:rows]
            self.coded[place] = Coded(column.labels[: int(codes.max(initial=-1)) + 1], codes)


@dataclass(frozen=True)
class Block:
    """Rows that are as wide as the header, as one Arrow array with one column after the other."""

    cells: Texts
    lines: Ints
    """The line on which each row starts."""

    def columns(self, start: int, stop: int) -> Texts:
        return self.cells[start * len(self.lines) : stop * len(self.lines)]


class _Coder:
    """Gives one column's labels their codes across all blocks."""

    def __init__(self, codes: Array) -> None:
        self._codes = codes
        self._known: Texts = pa.array([], pa.string())
        self._pending: list[tuple[slice, Texts]] = []
        self._waiting = 0

    def add(self, start: int, texts: Texts) -> None:
        rows = slice(start, start + len(texts))
        sample = texts[:_SAMPLED_CELLS]
        if len(sample.unique()) < len(sample):
            self._codes[rows], texts = encode(texts)
        else:  # One station's stamps never repeat, so looking for repeats twice would be wasted.
            self._codes[rows], texts = np.arange(len(texts)), pa.concat_arrays([texts])
        self._pending.append((rows, clean_texts(texts)))
        self._waiting += len(texts)
        # Each merge goes through the known labels again, so it waits until that is the lesser part.
        if self._waiting > 3 * len(self._known) + _MERGED_AT_ONCE:
            self.labels()

    def labels(self) -> Texts:
        if self._pending:
            start = len(self._known)
            merged, self._known = encode(pa.concat_arrays([self._known, *(one for _, one in self._pending)]))
            for rows, texts in self._pending:
                self._codes[rows] = merged[start : start + len(texts)].take(self._codes[rows])
                start += len(texts)
            self._pending, self._waiting = [], 0
        return self._known


def load_cells(
    name: str,
    header: Header,
    chunks: Iterable[Chunk | Block],
    most_rows: int,
    delimiter: str | None,
    options: ReadOptions,
) -> Cells:
    """Fill arrays from rows of text. Only one chunk is ever held as text."""
    cells = Cells.allocate(name, header, most_rows)
    reader = NumberReader(options, delimiter)
    coders = {place: _Coder(column.codes) for place, column in cells.coded.items()}
    short_lines = cells.short_lines
    filled = 0
    for chunk in chunks:
        whole = chunk if isinstance(chunk, Block) else _as_block(name, header, chunk, delimiter, short_lines)
        block = _data_rows(header, whole)
        lines = block.lines
        if not len(lines):
            continue
        if filled + len(lines) > most_rows:
            raise InputError(f"{name}: the file grew while it was being read. Read a copy of it.")
        for place, coder in coders.items():
            coder.add(filled, block.columns(place, place + 1))
        _store_numbers(cells, filled, block, reader)
        jumps = np.flatnonzero(np.diff(lines, prepend=-1) != 1)
        cells.jump_rows += (filled + jumps).tolist()
        cells.jump_lines += lines[jumps].tolist()
        filled += len(lines)
    for place, coder in coders.items():
        labels = Labels(coder.labels())
        cells.coded[place] = Coded(
            labels if place in header.time_places else list(labels), cells.coded[place].codes[:filled]
        )
    cells.rows, cells.numbers = filled, cells.numbers[:filled]
    if short_lines:
        cells.notes.append(
            f"{name} has {counted(len(short_lines), 'row')} with fewer cells than the header, first on line "
            f"{short_lines[0]}. The last cells were taken as missing."
        )
    if reader.assumption:
        cells.notes.append(f"In {name}, {reader.assumption}. If that is wrong, give --decimal.")
    if reader.decimal_mark:
        cells.choices["decimal"] = reader.decimal_mark
    return cells


def _store_numbers(cells: Cells, start: int, block: Block, reader: NumberReader) -> None:
    rows = len(block.lines)
    texts_at = sorted(place for place in cells.coded if place not in cells.slots)
    runs = [
        block.columns(a + 1, b) for a, b in pairwise([-1, *texts_at, len(cells.header.names)]) if a + 1 < b
    ]
    if not runs:
        return
    flat, texts = encode(runs[0] if len(runs) == 1 else pa.concat_arrays(runs))
    values, faults = reader.read(texts)
    cells.numbers[start : start + rows] = values.take(flat).reshape(-1, rows).T
    if faults.any():
        codes, places = flat.reshape(-1, rows), list(cells.slots)
        faulty = (faults > 0)[codes]
        for slot in np.flatnonzero(faulty.any(axis=1)):
            row = int(faulty[slot].argmax())
            reason = f"{quoted(texts[codes[slot, row]].as_py())} {FAULTS[faults[codes[slot, row]]]}"
            cells.faults.setdefault(places[slot], (start + row, reason))


def _is_data(header: Header, row: list[str]) -> bool:
    """Not a blank row, a comment or a repeat of the header."""
    first = clean(row[0]) if row else ""
    if first[:1].isalnum() and first not in header.leads:
        return True
    ids_first = any(place == 0 and column.kind == "text" for column, place in header.found.items())
    return not (is_comment(row, len(header.names), ids_first) or header.repeats(row))


def _data_rows(header: Header, block: Block) -> Block:
    """Looks closely only at the rows whose first cell could start anything but data."""
    firsts, rows = block.columns(0, 1), len(block.lines)
    content, starts = as_bytes(firsts)
    plain = np.array([chr(code).isalnum() and code < 128 for code in range(256)])
    plain[[lead.encode()[0] for lead in header.leads if lead]] = False
    usual = (
        (starts[1:] > starts[:-1]) & plain[content.take(starts[:-1], mode="clip")]
        if len(content)
        else np.zeros(rows, bool)
    )
    doubtful = np.flatnonzero(~usual)
    if not len(doubtful):
        return block
    codes, distinct = encode(firsts.take(doubtful))
    words = clean_texts(distinct)
    unusual = ~matching(words, r"-?[\pL\pN].*") | np.isin(
        words.to_numpy(zero_copy_only=False), list(header.leads)
    )
    doubtful = doubtful[unusual[codes]]
    places = rows * np.arange(len(header.names))
    cells = block.cells.take((doubtful[:, None] + places).ravel()).to_numpy(zero_copy_only=False)
    keep = np.ones(rows, bool)
    keep[doubtful] = [_is_data(header, row) for row in cells.reshape(-1, len(places)).tolist()]
    return block if keep.all() else Block(block.cells.filter(np.tile(keep, len(places))), block.lines[keep])


def _as_block(
    name: str, header: Header, chunk: Chunk, delimiter: str | None, short_lines: "array[int]"
) -> Block:
    """With every row made as wide as the header."""
    width = len(header.names)
    kept, kept_lines = [], []
    for row, line in zip(chunk[0], chunk[1].tolist(), strict=True):
        if len(row) != width and not _is_data(header, row):
            continue
        too_many = len(row) > width and any(clean(cell) for cell in row[width:])
        if too_many or (1 < len(row) < width and delimiter == " "):
            remedy = (
                "Write NaN for a missing value, and quote"
                if delimiter == " "
                else "Name every column, and quote"
            )
            raise InputError(
                f"{name}, line {line}: {counted(len(row), 'cell')} under a header of {width}. "
                f"{remedy} any cell that holds the separator."
            )
        if len(row) < width:
            short_lines.append(line)
        kept.append(row if len(row) == width else row[:width] + [""] * (width - len(row)))
        kept_lines.append(line)
    return Block(
        pa.array(np.array(kept, dtype=object).T.ravel(), pa.string()), np.array(kept_lines, np.int64)
    )
