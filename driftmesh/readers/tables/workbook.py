"""Tables in Excel workbooks."""

import datetime
import io
import warnings
import zipfile
from collections.abc import Container, Iterator, Sequence
from contextlib import closing
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from driftmesh.readers import limits
from driftmesh.readers.files import File, decoding
from driftmesh.readers.message_text import listed, quoted
from driftmesh.readers.options import ReadOptions
from driftmesh.readers.tables.cells import CHUNK_CELLS, Cells, Chunk, load_cells
from driftmesh.readers.tables.columns import Column
from driftmesh.readers.tables.header import HEAD_ROWS, Header, find_header, no_header
from nodeagent.errors import InputError, suggest

_SHEET_ROWS = 2**20
"""As many as Excel allows. A sheet's own statement of its size is often wrong."""


def load_workbook(
    file: File, columns: Sequence[Column], names: Container[str], options: ReadOptions
) -> Cells:
    import openpyxl

    content = io.BytesIO(file.read())
    with decoding(file.name), warnings.catch_warnings():
        warnings.filterwarnings(
            "ignore", module="openpyxl"
        )  # About styles and extensions, which we do not use.
        with closing(openpyxl.load_workbook(content, read_only=True, data_only=True)) as book:
            sheets = {sheet.title: sheet for sheet in book.worksheets}
            title, header = _choose_sheet(file.name, sheets, columns, names, options.sheet)
            name = file.name if len(sheets) == 1 else f"{file.name}, sheet {quoted(title)}"
            rows = islice(_rows(sheets[title]), header.body, _SHEET_ROWS)
            most_rows = _most_rows(content)
            cells = load_cells(name, header, _chunks(rows, header), most_rows, None, options)
    cells.row_word = "row"
    cells.choices["sheet"] = quoted(title)
    return cells


def _most_rows(content: io.BytesIO) -> int:
    """No fewer than any sheet has, counted from the markup, which is much quicker than parsing it."""
    most = 0
    with zipfile.ZipFile(io.BytesIO(content.getvalue())) as archive:
        for member in archive.namelist():
            if member.startswith("xl/worksheets/"):
                with archive.open(member) as stream:
                    blocks = iter(partial(stream.read, limits.MIB), b"")
                    most = max(most, sum(block.count(b"row>") + 1 for block in blocks))
    return min(most, _SHEET_ROWS)


def _choose_sheet(
    name: str, sheets: dict[str, Any], columns: Sequence[Column], names: Container[str], chosen: str | None
) -> tuple[str, Header]:
    headers: dict[str, Header] = {}
    for title, sheet in sheets.items():
        if sheet.sheet_state == "visible" or title == chosen:
            header = find_header(list(islice(_rows(sheet), HEAD_ROWS)), columns, names)
            headers |= {title: header} if header else {}
    if chosen is not None and chosen not in sheets and len(sheets) > 1:
        raise InputError(f"{name}: there is no sheet {quoted(chosen)}. {suggest(chosen, sheets)}")
    if not headers:
        raise no_header(name, columns)
    # One workbook may hold stations and readings, so a sheet with times is never taken for one without.
    wants_times = any(column.kind == "time" for column in columns)
    ranks = {title: (bool(one.time_places) == wants_times, one.rank[0]) for title, one in headers.items()}
    best = [title for title in headers if ranks[title] == max(ranks.values())]
    if not wants_times:
        best = [title for title in best if headers[title].rank == max(headers[other].rank for other in best)]
    if chosen is not None and chosen in best:
        return chosen, headers[chosen]
    if len(best) > 1:
        raise InputError(f"{name}: the sheets {listed(best)} could each be meant. Choose one with --sheet.")
    if chosen in sheets and wants_times:
        raise InputError(
            f"{name}: sheet {quoted(chosen)} holds no table with times. Try --sheet {quoted(best[0])}."
        )
    return best[0], headers[best[0]]


def _rows(sheet: Any) -> Iterator[list[str]]:
    sheet.reset_dimensions()
    for row in sheet.iter_rows():
        yield [_as_text(cell) for cell in row]


def _chunks(rows: Iterator[list[str]], header: Header) -> Iterator[Chunk]:
    width = len(header.names)
    first = header.body + 1
    while batch := list(islice(rows, min(1000, max(1, CHUNK_CELLS // width)))):
        # Cells beside the table cannot have slipped out of it, as they can in text.
        yield [row[:width] + [""] * (width - len(row)) for row in batch], first + np.arange(len(batch))
        first += len(batch)


def _as_text(cell: Any) -> str:
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, datetime.datetime | datetime.time):
        return value.isoformat()
    if isinstance(value, datetime.timedelta):
        return (
            f"{value.days * 24 + value.seconds // 3600}:{value.seconds // 60 % 60:02}:{value.seconds % 60:02}"
        )
    if isinstance(value, int | float) and not isinstance(value, bool):
        if value == int(value):
            shown = cell.number_format
            return str(int(value)).zfill(len(shown) if set(shown) == {"0"} else 0)
        # A fourth decimal says that the point in 1.234 separates no thousands.
        return f"{value}0" if str(value)[-4:-3] == "." and "e" not in str(value) else str(value)
    return str(value)
