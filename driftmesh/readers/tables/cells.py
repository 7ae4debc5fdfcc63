"""A table's content in compact arrays, filled a chunk of rows at a time."""

from array import array
from bisect import bisect_right
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from driftmesh.readers import limits
from driftmesh.readers.message_text import counted, quoted
from driftmesh.readers.options import ReadOptions
from driftmesh.readers.tables.columns import clean, clean_all
from driftmesh.readers.tables.header import Header, is_comment
from driftmesh.readers.tables.numbers import NumberReader
from nodeagent.arrays import Array, Floats, Ints
from nodeagent.errors import InputError

CHUNK_CELLS = 200_000

Chunk = tuple[list[list[str]] | Array, Ints]
"""Rows, and the line on which each starts."""


@dataclass(frozen=True)
class Coded:
    """A column of text: its distinct labels in order of appearance, and each row's index among them."""

    labels: list[str]
    codes: Array

    def first_row(self, label: int) -> int:
        return int(np.argmax(self.codes == label))


@dataclass
class Cells:
    """Columns that were asked for as text, time or angle are coded; all others are read as numbers."""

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
        coded = {place: Coded([], np.empty(rows, np.int32)) for place in texts}
        slots = {place: slot for slot, place in enumerate(numeric)}
        return cls(name, header, rows, coded, np.empty((rows, len(numeric))), slots)

    def line(self, row: int) -> int:
        jump = bisect_right(self.jump_rows, row) - 1
        return self.jump_lines[jump] + row - self.jump_rows[jump]

    def subset(self, rows: Ints) -> "Cells":
        coded = {}
        for place, column in self.coded.items():
            codes, used = pd.factorize(column.codes[rows])
            coded[place] = Coded([column.labels[label] for label in used], codes)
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


def load_cells(
    name: str,
    header: Header,
    chunks: Iterable[Chunk],
    most_rows: int,
    delimiter: str | None,
    options: ReadOptions,
) -> Cells:
    """Fill arrays from rows of text. Only one chunk is ever held as Python strings."""
    cells = Cells.allocate(name, header, most_rows)
    reader = NumberReader(options, delimiter)
    known: dict[int, dict[str, int]] = {place: {} for place in cells.coded}
    short_lines = cells.short_lines
    filled = 0
    for chunk in chunks:
        rows, lines = _data_rows(name, header, chunk, delimiter, short_lines)
        if not len(rows):
            continue
        if filled + len(rows) > most_rows:
            raise InputError(f"{name}: the file grew while it was being read. Read a copy of it.")
        block = np.asarray(rows, dtype=object)
        for place, codes in known.items():
            local, labels = pd.factorize(block[:, place])
            merged = np.array(
                [codes.setdefault(one, len(codes)) for one in clean_all(labels.tolist())], np.int32
            )
            cells.coded[place].codes[filled : filled + len(rows)] = merged[local]
        _store_numbers(cells, filled, block[:, list(cells.slots)], reader)
        jumps = np.flatnonzero(np.diff(lines, prepend=-1) != 1)
        cells.jump_rows += (filled + jumps).tolist()
        cells.jump_lines += lines[jumps].tolist()
        filled += len(rows)
    for place, codes in known.items():
        cells.coded[place].labels.extend(codes)
    cells.keep_first(filled)
    if short_lines:
        cells.notes.append(
            f"{name} has {counted(len(short_lines), 'row')} with fewer cells than the header, first on line "
            f"{short_lines[0]}. The last cells were taken as missing."
        )
    if reader.assumption:
        cells.notes.append(f"In {name}, {reader.assumption}. If that is wrong, give --decimal.")
    return cells


def _store_numbers(cells: Cells, start: int, block: Array, reader: NumberReader) -> None:
    flat, labels = pd.factorize(block.ravel())
    codes = flat.reshape(block.shape)
    values, faults = reader.read(labels.tolist())
    cells.numbers[start : start + len(block)] = values[codes]
    if faults:
        faulty = np.isin(codes, list(faults))
        places = list(cells.slots)
        for slot in np.flatnonzero(faulty.any(axis=0)):
            row = int(faulty[:, slot].argmax())
            reason = f"{quoted(block[row, slot])} {faults[codes[row, slot]]}"
            cells.faults.setdefault(places[slot], (start + row, reason))


def _data_rows(
    name: str, header: Header, chunk: Chunk, delimiter: str | None, short_lines: "array[int]"
) -> Chunk:
    """The chunk without blank rows, comments and repeats of the header, every row as wide as the header."""
    rows, lines = chunk
    width = len(header.names)
    # Sifting the first cells spares a look at each row of a tidy chunk.
    starts = list({row[0] if row else "" for row in rows} if isinstance(rows, list) else set(rows[:, 0]))
    unusual = {
        start
        for start, word in zip(starts, clean_all(starts), strict=True)
        if not word[:1].isalnum() or word in header.leads
    }
    if not unusual and (not isinstance(rows, list) or set(map(len, rows)) == {width}):
        return chunk
    ids_first = any(place == 0 and column.kind == "text" for column, place in header.found.items())
    kept, kept_lines = [], []
    for row, line in zip(rows if isinstance(rows, list) else rows.tolist(), lines.tolist(), strict=True):
        if (not row or row[0] in unusual) and (is_comment(row, width, ids_first) or header.repeats(row)):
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
        kept.append(row[:width] + [""] * (width - len(row)))
        kept_lines.append(line)
    return kept, np.array(kept_lines, dtype=np.int64)
