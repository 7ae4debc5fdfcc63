"""Tables whose columns already have types: DataFrames and Parquet."""

from collections.abc import Container, Sequence
from typing import Any

import numpy as np
import pandas as pd

from driftmesh.readers import limits
from driftmesh.readers.files import File, decoding
from driftmesh.readers.labels import as_texts
from driftmesh.readers.message_text import quoted
from driftmesh.readers.options import ReadOptions
from driftmesh.readers.tables.cells import Cells, Coded
from driftmesh.readers.tables.columns import Column, clean
from driftmesh.readers.tables.header import describe
from driftmesh.readers.tables.numbers import FAULTS, NumberReader
from nodeagent.arrays import Array


def read_parquet(file: File) -> pd.DataFrame:
    from pyarrow import parquet

    with decoding(file.name), parquet.ParquetFile(file.path_or_content()) as stored:
        about = stored.metadata
        limits.ROWS.check(about.num_rows, file.name)
        limits.VALUES.check(about.num_rows * about.num_columns, file.name)
        sizes = [about.row_group(group).total_byte_size for group in range(about.num_row_groups)]
        limits.TABLE_BYTES.check(sum(sizes), file.name)
        texts = [field.name for field in stored.schema_arrow if "string" in str(field.type)]
    # As dictionaries, repeated texts take no more room than they do in the file.
    with decoding(file.name), parquet.ParquetFile(file.path_or_content(), read_dictionary=texts) as stored:
        frame: pd.DataFrame = stored.read(use_threads=False).to_pandas(use_threads=False)
    return frame


def load_frame(
    name: str, frame: pd.DataFrame, columns: Sequence[Column], names: Container[str], options: ReadOptions
) -> Cells:
    """The index counts as the first column, since pandas users keep times and ids there."""
    levels = [frame.index.get_level_values(level) for level in range(frame.index.nlevels)]
    index = [level for level in levels if level.name is None or level.name not in frame.columns]
    index = [one.rename("time") if one.name is None and one.dtype.kind == "m" else one for one in index]
    series = [*(pd.Series(level) for level in index), *(column for _, column in frame.items())]
    headers = [as_label(one.name[-1] if isinstance(one.name, tuple) else one.name) for one in series]
    first = [as_label(one.iloc[0]) for one in series] if len(frame) else []
    cells = Cells.allocate(name, describe(headers, first, columns, names), len(frame))
    cells.row_word = "row"
    for place in cells.coded:
        codes, labels = _labelled(series[place])
        cells.coded[place] = Coded(labels, codes.astype(np.int32))
    reader = NumberReader(options)
    for place, slot in cells.slots.items():
        column = series[place]
        if pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_complex_dtype(column):
            cells.numbers[:, slot] = column.to_numpy(np.float64, na_value=np.nan)
            continue
        codes, labels = _labelled(column)
        values, faults = reader.read(as_texts(labels))
        cells.numbers[:, slot] = values[codes]
        if faults.any():
            label = int(np.flatnonzero(faults)[0])
            cells.faults[place] = (
                int(np.argmax(codes == label)),
                f"{quoted(labels[label])} {FAULTS[faults[label]]}",
            )
    return cells


def as_label(value: Any) -> str:
    """Any typed cell as the text that a CSV file would hold."""
    if isinstance(value, bytes):
        return clean(value.decode("utf-8", "replace"))
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return ""
    if isinstance(value, pd.Timedelta):
        return str(value.total_seconds())
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return clean(str(value))


def _labelled(column: "pd.Series[Any]") -> tuple[Array, list[str]]:
    try:
        codes, distinct = pd.factorize(column, use_na_sentinel=False)
    except (TypeError, NotImplementedError):  # Cells that hold lists.
        codes, distinct = pd.factorize(column.map(str))
    if isinstance(distinct, pd.DatetimeIndex):
        instants = distinct.tz_convert(None) if distinct.tz else distinct
        stamps = np.datetime_as_string(instants.to_numpy(), timezone="UTC" if distinct.tz else "naive")
        return codes, ["" if stamp == "NaT" else stamp for stamp in stamps.tolist()]
    merged, labels = pd.factorize(np.array([as_label(value) for value in distinct], dtype=object))
    return merged[codes], labels.tolist()
