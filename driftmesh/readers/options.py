"""What a user can say about a file that the file does not say itself."""

import codecs
import math
from dataclasses import dataclass

from nodeagent.errors import InputError

DATE_ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}


@dataclass(frozen=True)
class ReadOptions:
    """Each field settles one ambiguity, and is the command-line option of the same name."""

    timezone: str | None = None
    """The zone of stamps that name none: `Europe/Berlin` or `+01:00`."""
    variable: str | None = None
    """The variable, column or band that holds the values, where several could."""
    date_order: str | None = None
    """How to read 01/02/03: `dmy`, `mdy` or `ymd`."""
    decimal: str | None = None
    """The decimal mark in numbers such as 1,234: `point` or `comma`."""
    encoding: str | None = None
    """The code page of text that is not Unicode, such as `cp1251`."""
    sheet: str | None = None
    """The sheet of a workbook, where several fit."""
    missing: tuple[str, ...] = ()
    """Further words or numbers that stand for a missing value."""
    crs: str | None = None
    """What x and y are: `metres`, `km`, `degrees`, or a projection such as `EPSG:25832`."""
    step: float | None = None
    """The seconds between readings after they are put on a common step."""
    cumulative: bool = False
    """The readings are running totals, to be differenced."""

    def __post_init__(self) -> None:
        if self.date_order not in (None, *DATE_ORDERS):
            raise InputError(f"--date-order {self.date_order} is unknown. Choose from: dmy, mdy, ymd.")
        if self.decimal not in (None, "point", "comma"):
            raise InputError(f"--decimal {self.decimal} is unknown. Choose from: point, comma.")
        if self.step is not None and not (math.isfinite(self.step) and 1e-6 <= self.step <= 1e9):
            raise InputError(f"--step {self.step:g} is out of range. Give seconds, from 1e-6 to 1e9.")
        if self.encoding is not None:
            try:
                "".encode(codecs.lookup(self.encoding).name)
            except LookupError:
                raise InputError(
                    f"--encoding {self.encoding} is unknown. Name a code page such as cp1250, cp1251 or gbk."
                ) from None


DEFAULTS = ReadOptions()
