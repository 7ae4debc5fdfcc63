"""Finding a table's header among titles, comments and unit rows."""

import re
from collections.abc import Container, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import zip_longest

from driftmesh.readers.flags import flagged_name
from driftmesh.readers.tables.columns import (
    HEAD_COLUMNS,
    STATION,
    TIME,
    Column,
    clean,
    key,
    match,
    split_unit,
)
from driftmesh.readers.tables.numbers import is_number
from driftmesh.readers.tables.time_columns import has_time, time_columns, zone_in_remarks
from driftmesh.readers.times.calendar import looks_like_date
from nodeagent.errors import InputError

HEAD_ROWS = 300
"""How far down a header is looked for."""

_MOST_UNIT_ROWS = 3
_BODY_SAMPLE = 20
_TAIL_SAMPLE = 5
_ID_KEYS = {key(name) for name in STATION.synonyms.split()}
_MAY_FLAG = re.compile(r"(?i)q|flag|status|valid")
"""A quick first test, for headers of a million stations."""
_HEMISPHERE = re.compile(r"(?i)[nsew]")
_POSITION_UNIT = re.compile(r"(?i)[(\[].*|deg.*|°.*|decimal.*|dd|k?m|met(er|re)s?|ft|s|wgs.*")


@dataclass(frozen=True)
class Header:
    names: list[str]
    units: list[str]
    found: dict[Column, int]
    named: int
    """How many of those columns were known by their header, not by their content."""
    row: int = 0
    """Its index among the rows given."""
    body: int = 0
    """The index of the first row of data."""
    fits: bool = True
    """Whether the rows below have its shape."""
    logger: str | None = None
    """The station that a Campbell logger says it is."""
    block: tuple[list[str], ...] = ()
    """The header and the rows around it, which recur where files were joined."""
    also_text: tuple[int, ...] = ()
    """Columns that nobody asked for, but whose words may matter: quality flags, and stations' other ids."""
    maybe_ids: tuple[int, ...] = ()
    """Those of them that only start with a station's id. That may be chance, so they may be values yet."""
    hemispheres: tuple[int, ...] = ()
    """Those of them that follow an angle and hold N, S, E or W."""
    names_time: bool = False
    """Whether a time column is known by its heading. A block of metadata above the table has none."""
    zone: str = ""
    """The time zone that the remarks above the header state."""

    @cached_property
    def leads(self) -> set[str]:
        return {row[0] for row in self.block if row}

    def repeats(self, row: list[str]) -> bool:
        return _trimmed(row) in self.block

    @property
    def rank(self) -> tuple[bool, bool, int, int, bool]:
        return self.fits and bool(self.found), self.names_time, self.named, len(self.found), self.fits

    @property
    def time_places(self) -> list[int]:
        return [place for column, place in self.found.items() if column.kind == "time"]


def find_header(rows: Sequence[list[str]], columns: Sequence[Column], names: Container[str]) -> Header | None:
    """The first of the rows that name the most columns and have data of their shape below."""
    best = None
    rows_of_data = 0
    is_toa5 = bool(rows) and rows[0][:1] == ["TOA5"] and len(rows[0]) > 1
    for index, row in enumerate(rows):
        cells = _trimmed(row)
        if is_toa5 and index != 1:
            continue
        if len(cells) < 2 or any(
            looks_like_date(cell) and cell not in names for cell in cells[:_BODY_SAMPLE]
        ):
            continue
        header = _try_header(rows, index, cells, columns, names)
        if best is None or header.rank > best.rank:
            best = header
        rows_of_data += best.rank[0]
        if rows_of_data > _BODY_SAMPLE or (best.rank[0] and len(cells) > HEAD_COLUMNS):
            break
    if best is None:
        return None
    logger = clean(rows[0][1]) if is_toa5 else None
    block = tuple(_trimmed(row) for row in rows[: best.body])
    return replace(best, logger=logger, block=block, zone=zone_in_remarks(block[: best.row]))


