"""The columns a command asks for, and the headers that people give them."""

import re
import unicodedata
from collections.abc import Container, Sequence
from dataclasses import dataclass
from typing import Literal

import pyarrow as pa
import pyarrow.compute as pc

from driftmesh.readers.labels import Texts, as_bytes
from driftmesh.readers.units import is_known

HEAD_COLUMNS = 300
"""How far along a header the slower searches go. A wider table has a column for each station."""


@dataclass(frozen=True)
class Column:
    """A column to look for. Case, spaces, punctuation and a unit in the header do not matter."""

    name: str
    kind: Literal["text", "number", "time", "angle"]
    synonyms: str = ""
    """Other headers, separated by spaces, the likeliest first."""


TIME = Column(
    "time",
    "time",
    "timestamp timestamps datetime date_and_time time_stamp unix_time unix_timestamp epoch unix valid_time "
    "obs_time observation_time measurement_time measured_at created_at local_time utc_time utc zeit "
    "zeitstempel zeitpunkt datum_zeit datum_uhrzeit uhrzeit mess_datum date_heure heure fecha_hora hora "
    "tijd tid elapsed m_present_time sci_m_present_time ctd_time datenum seconds "
    "hhmm hhmmss ts t",
)
STATION = Column(
    "id",
    "text",
    "station_id stations_id station sensor_id sensor site_id site node_id node gauge_id gauge device_id "
    "device logger_id logger station_code station_no station_number stn stid code station_name sensor_name "
    "site_name name vehicle_id vehicle car",
)
VALUE = Column(
    "value",
    "number",
    "values reading measurement val wert rain_rate rainfall_rate rainfall_amount rainfall rain precipitation "
    "precip prcp rain_tot ghi irradiance",
)
X = Column(
    "x", "number", "easting east eastings utm_x utm_e utm_easting x_coord x_coordinate pos_x rechtswert e"
)
Y = Column(
    "y", "number", "northing north northings utm_y utm_n utm_northing y_coord y_coordinate pos_y hochwert n"
)
LAT = Column("lat", "angle", "latitude gps_lat m_lat m_gps_lat breite breitengrad geo_breite latitud")
LON = Column(
    "lon", "angle", "longitude lng long gps_lon m_lon m_gps_lon länge laenge längengrad geo_laenge longitud"
)
POSITION = (X, Y, LAT, LON)
UNIT = Column("unit", "text", "units uom unit_of_measure einheit unité unidad")
CRS = Column("crs", "text", "epsg srid epsg_code")

DATE = Column("date", "time", "datum fecha data dato yyyymmdd")
CALENDAR = (
    Column("year", "time", "yyyy yy yr jahr"),
    Column("month", "time", "mo monat"),
    Column("day", "time", "dd dy tag"),
    Column("hour", "time", "hh hr stunde"),
    Column("minute", "time", "min mi"),
    Column("second", "time", "sec ss"),
)
DAY_OF_YEAR = Column("day of year", "time", "doy jday julian_day yday")
HALF_OF_DAY = Column("am/pm", "text", "meridiem")
ZONE = Column("time zone", "text", "tz tz_cd utc_offset zeitzone")

_BRACKETED = re.compile(r"(.+?)\s*[(\[]([^()\[\]]*)[)\]]")
_SUFFIXED = re.compile(
    r"(?i)(.+?)[\s_,/.]+(?:in[\s_])?((?:utc|gmt)\s?(?:[+-][\d:]+)?|ces?t|local|iso|s|sec|ms|us|ns|min|h|k?m|ft"
    r"|met(?:er|re)s|deg(?:rees)?|dd|wgs84|(?:mm|inch(?:es)?)(?:[/_]?hr?)?|(?<=rain[\s_])in|(?<=precip[\s_])in"
    r"|(?:deg(?:rees?)?[\s_]?|°)[nsew]|(?:(?<=lat[\s_])|(?<=lon[\s_])|(?<=itude[\s_]))[nsew])"
)
_AFTER_COMMA = re.compile(r"(.+), (.+)")
_SERIAL_NUMBERS = re.compile(r" ?\((?:LGR|SEN) S/N:[^()]*\)$")
"""HOBOware ends each heading with these, where others put the unit."""
_LAT_WORD = re.compile(r"(?i)latitude|(?<![a-z])lat(?![a-z])")
_LON_WORD = re.compile(r"(?i)longitude|(?<![a-z])long?(?![a-z])")
_INVISIBLE = re.compile("\x1b\\[[0-9;]*m|[\x00\x1a\u200b\ufeff]")


