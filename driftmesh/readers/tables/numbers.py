"""Numbers as people write them.

Most spellings explain themselves: 1,5 and 1.5 and 1.234,5. Only 1,234 and 1.234 do not. They follow the
other numbers of their file, or --decimal.
"""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np

from driftmesh.readers.options import ReadOptions
from driftmesh.readers.tables.columns import clean
from nodeagent.arrays import Floats

MISSING_WORDS = frozenset(
    {"", "nan", "-nan", "na", "n/a", "n.a.", "#n/a", "#na", "#nv", "<na>", "null", "none", "nil", "missing"}
    | {"nodata", "no data", "-", "--", "---", "\u2013", "\u2014", ".", "?", "\\n", "inf", "+inf", "-inf"}
    | {"infinity", "-infinity"}
)
MISSING_CODES = (
    -999,
    -999.9,
    -999.99,
    -6999,
    -7999,
    -9999,
    -9999.9,
    -9999.99,
    -99999,
    -999999,
    -32768,
    -(2**31),
)
_NETCDF_FILL = 9e36

_PLAIN = re.compile(r"[0-9eE+\-.\n ]*")
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")
_SPELLINGS = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[+-]?\d+)?"
    )
    for mark, group in (".,", ",.")
}
NOT_A_NUMBER = "is not a number. Correct it"
_AMBIGUOUS = "could have a decimal mark or a thousands mark. Give --decimal point or --decimal comma."


class NumberReader:
    """Reads one file's numbers, remembering which decimal marks it has seen."""

    def __init__(self, options: ReadOptions, delimiter: str | None = None) -> None:
        self._given = {"point": ".", "comma": ",", None: None}[options.decimal]
        self._words = MISSING_WORDS | {word.strip().casefold() for word in options.missing}
        self._delimiter = delimiter
        self._seen: set[str] = set()
        self.assumption: str | None = None
        """How a number such as 1,234 was read, if that was against the custom of such files."""

    def read(self, cells: Sequence[str]) -> tuple[Floats, dict[int, str]]:
        """The cells' values, and for each that has none, the end of a sentence that says why."""
        quick = self._read_plain(cells)
        if quick is not None:
            return quick, {}
        texts = [_tidy(cell) for cell in cells]
        values = np.full(len(cells), np.nan)
        faults: dict[int, str] = {}
        undecided = []
        for index, text in enumerate(texts):
            if text in self._words:
                continue
            if _EITHER.fullmatch(text):
                undecided.append(index)
            elif marks := [mark for mark in ".," if _SPELLINGS[mark].fullmatch(text)]:
                values[index] = _value(text, marks[0])
                self._seen.update(marks if len(marks) == 1 else ())
            else:
                faults[index] = NOT_A_NUMBER
        for index in undecided:
            mark = self._decimal_mark(texts[index][-4])
            if mark is None:
                faults[index] = _AMBIGUOUS
                continue
            values[index] = _value(texts[index], mark)
            if mark not in texts[index] and self._given is None:
                self.assumption = (
                    f"the mark in numbers such as {texts[index]} was taken to separate thousands"
                )
            elif mark == "." and self._delimiter == ";" and not (self._given or self._seen):
                self.assumption = f"the point in numbers such as {texts[index]} was taken as the decimal mark"
        return values, faults

    def _decimal_mark(self, written: str) -> str | None:
        # The option may be meant for another file, so this file's own evidence comes first.
        if written == self._given or self._seen == {written}:
            return written
        if self._given:
            return "." if written == "." and self._delimiter == "," else self._given
        if self._seen:
            return next(iter(self._seen)) if len(self._seen) == 1 else None
        # Spreadsheets separate cells by semicolons just where the comma is the decimal mark.
        return written if written == "." or self._delimiter == ";" else None

    def _read_plain(self, cells: Sequence[str]) -> Floats | None:
        """The common case at C speed: nothing but digits and the decimal mark already in use."""
        blank = np.array([len(cell) < 5 and cell.lower() in MISSING_WORDS for cell in cells], dtype=bool)
        joined = "\n".join(np.asarray(cells, dtype=object)[~blank])
        commas = "," in self._seen
        if commas and ("." in joined or "." in self._seen):
            return None
        if (self._given == "," or self._delimiter == ";") and "." in joined and "." not in self._seen:
            return None
        joined = joined.replace(",", ".") if commas else joined
        if not _PLAIN.fullmatch(joined):
            return None
        values = np.full(len(cells), np.nan)
        try:
            values[~blank] = np.array(joined.split("\n") if joined else [], dtype=np.float64)
        except ValueError:
            return None
        if not commas and "." in joined:
            self._seen.add(".")
        return values


def blank_missing(values: Floats, options: ReadOptions) -> int:
    """Set loggers' codes for a missing value to NaN, in place. Returns how many there were."""
    given = [
        _value(text, "." if "." in text else ",") for text in map(_tidy, options.missing) if is_number(text)
    ]
    count = 0
    for part in np.array_split(values, max(1, values.size // 2**20)):
        coded = np.abs(part) >= _NETCDF_FILL
        low = part <= max(MISSING_CODES)
        # Compared in single precision too, since -999.9 stored that way is not -999.9.
        coded[low] |= np.isin(part[low], [*MISSING_CODES, *np.array(MISSING_CODES, np.float32)])
        for code in given:
            coded |= np.isclose(part, code, rtol=1e-7, atol=0)
        part[coded] = np.nan
        count += int(coded.sum())
    return count


def is_number(cell: str) -> bool:
    text = _tidy(cell)
    return any(spelling.fullmatch(text) for spelling in _SPELLINGS.values())


def _tidy(cell: str) -> str:
    text = clean(cell).casefold()
    if not text.isascii():
        # Superscripts and fractions would turn into other numbers.
        text = "".join(
            one if unicodedata.category(one) == "No" else unicodedata.normalize("NFKC", one) for one in text
        )
        text = text.replace("\u2212", "-").replace("\u2019", "'")
    return text


def _value(text: str, mark: str) -> float:
    return float(re.sub("[ ',]" if mark == "." else "[ '.]", "", text).replace(",", "."))