def header_of_stamps(lines: Sequence[str]) -> Header | None:
    """Of a file with one stamp on each line and nothing else, as a bucket's event logger may write it."""
    cells = [clean(line).strip('"') for line in lines]
    body = next((index for index, cell in enumerate(cells) if looks_like_date(cell)), None)
    if body is None or not all(map(_is_lone_stamp, filter(None, cells[body:]))):
        return None
    name, block = cells[body - 1] if body else "", tuple([cell] for cell in cells[:body])
    header = Header([name or TIME.name], [split_unit(name)[1]], {TIME: 0}, named=0)
    return replace(header, row=max(body - 1, 0), body=body, block=block, zone=zone_in_remarks(block))


def _is_lone_stamp(line: str) -> bool:
    """A date with a value, as in `2024-06-01 12` or `2024-06-01 12:00:00,5`, looks like a date too."""
    return ":" in line and not re.search(r"[\t;,|]", line) and looks_like_date(line)


def describe(cells: list[str], first: list[str], columns: Sequence[Column], names: Container[str]) -> Header:
    """A header, with the first row of data to identify a time or id column whose name is unknown."""
    found = match(cells, columns, names)
    named, names_time = len(found), has_time(found)
    lists_stations = STATION in columns and TIME not in columns
    if TIME in columns:
        found = time_columns(cells, first, found)
    elif lists_stations and STATION not in found and found and first and 0 not in found.values():
        found[STATION] = 0
    hemispheres = _hemispheres(first[: len(cells)], found)
    found = {column: place for column, place in found.items() if place not in hemispheres}
    also_text = tuple(
        place
        for place, cell in enumerate(cells[:HEAD_COLUMNS] if lists_stations else cells)
        if place not in found.values()
        and (
            lists_stations
            or (STATION in found and key(cell) in _ID_KEYS)
            or (_MAY_FLAG.search(cell) and flagged_name(cell) is not None and cell not in names)
        )
    )
    maybe_ids = tuple(
        place
        for place, cell in enumerate(first[: min(len(cells), _BODY_SAMPLE)])
        if clean(cell) in names and cells[place] not in names and place not in (*found.values(), *also_text)
    )
    return Header(
        cells,
        [split_unit(cell)[1] for cell in cells],
        found,
        named,
        also_text=tuple(dict.fromkeys(also_text + maybe_ids + hemispheres)),
        hemispheres=hemispheres,
        maybe_ids=maybe_ids,
        names_time=names_time,
    )


def _hemispheres(first: list[str], found: dict[Column, int]) -> tuple[int, ...]:
    """Such a column may be headed `N` or `E`, and so have been taken for a northing or an easting."""
    taken = {place for column, place in found.items() if column.kind != "number"}
    after = [place + 1 for column, place in found.items() if column.kind == "angle"]
    return tuple(
        place
        for place in after
        if place not in taken and place < len(first) and _HEMISPHERE.fullmatch(clean(first[place]))
    )


def no_header(name: str, columns: Sequence[Column]) -> InputError:
    example = ", ".join(column.name for column in columns[:3])
    return InputError(
        f"{name}: no header row was found. Add a first row that names the columns ({example}, ...)."
    )


def is_comment(row: Sequence[str], width: int, ids_first: bool) -> bool:
    """Blank, or a remark. A full row that starts with an id such as #12 is data."""
    first = clean(row[0]) if row else ""
    if not first:
        return not any(clean(cell) for cell in row)
    if first.startswith(("#", "//", "%", "```")):
        return not (ids_first and len(row) >= width and re.match(r"(?:[#%]|//)\S", first))
    return bool(re.fullmatch(r"[-=_]{3,}", first)) and not any(map(is_number, row))


