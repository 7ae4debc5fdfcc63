"""Numbers as people write them.

Most spellings explain themselves: 1,5 and 1.5 and 1.234,5. Only 1,234 and 1.234 do not. They follow the
other numbers of their file, or --decimal.
"""

import re
import unicodedata

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from driftmesh.readers.labels import Texts, as_bytes, matching
from driftmesh.readers.options import ReadOptions
from driftmesh.readers.tables.columns import clean
from nodeagent.arrays import Array, Floats

MISSING_WORDS = frozenset(
    {"", "nan", "-nan", "na", "n/a", "n.a.", "#n/a", "#na", "#nv", "<na>", "null", "none", "nil", "missing"}
    | {
        "nodata",
        "unavailable",
        "unknown",
        "no data",
        "-",
        "--",
        "---",
        "----",
        "-----",
        "------",
        "\u2013",
        "\u2014",
        ".",
        "?",
        "\\n",
        "inf",
        "+inf",
        "-inf",
    }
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
    *(-99900, -9.99e8, -1e20, -1e30, -9e33, -1e34),
)
_NEGATIVE_CODES = (-1, -2, -3, -9, -99)
_HUGE_CODES = (1e20, 1e30, 1e35)
_NETCDF_FILL = 9e36

_PLAIN_BYTES = np.isin(np.arange(256), list(b"0123456789eE+-."))
_WITH_MARK = r"[+-]?\d+[{mark}]\d*(?:[eE][+-]?\d+)?"
_EITHER = r"[+-]?[1-9]\d{{0,2}}[{mark}]\d{{3}}"
_SPELLINGS = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[+-]?\d+)?"
    )
    for mark, group in (".,", ",.")
}
NOT_A_NUMBER = "is not a number. Correct it"
_AMBIGUOUS = "could have a decimal mark or a thousands mark. Give --decimal point or --decimal comma."
FAULTS = ("", NOT_A_NUMBER, _AMBIGUOUS)
"""Why a cell has no value, as the end of a sentence that starts with the cell."""


