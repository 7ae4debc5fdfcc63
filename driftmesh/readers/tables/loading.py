"""From a source of any kind to the cells of its data rows."""

import re
from collections.abc import Container, Sequence
from typing import Any

import numpy as np
import pandas as pd

from driftmesh.readers.files import File, as_source, name_of
from driftmesh.readers.netcdf import as_frame, dataset_of
from driftmesh.readers.options import ReadOptions
from driftmesh.readers.tables.cells import Cells
from driftmesh.readers.tables.columns import Column
from driftmesh.readers.tables.delimited import load_delimited
from driftmesh.readers.tables.frames import load_frame, read_parquet
from driftmesh.readers.tables.workbook import load_workbook
from driftmesh.readers.times.calendar import looks_like_date
from nodeagent.errors import InputError

_TOTAL = re.compile(r"(?i)(grand )?(totals?|sum|summe|gesamt)\W*")
_SUMMARY = re.compile(r"(?i)(mean|average|avg|min(imum)?|max(imum)?|count)\W*")
_MOST_FOOTER_ROWS = 10


def load_cells(source: Any, columns: Sequence[Column], names: Container[str], options: ReadOptions) -> Cells:
    source = as_source(source)
    try:
        cells = _load(source, columns, names, options)
    except MemoryError:
        raise InputError(
            f"{name_of(source)}: not enough memory to read it. Split it into shorter periods."
        ) from None
    _drop_footer(cells)
    if not cells.rows:
        raise InputError(f"{cells.name}: there are no rows below the header. Export the data again.")
    return cells


def _load(source: Any, columns: Sequence[Column], names: Container[str], options: ReadOptions) -> Cells:
    name = name_of(source)
    if isinstance(source, pd.DataFrame | pd.Series):
        return load_frame(name, pd.DataFrame(source), columns, names, options)
    kind = source.format if isinstance(source, File) else None
    if kind == "text":
        return load_delimited(source, columns, names, options)
    if kind == "workbook":
        return load_workbook(source, columns, names, options)
    if kind == "parquet":
        return load_frame(name, read_parquet(source), columns, names, options)
    with dataset_of(source) as dataset:
        if dataset is not None:
            frame, units, notes = as_frame(name, dataset, options)
            cells = load_frame(name, frame, columns, names, options)
            header = cells.header
            header.units[:] = [units.get(*pair) for pair in zip(header.names, header.units, strict=True)]
            cells.notes += notes
            return cells
    what = "an image" if kind else f"a {type(source).__name__}"
    raise InputError(
        f"{name}: this is {what}, not a table. Give a CSV, Excel or Parquet file, or a DataFrame."
    )


def _drop_footer(cells: Cells) -> None:
    """Totals and closing remarks below the data."""
    keys = cells.header.time_places or [
        place for column, place in cells.header.found.items() if column.kind == "text"
    ]
    asked = [column for place, column in cells.coded.items() if place not in cells.header.also_text]
    rows = cells.rows
    while keys and rows > max(1, cells.rows - _MOST_FOOTER_ROWS):
        labels = [column.labels[column.codes[rows - 1]] for column in asked]
        label = cells.coded[keys[0]].labels[cells.coded[keys[0]].codes[rows - 1]]
        undated = bool(cells.header.time_places) and not label[:1].isdigit() and not looks_like_date(label)
        remark = undated and np.isnan(cells.numbers[rows - 1]).all() and sum(map(bool, labels)) <= 1
        total = any(map(_TOTAL.fullmatch, labels)) and (
            undated or "" in labels or not cells.header.time_places
        )
        summary = total or (undated and any(map(_SUMMARY.fullmatch, labels)))
        # A logger that loses power leaves the start of a stamp.
        stump = cells.header.time_places and cells.short_lines[-1:].tolist() == [cells.line(rows - 1)]
        remark = remark or (stump and np.isnan(cells.numbers[rows - 1]).all() and sum(map(bool, labels)) <= 1)
        if not (remark or summary):
            break
        rows -= 1
    if rows < cells.rows:
        cells.notes.append(
            f"{cells.name}: the totals or remarks from {cells.row_word} {cells.line(rows)} on were left out."
        )
        cells.keep_first(rows)
