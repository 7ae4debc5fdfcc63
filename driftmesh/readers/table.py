"""The one table reader: CSV in its many forms, TOA5, Excel, Parquet and DataFrames.

Name the columns you can use, then ask for each as what it is:

    VEHICLE = Column("vehicle", "text", "glider platform id")
    DEPTH = Column("depth", "number", "z pressure")
    table = read_table(source, [TIME, VEHICLE, *POSITION, DEPTH, VALUE], options)
    vehicles = table.text(VEHICLE)                  # str objects; 007 stays 007
    times = table.times(TIME, within=VEHICLE)       # datetime64[ns], UTC, exact to the nanosecond
    where = read_positions(table)                   # .xy in metres and .projection, from x,y or lat,lon
    depths = table.numbers(DEPTH)                   # an empty cell is an error
    values = table.measurements(VALUE)              # an empty cell, NA or -9999 is NaN
    table.notes                                     # sentences to print, complete once the columns are read

A column is required only when it is asked for; `has` tests for an optional one. Rows keep the file's
order. Every failure is an `InputError` that names file, line and column, and `place` words yours alike.
"""

import re
from collections.abc import Container, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from driftmesh.readers.flags import bad_flags, flagged_name, flagged_note, unclear_note
from driftmesh.readers.message_text import counted, listed, quoted
from driftmesh.readers.options import DEFAULTS, Choices, ReadOptions
from driftmesh.readers.tables.cells import Cells, Coded
from driftmesh.readers.tables.columns import (
    CALENDAR,
    DATE,
    LAT,
    LON,
    POSITION,
    STATION,
    TIME,
    UNIT,
    VALUE,
    Column,
    X,
    Y,
    key,
    split_unit,
)
from driftmesh.readers.tables.loading import load_cells
from driftmesh.readers.tables.numbers import MISSING_WORDS, NOT_A_NUMBER, blank_missing
from driftmesh.readers.tables.split_times import region_zones, whole_stamps
from driftmesh.readers.tables.time_columns import zone_in_heading
from driftmesh.readers.times.calendar import BadStampError
from driftmesh.readers.times.stamps import Stamps, read_stamps
from driftmesh.readers.times.zones import is_zone
from driftmesh.readers.units import is_known
from nodeagent.arrays import Array, Floats, Mask
from nodeagent.errors import InputError, suggest

__all__ = [
    "LAT",
    "LON",
    "POSITION",
    "STATION",
    "TIME",
    "UNIT",
    "VALUE",
    "Column",
    "Table",
    "X",
    "Y",
    "read_table",
]

_OR_MISSING = ", or name it with --missing if it stands for a missing value."
_EMPTY = "the cell is empty or has no value. Fill it in, or remove the row."