class NumberReader:
    """Reads one file's numbers, remembering which decimal marks it has seen."""

    def __init__(self, options: ReadOptions, delimiter: str | None = None) -> None:
        self._given = {"point": ".", "comma": ",", None: None}[options.decimal]
        # A code that is a number is found, and counted, by `blank_missing`.
        self._words = MISSING_WORDS | {
            word.strip().casefold() for word in options.missing if not is_number(word)
        }
        self._delimiter = delimiter
        self._seen: set[str] = set()
        self.assumption: str | None = None
        """How a number such as 1,234 was read, if that was against the custom of such files."""

    @property
    def decimal_mark(self) -> str | None:
        return {".": "point", ",": "comma"}.get("".join(self._seen))

    def read(self, cells: Texts) -> tuple[Floats, Array]:
        """The cells' values, and for each its index in `FAULTS`."""
        values, faults = np.full(len(cells), np.nan), np.zeros(len(cells), np.int8)
        cells = pc.ascii_trim_whitespace(cells)
        is_word = pc.is_in(pc.ascii_lower(cells), pa.array(self._words)).to_numpy(zero_copy_only=False)
        rows = np.flatnonzero(~is_word)
        cells = cells.take(rows)
        if (quick := self._read_plain(cells)) is not None:
            values[rows] = quick
            return values, faults
        # Arrow takes the usual spellings, and leaves the rest to be looked at one by one.
        left = ~matching(cells, r"[+-]?\d+")
        values[rows[~left]] = _with_mark(cells.filter(~left), ".")
        undecided = {mark: matching(cells, _EITHER.format(mark=mark)) for mark in ".,"}
        for mark, either in undecided.items():
            sure = matching(cells, _WITH_MARK.format(mark=mark)) & ~either
            values[rows[sure]] = _with_mark(cells.filter(sure), mark)
            self._seen.update(mark * bool(sure.any()))
            left &= ~sure & ~either
        texts = cells.to_numpy(zero_copy_only=False) if left.any() else None
        for index in np.flatnonzero(left):
            assert texts is not None
            texts[index] = text = _tidy(texts[index])
            if text in self._words:
                continue
            if re.fullmatch(_EITHER.format(mark=".,"), text):
                undecided[text[-4]][index] = True
            elif marks := [mark for mark in ".," if _SPELLINGS[mark].fullmatch(text)]:
                values[rows[index]] = _value(text, marks[0])
                self._seen.update(marks if len(marks) == 1 else ())
            else:
                faults[rows[index]] = FAULTS.index(NOT_A_NUMBER)
        for written, either in undecided.items():
            if either.any():
                chosen = cells.filter(either) if texts is None else pa.array(texts[either], pa.string())
                values[rows[either]], faults[rows[either]] = self._read_undecided(chosen, written)
        return values, faults

    def _read_undecided(self, cells: Texts, written: str) -> tuple[Floats | float, int]:
        """Numbers such as 1,234, all written with the same mark."""
        mark, example = self._decimal_mark(written), cells[0].as_py()
        if mark is None:
            return np.nan, FAULTS.index(_AMBIGUOUS)
        if mark != written and self._given is None:
            self.assumption = f"the mark in numbers such as {example} was taken to separate thousands"
        elif mark == "." and self._delimiter == ";" and not (self._given or self._seen):
            self.assumption = f"the point in numbers such as {example} was taken as the decimal mark"
        return _with_mark(cells if mark == written else pc.replace_substring(cells, written, ""), mark), 0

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

    def _read_plain(self, cells: Texts) -> Floats | None:
        """The commonest case: nothing but digits, and points where those are the decimal mark."""
        content = as_bytes(cells)[0]
        has_points = bool((content == ord(".")).any())
        doubts_points = "," in self._seen or (
            (self._given == "," or self._delimiter == ";") and not self._seen
        )
        if (has_points and doubts_points) or not _PLAIN_BYTES[content].all():
            return None
        try:
            values = _with_mark(cells, ".")
        except pa.ArrowInvalid:
            return None
        self._seen.update("." * has_points)
        return values


def _with_mark(cells: Texts, mark: str) -> Floats:
    values: Floats = (
        (cells if mark == "." else pc.replace_substring(cells, mark, ".")).cast(pa.float64()).to_numpy()
    )
    return values


def blank_missing(values: Floats, options: ReadOptions) -> int:
    """Set loggers' codes for a missing value to NaN, in place. Returns how many there were."""
    given = [
        _value(text, "." if "." in text else ",") for text in map(_tidy, options.missing) if is_number(text)
    ]
    count = 0
    for part in np.array_split(values, max(1, values.size // 2**20)):
        least, most = (pick.reduce(part, axis=None, initial=0) for pick in (np.fmin, np.fmax))
        if not given and max(MISSING_CODES) < least and most < min(_HUGE_CODES) / 2:
            continue
        coded = np.abs(part) >= _NETCDF_FILL
        far = (part <= max(MISSING_CODES)) | (part > min(_HUGE_CODES) / 2)
        # Compared in single precision too, since -999.9 stored that way is not -999.9.
        codes = (*MISSING_CODES, *_HUGE_CODES)
        coded[far] |= np.isin(part[far], [*codes, *np.array(codes, np.float32)])
        for code in given:
            coded |= np.isclose(part, code, rtol=1e-7, atol=0)
        part[coded] = np.nan
        count += int(coded.sum())
    return count


def negative_codes(values: Floats, blank: bool) -> list[float]:
    """Codes such as -3 for 'no radar here', if they are the only values below zero. `blank` blanks them."""
    below = values < 0
    found = values[below]
    if not len(found) or not np.isin(found, _NEGATIVE_CODES).all():
        return []
    if blank:
        values[below] = np.nan
    codes: list[float] = np.unique(found).tolist()
    return codes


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