def _try_header(
    rows: Sequence[list[str]], index: int, cells: list[str], columns: Sequence[Column], names: Container[str]
) -> Header:
    if cells[0].startswith(("#", "%")) and cells[0] not in names:
        bare = cells[0].lstrip("#% ")
        cells = [bare, *cells[1:]] if bare or cells[0] == "%" else cells
    cells = _with_upper_halves(cells, rows[index - 1] if index else [])
    below = [
        at for at in range(index + 1, len(rows)) if not is_comment(rows[at][:99], min(len(cells), 99), True)
    ]
    last = [rows[at] for at in below[_BODY_SAMPLE:][-_TAIL_SAMPLE:]]
    below = below[:_BODY_SAMPLE]
    nearby = below[: _MOST_UNIT_ROWS + 1]
    sample = next((rows[at] for at in nearby if any(map(looks_like_date, rows[at][:_BODY_SAMPLE]))), None)
    header = describe(cells, sample or (rows[below[0]] if below else []), columns, names)
    unit_rows = 0
    while unit_rows < min(_MOST_UNIT_ROWS, len(below)) and _is_unit_row(rows[below[unit_rows]], header):
        unit_rows += 1
    units = header.units
    fits = True
    if unit_rows:
        written = [clean(cell) for cell in rows[below[0]]] + [""] * len(cells)
        units = [own or unit.strip("()[]-") for own, unit in zip(units, written, strict=False)]
        # Under a row of group names comes the real header, which only looks like units.
        repeats = len(set(filter(None, written))) < sum(map(bool, written))
        fits = (
            repeats
            or rows[0][:1] == ["TOA5"]
            or len(match(written, columns, names)) < max(1, len(header.found))
        )
        fits = fits or bool(re.fullmatch(r"(?i)utc|seconds", written[min(header.time_places, default=0)]))
    body = [rows[at] for at in below[unit_rows:]]
    fits = fits and bool(body) and _has_shape(body, header) and _has_shape(last or body, header)
    start = below[unit_rows - 1] + 1 if unit_rows else index + 1
    return replace(header, units=units, row=index, body=start, fits=fits)


def _with_upper_halves(cells: list[str], above: list[str]) -> list[str]:
    """WeatherLink splits headings over two rows, as `Hi` over `Temp`, so the lower one repeats some."""
    upper = _trimmed(above)
    repeats = len(set(filter(None, cells))) < sum(map(bool, cells))
    is_half = len(cells) >= len(upper) > 2 * upper.count("") and not any(map(is_number, upper))
    if not (repeats and is_half and not upper[0]):
        return cells
    return [f"{top} {bottom}".strip() for top, bottom in zip_longest(upper, cells, fillvalue="")]


def _is_unit_row(row: list[str], header: Header) -> bool:
    if all(re.fullmatch(r"\d+[sdn]", cell) for cell in row):
        return True  # The widths and types under the header of a USGS table.
    if any(row[place : place + 1] == ["UTC"] for place in header.time_places):
        return True  # As ERDDAP writes it, where salinity's unit is the number 1.
    if any(is_number(cell) or looks_like_date(cell) for cell in row):
        return False
    cells = {column: clean(row[place]) for column, place in header.found.items() if place < len(row)}
    if header.time_places:
        return not any(cell[:1].isdigit() for column, cell in cells.items() if column.kind == "time")
    unnamed = all(cell in ("", "-") for column, cell in cells.items() if column.kind == "text")
    measures = [cell for column, cell in cells.items() if column.kind != "text"]
    if any(re.search(r"\d", cell) and not _POSITION_UNIT.fullmatch(cell) for cell in measures):
        return False
    return unnamed or any(_POSITION_UNIT.fullmatch(cell) for cell in measures)


def _has_shape(body: list[list[str]], header: Header) -> bool:
    width = len(header.names)
    fitting = sum(len(row) > 1 and not any(cell.strip() for cell in row[width:]) for row in body)
    measured = [place for column, place in header.found.items() if column.kind != "text"]
    with_digits = sum(any(re.search(r"\d", row[at]) for at in measured if at < len(row)) for row in body)
    return 2 * fitting > len(body) and (2 * with_digits >= len(body) or not measured)


def _trimmed(row: list[str]) -> list[str]:
    cells = [clean(cell) for cell in row]
    while cells and not cells[-1]:
        cells.pop()
    return cells