class Table:
    """A table that has been read, whose columns are checked and converted as they are asked for."""

    def __init__(self, cells: Cells, options: ReadOptions) -> None:
        self._cells = cells
        self._found = cells.header.found
        self.options = options
        self.name = cells.name
        self.headers = cells.header.names
        self.logger = cells.header.logger
        about = {place: flagged_name(self.headers[place]) for place in cells.header.also_text}
        self._flags = {place: name for place, name in about.items() if name is not None}
        """The columns of quality flags, each with the key of the column that it is about, if it names one."""

    def __len__(self) -> int:
        return self._cells.rows

    @property
    def notes(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(self._cells.notes))

    @property
    def choices(self) -> Choices:
        """Complete once the columns are read, as the notes are."""
        return dict(self._cells.choices)

    def record(self, notes: Sequence[str], choices: Choices | None = None) -> None:
        """Add what a reader of its columns has assumed or chosen."""
        self._cells.notes += notes
        self._cells.choices |= choices or {}

    @property
    def roles(self) -> dict[int, str]:
        """What each recognised header was taken for, by its index in `headers`."""
        return {place: column.name for column, place in self._found.items()}

    @property
    def understood(self) -> dict[str, str]:
        """The same, by header."""
        roles = dict.fromkeys(self._flags, "quality flag") | self.roles
        return {self.headers[place]: role for place, role in sorted(roles.items())}

    @property
    def header_place(self) -> str:
        is_text = self._cells.row_word == "line"
        return f"{self.name}, line {self._cells.header.row + 1}" if is_text else f"{self.name}, header"

    def subset(self, keep: Mask, options: ReadOptions) -> "Table":
        """Some of the rows, which keep their line numbers."""
        return Table(self._cells.subset(np.flatnonzero(keep)), options)

    def has(self, column: Column) -> bool:
        stands_in = column == TIME and (DATE in self._found or CALENDAR[0] in self._found)
        return column in self._found or stands_in

    def index(self, column: Column | int) -> int:
        """A column's index in `headers`."""
        if isinstance(column, int):
            return column
        if column not in self._found:
            raise InputError(
                f"{self.name}: there is no column '{column.name}' among "
                f"{listed(filter(None, self.headers))}. "
                "Add one, or rename the column that holds it."
            )
        place = self._found[column]
        if self.headers[place] and self.headers.count(self.headers[place]) > 1:
            raise InputError(
                f"{self.name}: two columns are headed {quoted(self.headers[place])}. Rename one."
            )
        return place

    def unit(self, column: Column | int) -> str | None:
        """From the header or the row below it."""
        return self._cells.header.units[self.index(column)] or None

    def place(self, row: int, column: Column | int | None = None) -> str:
        """`file, line 7, column 'depth'`, to start a message."""
        line = f"{self.name}, {self._cells.row_word} {self._cells.line(row)}"
        if column is None:
            return line
        index = self.index(column)
        return f"{line}, column {quoted(self.headers[index]) if self.headers[index] else index + 1}"

    def coded(self, column: Column) -> Coded:
        """A text column as distinct labels and each row's index among them, which suits long tables."""
        coded = self._cells.coded[self.index(column)]
        if "" in coded.labels:
            raise InputError(f"{self.place(coded.first_row(coded.labels.index('')), column)}: {_EMPTY}")
        return coded

    def labelled(self, column: Column) -> Coded:
        """As `coded`, but cells may be empty."""
        return self._cells.coded[self.index(column)]

    def hemispheres(self, angle: Column) -> Coded | None:
        """The column of N and S, or of E and W, that follows an angle, if there is one."""
        place = self.index(angle) + 1
        return self._cells.coded[place] if place in self._cells.header.hemispheres else None

    def row_units(self) -> Coded | None:
        """The column of units, if there is one. `unit` may also head the loggers' numbers."""
        if not self.has(UNIT):
            return None
        units = self.labelled(UNIT)
        is_one_word = len(units.labels) == 1 and not any(map(str.isdigit, units.labels[0][-1:]))
        return units if is_one_word or any(map(is_known, units.labels[:100])) else None

    def spare_texts(self) -> dict[int, Coded]:
        """The columns, by their index, that could name the stations as well as the id column does."""
        places = [*self._cells.header.also_text, *([self.index(UNIT)] if self.has(UNIT) else [])]
        return {place: self._cells.coded[place] for place in places if place not in self._flags}

    def could_be_values(self, place: int) -> bool:
        """Whether one of the `spare_texts` holds numbers, under a heading that does not call them ids."""
        return place in self._cells.header.maybe_ids and not self.holds_words(place)

    def use_as_ids(self, place: int) -> None:
        """One of the `spare_texts` instead of the id column."""
        self._found = {column: at for column, at in self._found.items() if at != place} | {STATION: place}

    def text(self, column: Column) -> Array:
        coded = self.coded(column)
        texts: Array = np.array(coded.labels, dtype=object)[coded.codes]
        return texts

    def numbers(self, column: Column) -> Floats:
        """A number in every row."""
        values = self.optional_numbers(column)
        if not np.isfinite(values).all():
            raise InputError(f"{self.place(int(np.argmin(np.isfinite(values))), column)}: {_EMPTY}")
        return values

    def optional_numbers(self, column: Column) -> Floats:
        """NaN where a cell is empty. Unlike in `measurements`, -9999 stays a number."""
        return self._numeric([self.index(column)])[:, 0]

    def measurements(self, column: Column | int) -> Floats:
        """Numbers, with NaN wherever a cell is empty or holds a word or code for a missing value."""
        return self.matrix([self.index(column)])[:, 0]

    def matrix(self, places: Sequence[int]) -> Floats:
        """The measurements of several columns, as (row, column)."""
        values = self._numeric(places, may_be_missing=True)
        if count := blank_missing(values, self.options):
            self._cells.notes.append(f"{self.name}: {counted(count, 'code')} such as -9999 taken as missing.")
        flagged = 0
        for slot, place in enumerate(places if self._flags else ()):
            bad = self.flagged(place, is_measured=True) & ~np.isnan(values[:, slot])
            values[bad, slot] = np.nan
            flagged += int(bad.sum())
        self._cells.notes += flagged_note(self.name, flagged)
        return values

    def flagged(self, place: int, is_measured: bool = False, also_called: str = "") -> Mask:
        """The rows in which a quality flag calls this column bad. A bare `flag` is about the measurement."""
        header = self.headers[place]
        names = {key(header), key(split_unit(header)[0]), also_called}
        bare = [at for at, about in self._flags.items() if not about] if is_measured else []
        # Where several columns share a heading such as `flag`, each is about the column before it.
        bare = [
            at
            for at in bare
            if at == place + 1 or [self.headers[one] for one in bare].count(self.headers[at]) == 1
        ]
        flagged = np.zeros(len(self), bool)
        for at in (*bare, *(at for at, about in self._flags.items() if about and about in names)):
            if at != place:
                labels, name = self._cells.coded[at].labels, self.headers[at]
                bad = bad_flags(name, labels, {}, self.options)
                flagged |= np.isin(labels, bad)[self._cells.coded[at].codes]
                self._cells.notes += unclear_note(
                    self.name, name, [one for one in labels if one not in bad], self.options
                )
                self._cells.choices["bad_flag"] = f"{listed(bad) or 'none'} in {quoted(name)}"
        return flagged

    def others(self) -> list[int]:
        """The columns that were not asked for, leaving out flags, other ids and those of words."""
        spare = [place for place in self._cells.slots if place not in self._found.values()]
        texts = self._cells.coded.keys() - self._cells.header.maybe_ids
        spare = [place for place in spare if place not in texts]
        return [place for place in spare if not self.holds_words(place)]

    def quantities(self) -> list[int]:
        """The `others` that could be the values, so not a logger's record number or battery voltage."""
        return [place for place in self.others() if not is_housekeeping(self.headers[place])]

    def holds_words(self, place: int) -> bool:
        _, reason = self._cells.faults.get(place, (0, ""))
        return reason.endswith(NOT_A_NUMBER) and self.is_blank(place)

    def is_blank(self, place: int) -> bool:
        return bool(np.isnan(self._cells.numbers[:, self._cells.slots[place]]).all())

    def value_column(self) -> int:
        """The column that --variable names, or else `value` or a synonym, or else the only one left."""
        place = self._value_column()
        self._cells.choices["variable"] = chosen = quoted(self.headers[place])
        is_plain = self.options.variable or key(split_unit(self.headers[place])[0]) == VALUE.name
        if not is_plain and any(at != place for at in self.quantities()):
            self._cells.notes.append(f"The values are those of {chosen}. For others, give --variable.")
        return place

    def _value_column(self) -> int:
        wanted = self.options.variable
        if wanted is not None:
            for spell in (str, key, lambda header: key(split_unit(header)[0])):
                for place in self._cells.slots:
                    if spell(self.headers[place]) in (wanted, key(wanted)):
                        return place
            choices = [self.headers[place] for place in self._cells.slots if self.headers[place]]
            raise InputError(f"{self.name}: there is no column {quoted(wanted)}. {suggest(wanted, choices)}")
        if self.has(VALUE):
            return self.index(VALUE)
        spare = self.quantities()
        spare = [place for place in spare if not self.is_blank(place)] or spare
        if len(spare) > 1:
            names = listed(self.headers[place] for place in spare)
            raise InputError(f"{self.name}: the values could be in {names}. Choose one with --variable.")
        return spare[0] if spare else self.index(VALUE)

    def written_stamps(self) -> Coded:
        """Each row's time as text, in one piece."""
        return whole_stamps(self._cells)[0]

    def stamps(self, column: Column = TIME, within: Column | None = None) -> Stamps:
        """Times, with the form they were written in. `within` names whose rows run in order of time."""
        options = self.options
        if column == TIME and self.has(TIME):
            if TIME in self._found:
                self.index(TIME)  # Refuses two columns of this name.
            coded, place = whole_stamps(self._cells)
            if regions := region_zones(self._cells):
                if len(regions) > 1:
                    raise InputError(
                        f"{self.name}: its rows are in the zones {listed(regions)}. "
                        "Save a file for each, or write UTC offsets."
                    )
                options = replace(options, timezone=regions[0])
        else:
            coded, place = self._cells.coded[self.index(column)], self.index(column)
        if "" in coded.labels:
            raise InputError(f"{self.place(coded.first_row(coded.labels.index('')), place)}: {_EMPTY}")
        return self._read_stamps(coded, place, self.coded(within).codes if within else None, options)

    def known_times(self, column: Column) -> Array:
        """As `times`, but NaT where a cell is empty or holds a word for a missing value."""
        coded = self._cells.coded[self.index(column)]
        known = np.array([label.casefold() not in MISSING_WORDS for label in coded.labels])[coded.codes]
        times = np.full(len(self), np.datetime64("NaT", "ns"))
        if known.any():
            times[known] = (self if known.all() else self.subset(known, self.options)).times(column)
        return times

    def _read_stamps(self, coded: Coded, place: int, groups: Array | None, options: ReadOptions) -> Stamps:
        unit = self.unit(place) or zone_in_heading(self.headers[place])
        if (stated := self._cells.header.zone) and not (options.timezone or is_zone(unit)):
            options = replace(options, timezone=stated)
        try:
            stamps = read_stamps(coded.labels, coded.codes, unit, groups, options)
        except BadStampError as error:
            where = self.place(coded.first_row(error.index), place)
            raise InputError(f"{where}: {quoted(coded.labels[error.index])} {error.reason}") from None
        self._cells.notes += stamps.notes
        self._cells.choices |= stamps.choices
        return stamps

    def times(self, column: Column = TIME, within: Column | None = None) -> Array:
        """datetime64[ns] in UTC. Plain seconds count from 1970-01-01, as Unix times do."""
        return self.stamps(column, within).times

    def _numeric(self, places: Sequence[int], may_be_missing: bool = False) -> Floats:
        faults = [(self._cells.faults[place], place) for place in places if place in self._cells.faults]
        if faults:
            (row, reason), place = min(faults)
            if reason.endswith(NOT_A_NUMBER):
                reason += _OR_MISSING if may_be_missing else "."
            raise InputError(f"{self.place(row, place)}: {reason}")
        slots = [self._cells.slots[place] for place in places]
        if slots == list(range(slots[0], slots[0] + len(slots))):
            return self._cells.numbers[:, slots[0] : slots[-1] + 1]  # A view: the table may be gigabytes.
        return self._cells.numbers[:, slots]


def read_table(
    source: Any, columns: Sequence[Column], options: ReadOptions = DEFAULTS, names: Container[str] = ()
) -> Table:
    """Read a path, DataFrame or xarray table. Headers among `names` are never taken for one of `columns`."""
    return Table(load_cells(source, columns, names, options), options)


def is_housekeeping(header: str) -> bool:
    """A row counter or a logger's own health, and so neither a station nor its reading."""
    return bool(
        re.fullmatch(r"|unnamed\d+|index|entryid|row|no|nr|rec(ord|nbr)?|batt.*|ptemp.*", key(header))
    )