def clean(cell: str) -> str:
    """A cell as its author meant it: trimmed, accents composed, and a spreadsheet's text guard undone."""
    text = cell.strip()
    if not (text.isascii() and text.isprintable()):
        text = " ".join(unicodedata.normalize("NFC", _INVISIBLE.sub("", text)).split())
    if text.startswith(("'=", "'+", "'-", "'@")):
        return text[1:].strip()
    return text[2:-1] if len(text) > 3 and text.startswith('="') and text.endswith('"') else text


def clean_texts(texts: Texts) -> Texts:
    """The same for many, of which usually none needs it."""
    content, _ = as_bytes(texts)
    if not len(content):
        return texts
    least = content.min()
    is_printable = least >= ord(" ") and content.max() <= ord("~")
    if is_printable and (least > ord("'") or not ((content == ord("'")) | (content == ord('"'))).any()):
        return pc.ascii_trim_whitespace(texts) if least == ord(" ") else texts
    return pa.array([clean(cell) for cell in texts.to_pylist()], pa.string())


def split_unit(header: str) -> tuple[str, str]:
    """`rain (mm/h)`, `Radiation, W/m²` and `x_km` as a name and a unit."""
    if len(header) >= 200:
        return header, ""
    header = _SERIAL_NUMBERS.sub("", header)
    found = _BRACKETED.fullmatch(header) or _SUFFIXED.fullmatch(header)
    if not found and (last := _AFTER_COMMA.fullmatch(header)) and is_known(last[2]):
        found = last
    return (found[1], found[2].strip()) if found else (header, "")


def key(name: str) -> str:
    return re.sub(r"[\W_]+", "", name.casefold())


def _angles_in_longer_names(headers: Sequence[str], names: Container[str]) -> dict[Column, int]:
    """Such as `dec_lat_va` and `decimalLongitude`, if the table has just one of each."""
    found = {}
    for column, word in ((LAT, _LAT_WORD), (LON, _LON_WORD)):
        places = [
            at
            for at, header in enumerate(headers[:HEAD_COLUMNS])
            if word.search(header) and header not in names
        ]
        if len(places) != 1:
            return {}
        found[column] = places[0]
    return found if found[LAT] != found[LON] else {}


def match(headers: Sequence[str], columns: Sequence[Column], names: Container[str] = ()) -> dict[Column, int]:
    """Where each column is. A header among `names` is a station's, even if it is `x` or `T`."""
    places: dict[str, int] = {}
    for spell in (lambda header: header, lambda header: split_unit(header)[0]):
        for index, header in enumerate(headers):
            if header not in names or header == TIME.name:
                places.setdefault(key(spell(header)), index)
    found: dict[Column, int] = {}
    wanted = [*columns, DATE, *CALENDAR, DAY_OF_YEAR, HALF_OF_DAY, ZONE] if TIME in columns else columns
    wanted = [*wanted, CRS] if X in columns else wanted
    # Proper names go first, so that one column's synonym never takes another's own header.
    for use_synonyms in (False, True):
        for column in wanted:
            for spelling in column.synonyms.split() if use_synonyms else [column.name]:
                place = places.get(key(spelling))
                if place is not None and column not in found and place not in found.values():
                    found[column] = place
    if LAT in columns and not (found.keys() >= {LAT, LON} or found.keys() >= {X, Y}):
        found |= _angles_in_longer_names(headers, names)
    if TIME in found and found[TIME] == places.get("utctime") and "utcdate" in places:
        found[DATE] = places["utcdate"]  # A local date beside it would be a day off for part of each day.
    if DATE in found and TIME in found and key(headers[found[TIME]]) in ("t", "ts"):
        del found[TIME]  # Beside a date, these are temperatures.
    if CALENDAR[0] in found and CALENDAR[2] in found:
        # Elsewhere `MM` may be a minute or a millimetre. Between a year and a day it is the month.
        first, last = sorted((found[CALENDAR[0]], found[CALENDAR[2]]))
        if last == first + 2 and key(headers[first + 1]) == "mm":
            found.setdefault(CALENDAR[1], first + 1)
    has_day = DAY_OF_YEAR in found or all(part in found for part in CALENDAR[1:3])
    if DATE not in found and not (CALENDAR[0] in found and has_day):
        found = {column: place for column, place in found.items() if column not in (*CALENDAR, DAY_OF_YEAR)}
    return found
