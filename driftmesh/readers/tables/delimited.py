"""Tables in text: comma, semicolon, tab, bar or spaces."""

import csv
import re
from collections.abc import Container, Iterable, Iterator, Sequence
from itertools import chain, islice, repeat
from typing import IO

import numpy as np

from driftmesh.readers import limits
from driftmesh.readers.files import File
from driftmesh.readers.options import ReadOptions
from driftmesh.readers.tables.cells import CHUNK_CELLS, Cells, Chunk, load_cells
from driftmesh.readers.tables.columns import DATE, Column
from driftmesh.readers.tables.header import HEAD_ROWS, Header, find_header, no_header
from driftmesh.readers.text import measure_text
from nodeagent.errors import InputError

_DELIMITERS = "\t;,| "
_FEWEST_HEAD_LINES = 8
_CHARACTERS_PER_CELL = 3
_WORD = r'"([^"]*)"|(\S+)'
_STAMP_OR_WORD = r'"([^"]*)"|(\d+[-/.]\w+[-/.]\d+ \d+:[\d:.]+(?: ?[AP]M)?(?: UTC\b| [+-]\d\d:\d\d)?\S*|\S+)'


def load_delimited(
    file: File, columns: Sequence[Column], names: Container[str], options: ReadOptions
) -> Cells:
    text = measure_text(file, options.encoding)
    with text.open() as stream:
        head = _head(stream)
    header, delimiter = _choose_delimiter(file.name, head, columns, names)
    with text.open() as stream:
        for _ in range(header.body):
            stream.readline()
        chunks = _chunks(file.name, stream, header, delimiter)
        cells = load_cells(file.name, header, chunks, text.most_lines - header.body, delimiter, options)
    cells.notes[:0] = text.notes
    return cells


def _head(lines: Iterable[str]) -> list[str]:
    head: list[str] = []
    size = 0
    for line in islice(lines, HEAD_ROWS):
        head.append(line)
        size += len(line)
        if size > limits.MIB // 8 and len(head) >= _FEWEST_HEAD_LINES:
            break
    return head


def _choose_delimiter(
    name: str, head: list[str], columns: Sequence[Column], names: Container[str]
) -> tuple[Header, str]:
    """The delimiter under which the best header appears; of equals, the one least likely inside a cell."""
    best: tuple[Header, str] | None = None
    for delimiter in _DELIMITERS:
        widest = max((line.count(delimiter) for line in head), default=0)
        if not widest or (delimiter == " " and best and best[0].rank[0]):
            continue
        if delimiter != " ":
            limits.NODES.check(widest, name)
        header = find_header([_split(line, delimiter) for line in head], columns, names)
        if header and (best is None or header.rank > best[0].rank):
            best = header, delimiter
    if best is None:
        raise no_header(name, columns)
    return best


def _split(line: str, delimiter: str, pattern: str = _STAMP_OR_WORD) -> list[str]:
    if delimiter == " ":
        words = [quoted or bare for quoted, bare in re.findall(pattern, line)]
        return ["# " + words[1], *words[2:]] if len(words) > 1 and words[0] in ("#", "%") else words
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []


def _chunks(name: str, stream: IO[str], header: Header, delimiter: str) -> Iterator[Chunk]:
    width = len(header.names)
    first = header.body + 1
    while batch := stream.readlines(_CHARACTERS_PER_CELL * CHUNK_CELLS):
        text = "".join(batch)
        if (
            delimiter != " "
            and '"' not in text
            and set(map(str.count, batch, repeat(delimiter))) == {width - 1}
        ):
            # One split for all the lines spares a list for each, and most of the time.
            flat = text.removesuffix("\n").replace("\n", delimiter).split(delimiter)
            yield np.array(flat, dtype=object).reshape(-1, width), first + np.arange(len(batch))
            first += len(batch)
            continue
        lines = iter(batch)
        while part := list(islice(lines, max(1, CHUNK_CELLS // width))):
            rows, starts, used = _parse(name, part, chain(lines, stream), first, header, delimiter)
            yield rows, np.array(starts, dtype=np.int64)
            first += used


def _parse(
    name: str, lines: list[str], rest: Iterator[str], first: int, header: Header, delimiter: str
) -> tuple[list[list[str]], Sequence[int], int]:
    """Rows, their line numbers, and the lines used: a last quoted cell may run on into the `rest`."""
    if delimiter == " ":
        pattern = _WORD if DATE in header.found and len(header.time_places) > 1 else _STAMP_OR_WORD
        return [_split(line, " ", pattern) for line in lines], range(first, first + len(lines)), len(lines)
    reader = csv.reader(chain(lines, rest), delimiter=delimiter, skipinitialspace=True)
    rows, starts = [], []
    try:
        while reader.line_num < len(lines):
            starts.append(first + reader.line_num)
            rows.append(next(reader))
    except csv.Error:
        raise _open_quote(name, starts[-1]) from None
    if reader.line_num > len(rows):
        _refuse_swallowed_rows(name, rows, starts, delimiter, len(header.names))
    return rows, starts, reader.line_num


def _refuse_swallowed_rows(
    name: str, rows: list[list[str]], starts: list[int], delimiter: str, width: int
) -> None:
    """A cell may hold a line break. One that holds a whole row began with a stray quotation mark."""
    for row, start in zip(rows, starts, strict=True):
        if any(line.count(delimiter) >= width - 1 for cell in row for line in cell.split("\n")[1:]):
            raise _open_quote(name, start)


def _open_quote(name: str, line: int) -> InputError:
    return InputError(f"{name}, line {line}: a cell runs on and on. Close or remove its quotation mark.")
