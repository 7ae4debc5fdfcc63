"""Tables in text: comma, semicolon, tab, bar or spaces.

The text is taken a few megabytes at a time. Arrow splits a piece in which each line is one whole row. Any
other piece goes through Python's `csv`, which is slower and can say what is wrong, and on which line.
"""

import csv
import io
import re
from collections.abc import Container, Iterable, Iterator, Sequence
from functools import partial
from itertools import chain, islice
from typing import IO

import numpy as np
import pyarrow as pa
import pyarrow.csv

from driftmesh.readers import limits
from driftmesh.readers.files import File
from driftmesh.readers.labels import Texts, as_bytes
from driftmesh.readers.options import ReadOptions
from driftmesh.readers.tables.cells import CHUNK_CELLS, Block, Cells, Chunk, load_cells
from driftmesh.readers.tables.columns import DATE, TIME, Column
from driftmesh.readers.tables.header import HEAD_ROWS, Header, find_header, header_of_stamps, no_header
from driftmesh.readers.tables.padded import Rule, split_at_gaps
from driftmesh.readers.text import Text, measure_text
from nodeagent.errors import InputError

_DELIMITERS = "\t;,| "
_FEWEST_HEAD_LINES = 8
_CHARACTERS_PER_CELL = 10
_MOST_ARROW_COLUMNS = 2000
"""Arrow pays for each column of each piece, so Python is quicker at wider tables."""
_WORD = r'"([^"]*)"|(\S+)'
_STAMP_OR_WORD = r'"([^"]*)"|(\d+[-/.]\w+[-/.]\d+ \d+:[\d:.]+(?: ?[AP]M)?(?: UTC\b| [+-]\d\d:\d\d)?\S*|\S+)'


def load_delimited(
    file: File, columns: Sequence[Column], names: Container[str], options: ReadOptions
) -> Cells:
    text = measure_text(file, options.encoding)
    with text.open() as stream:
        head = _head(stream)
    rule = Rule.find(head)
    header, delimiter = _choose_delimiter(file.name, head, columns, names, rule)
    return load_body(text, header, delimiter, options, rule)


def header_length(name: str, lines: Iterable[str], columns: Sequence[Column], names: Container[str]) -> int:
    """How many lines come before the first row of data."""
    head = _head(lines)
    return _choose_delimiter(name, head, columns, names, Rule.find(head))[0].body


def load_body(
    text: Text, header: Header, delimiter: str, options: ReadOptions, rule: Rule | None = None
) -> Cells:
    """The rows below a header that is already known."""
    name = text.file.name
    with text.open() as stream:
        for _ in range(header.body):
            stream.readline()
        chunks = _chunks(name, stream, header, delimiter, rule)
        cells = load_cells(name, header, chunks, text.most_lines - header.body, delimiter, options)
    cells.notes[:0] = text.notes
    cells.choices["encoding"] = "cp1252" if text.notes else text.encoding.removesuffix("-sig")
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
    name: str, head: list[str], columns: Sequence[Column], names: Container[str], rule: Rule | None
) -> tuple[Header, str]:
    """The delimiter under which the best header appears; of equals, the one least likely inside a cell."""
    if TIME in columns and (stamps_alone := header_of_stamps(head)):
        return stamps_alone, "\t"
    best: tuple[Header, str] | None = None
    for delimiter in _DELIMITERS:
        widest = max((line.count(delimiter) for line in head), default=0)
        if not widest or (delimiter == " " and best and best[0].rank[0]):
            continue
        if delimiter != " ":
            limits.NODES.check(widest, name)
        split = rule.split if rule and delimiter == " " else partial(_split, delimiter=delimiter)
        header = find_header([split(line) for line in head], columns, names)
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


def _chunks(
    name: str, stream: IO[str], header: Header, delimiter: str, rule: Rule | None
) -> Iterator[Chunk | Block]:
    width = len(header.names)
    first = header.body + 1
    starts: Sequence[int]
    while text := stream.read(_CHARACTERS_PER_CELL * CHUNK_CELLS):
        text += stream.readline()
        if (cells := _split_whole_rows(text, delimiter, width)) is not None:
            count = len(cells) // width
            yield Block(cells, np.arange(first, first + count))
            first += count
            continue
        lines = io.StringIO(text)
        while part := list(islice(lines, max(1, CHUNK_CELLS // width))):
            if delimiter == " ":
                rows = [rule.split(line) if rule else _split_words(line, header) for line in part]
                starts, used = range(first, first + len(part)), len(part)
            else:
                rows, starts, used = _parse(name, part, chain(lines, stream), first, header, delimiter)
            yield rows, np.array(starts, dtype=np.int64)
            first += used


def _split_whole_rows(text: str, delimiter: str, width: int) -> Texts | None:
    """The cells, column after column. None unless each line is a row, and Arrow reads it as `csv` does."""
    if delimiter == " " or width > _MOST_ARROW_COLUMNS:
        return None
    has_quotes = '"' in text
    if has_quotes and (
        text.count('"') % 2 or f"{delimiter} " in text or text.startswith(" ") or "\n " in text
    ):
        return None
    # Some loggers end every row with the separator.
    spare = text[: text.find("\n")].count(delimiter) == width and not has_quotes
    names = [str(place) for place in range(width + spare)]
    content = text.encode()
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(content),
            pyarrow.csv.ReadOptions(use_threads=False, block_size=len(content) + 1, column_names=names),
            pyarrow.csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(check_utf8=False, column_types=dict.fromkeys(names, pa.string())),
        )
    except pa.ArrowInvalid:
        return None
    if has_quotes and len(table) != text.count("\n") + (not text.endswith("\n")):
        return None
    if spare and any(len(as_bytes(part)[0]) for part in table[width].chunks):
        return None
    return pa.concat_arrays([part for column in table.columns[:width] for part in column.chunks])


def _split_words(line: str, header: Header) -> list[str]:
    pattern = _WORD if DATE in header.found and len(header.time_places) > 1 else _STAMP_OR_WORD
    words = _split(line, " ", pattern) if '"' in line or ":" in line or line[:1] in "#%" else line.split()
    if len(words) > len(header.names) and len(padded := split_at_gaps(line)) == len(header.names):
        return padded
    return words


def _parse(
    name: str, lines: list[str], rest: Iterator[str], first: int, header: Header, delimiter: str
) -> tuple[list[list[str]], Sequence[int], int]:
    """Rows, their line numbers, and the lines used: a last quoted cell may run on into the `rest`."""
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
