"""Which column names the stations, and the layouts of weather services and consoles."""

import numpy as np
import pandas as pd
import pytest

from driftmesh.readers.stations import read_stations
from nodeagent.errors import InputError
from tests.driftmesh.readers.samples import IDS, LAT, LON, TIMES, assert_clean, frame, long_frame, said

LISTING = pd.DataFrame({"id": [31, 32, 33], "Height": [5, 5, 9], "Label": IDS, "lat": LAT, "lon": LON})


def test_the_lists_id_is_the_column_that_the_readings_use(read, save):
    files = [save(frame()[one].rename("value").to_csv(), f"2024_{one}.csv") for one in IDS]
    for source in (frame(), long_frame(), files):
        readings = read(source, LISTING.to_csv(index=False))
        assert_clean(readings)
        assert said(readings, "'Label'")
    with pytest.raises(InputError, match="has no position"):
        read(frame().rename(columns={"T": "U"}), LISTING)


def test_the_readings_id_is_the_column_that_the_list_uses(read):
    rows = long_frame().rename(columns={"id": "station_name"})
    assert_clean(read(rows.assign(station_id=900 + rows.index // 5).to_csv(index=False)))


def test_a_stations_files_are_joined_but_neighbours_are_not(read, save):
    files = [
        save(
            frame()[[one]].set_axis(["value"], axis=1).assign(x=900 * at, y=0)[part].to_csv(),
            f"roof_{at}_{day}.csv",
        )
        for at, one in enumerate(IDS)
        for part, day in ((slice(2), "2024-03-13"), (slice(2, None), "2024-03-14"))
    ]
    readings = read(files, None)
    assert readings.stations.ids == ("roof_0", "roof_1", "roof_2")
    np.testing.assert_array_equal(readings.values, frame())


def test_a_padded_list_with_spaces_in_its_names(read):
    listing = (
        "Stations_id von_datum Stationshoehe geoBreite geoLaenge Stationsname Bundesland\r\n"
        "----------- --------- ------------- --------- --------- ------------------------ ----------\r\n"
        "00044 20070208             44     52.9336    8.2370 Groß Erlen (Süd)         Niedersachsen  \r\n"
        "00073 20070213            374     48.6183   13.0620 Bad Au                   Bayern         \r\n"
    )
    rows = "".join(
        f"  {one};2024031312{minute}0;  3; 0.{minute};eor\n" for one in (44, 73) for minute in range(3)
    )
    readings = read(
        "STATIONS_ID;MESS_DATUM; QN;RWS_10;eor\n" + rows, listing.encode("cp1252"), variable="RWS_10"
    )
    assert (readings.stations.ids, readings.values[:, 1].tolist()) == (("00044", "00073"), [0, 0.1, 0.2])
    lon, lat = readings.stations.projection.inverse(readings.stations.positions)
    np.testing.assert_allclose([lon, lat], [[8.237, 13.062], [52.9336, 48.6183]])


def test_a_console_with_split_headings_and_one_letter_for_the_afternoon(read, save):
    head = "\t\tTemp\tHi\tLow\t\tRain\nDate\tTime\tOut\tTemp\tTemp\tRain\tRate\n"
    clocks = [
        "3/13/24\t11:50 p",
        "3/13/24\t11:55 p",
        "3/14/24\t12:00 a",
        "3/14/24\t12:05 a",
        "3/14/24\t12:10 a",
    ]
    files = [
        save(
            head
            + "".join(f"{at}\t9\t9\t9\t{value}\t0\n" for at, value in zip(clocks, frame()[one], strict=True)),
            f"{one}.txt",
        )
        for one in IDS
    ]
    assert_clean(read(files, variable="Rain", timezone="America/Chicago"), TIMES + pd.Timedelta("5h"))


def test_a_calendar_number_is_never_taken_for_a_count(read):
    def table(times, header="time"):
        return f"{header},T\n" + "".join(f"{time},1\n" for time in times)

    days = [20240313.75, 20240314.0, 20240314.25]
    assert read(table(days), time_format="day as %Y%m%d.%f").step_seconds == 6 * 3600
    for times in (days, [1150, 1155, 1200, 1205, 1210, 1215, 1220]):
        with pytest.raises(InputError, match=r"could be a count.*--time-format"):
            read(table(times))
    assert read(table([1150, 1155, 1200, 1205]), time_format="%H%M").step_seconds == 300


@pytest.mark.parametrize("heading", ["entity_id", "measure", "Estación"])
def test_the_id_column_is_known_by_its_cells_under_any_heading(read, heading):
    rows = long_frame().rename(columns={"id": heading})
    assert_clean(read(rows.to_csv(index=False)))
    assert_clean(read(rows))


def test_numbers_are_ids_if_they_part_the_rows_of_a_stamp(read):
    rows = long_frame().replace({"id": dict(zip(IDS, ["31", "32", "33"], strict=True))})
    readings = read(rows.rename(columns={"id": "NUM_POSTE"}).to_csv(index=False), LISTING)
    np.testing.assert_array_equal(readings.values, frame())


def test_one_long_station_number_is_an_id(read):
    rows = pd.DataFrame({"time": TIMES, "NUM_POSTE": 7102, "RR": frame()["T"].to_numpy()})
    assert read(rows.to_csv(index=False), LISTING.assign(id=[7101, 7102, 7103])).stations.ids == ("7102",)


def test_readings_that_equal_stations_numbers_stay_readings(read, save):
    listing, counts = LISTING.assign(id=[0, 1, 2]), {0: [0] * 5, 1: [1] * 5, 2: [0, 2, 1, 0, 0]}
    tables = {one: pd.DataFrame({"time": TIMES, "count": counts[one]}) for one in counts}
    files = [save(table.to_csv(index=False), f"{one}.csv") for one, table in tables.items()]
    np.testing.assert_array_equal(read(files, listing).values, pd.DataFrame(counts))
    with pytest.raises(InputError, match="has no position"):
        read(tables[2].assign(temperature=15.5).to_csv(index=False), listing)


@pytest.mark.parametrize(
    "above",
    [
        'Name;Long;Lat;Module;Type\n"Home";8.5;50.1;"Rain";Rain\n',
        "Name;Number\nHome;7\n\nFrom;To;Height;Latitude;Longitude\n1995-08-01;2024-09-01;3.0;50.1;8.5\n\n",
    ],
)
def test_a_block_of_metadata_is_not_taken_for_the_table(read, save, above):
    tables = {one: frame()[one].rename("sum").to_csv(sep=";") for one in IDS}
    assert_clean(read([save(above + table, f"{one}.csv") for one, table in tables.items()]))


@pytest.mark.parametrize("unit", ["mm", "W/m²"])
def test_a_loggers_serial_number_is_no_unit(read, save, unit):
    headings = {one: f"Level, {unit} (LGR S/N: 2012{at}, SEN S/N: 77{at})" for at, one in enumerate(IDS)}
    readings = read([save(frame()[one].rename(headings[one]).to_csv(), f"{one}.csv") for one in IDS])
    assert_clean(readings)
    assert readings.units == unit


def test_stations_named_after_the_compass_are_no_hemispheres(save):
    stations = read_stations(save("lat,lon,id\n50,8.1,E\n50,8.0,W\n"))
    assert stations.ids == ("E", "W")
    np.testing.assert_allclose(stations.projection.inverse(stations.positions)[0], [8.1, 8.0])


@pytest.mark.parametrize(
    ("content", "called"),
    [
        (b"\x00\x00\x27\x0a" + bytes(96), "a shapefile"),
        (b"SQLite format 3\x00" + bytes(52) + b"GPKG" + bytes(28), "a GeoPackage"),
        (b'<?xml version="1.0"?>\n<kml xmlns="x"></kml>', "KML"),
        (b'{\n"type": "FeatureCollection", "features": []}', "GeoJSON"),
    ],
)
def test_a_gis_file_of_stations_is_named_with_its_conversion(read, content, called):
    with pytest.raises(InputError, match=f"this is {called}.*ogr2ogr"):
        read(stations=content)


@pytest.mark.parametrize("name", ["QA", "QF", "flag"])
def test_a_station_may_be_named_like_a_quality_flag(read, name):
    readings = read(frame().rename(columns={"Järn": name}).to_csv(), LISTING.assign(id=["007", name, "T"]))
    np.testing.assert_array_equal(readings.values, frame())
