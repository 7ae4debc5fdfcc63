"""The readers through `driftmesh inspect`, `driftmesh motion` and Python."""

import dataclasses
import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter

import driftmesh
from driftmesh.cli.main import main
from driftmesh.readers.options import ReadOptions
from driftmesh.scenario.reading import ReadSection
from tests.driftmesh.readers.samples import ISO, READINGS, ROWS, STATIONS, wide
from tests.driftmesh.readers.test_grids import clean


@pytest.fixture
def command(capsys):
    def command(*arguments, status=0):
        with pytest.raises(SystemExit) as end:
            main([str(argument) for argument in arguments])
        printed = capsys.readouterr()
        assert end.value.code == status, printed.err
        return printed.err if status else printed.out

    return command


def test_inspect_reports_columns_step_zone_gaps_and_links(command, save):
    rows = [f"{row[: row.rindex(',')]}," for row in ROWS[:2] + ROWS[3:]]
    files = save(wide(ISO[:2] + ISO[3:], "Timestamp", rows), "a.csv"), save(STATIONS, "b.csv")
    stations, readings = json.loads(command("inspect", *files, "--range", 5000, "--json"))
    assert stations["columns"] == {"id": "id", "lat": "lat", "lon": "lon"}
    assert readings["columns"] == {"Timestamp": "time"}
    assert readings["time"] == {
        "first": ISO[0],
        "last": ISO[4],
        "steps": 5,
        "step": 300,
        "zone": "given by the stamps",
    }
    assert (readings["values"]["longest_gap"], readings["values"]["empty"]) == (300, ["T"])
    assert readings["extent"]["centre"]["lat"] == pytest.approx(57.698, abs=1e-3)
    assert readings["connectivity"] == {
        "range": 5000,
        "links": 1,
        "islands": 2,
        "median_neighbours": 1,
        "isolated": 1,
    }
    text = command("inspect", *files, "--range", 5000)
    assert "5 steps of 5 min" in text
    assert "2 separate groups" in text


def test_inspect_takes_any_mixture_of_files(command, save, tmp_path):
    clean().to_netcdf(tmp_path / "a.nc")
    clean().isel(x=slice(3)).to_netcdf(tmp_path / "b.nc")
    save(READINGS, "c.csv")
    save("sensor,object,time\ns0,1,0.5\ns1,1,2.25\n", "d.csv")
    surveys = json.loads(command("inspect", tmp_path, "--json"))
    assert [one["kind"] for one in surveys] == ["readings", "grid", "grid", "table"]
    assert surveys[1]["values"] == {
        "least": 0,
        "most": 35.5,
        "units": "mm h-1",
        "missing": pytest.approx(1 / 72),
        "longest_gap": 0,
    }
    assert "cannot be read as one" in command("inspect", tmp_path)


def test_every_option_exists_everywhere(command):
    names = {field.name for field in dataclasses.fields(ReadOptions)}
    assert names == set(ReadSection.model_fields)
    for helped in (command("inspect", "--help"), command("motion", "--help")):
        assert all(f"--{name.replace('_', '-')} " in helped for name in names)


def test_options_reach_the_reader_and_the_saved_scenario(command, save, tmp_path):
    local = pd.date_range("2024-03-01 11:00", periods=5, freq="5min").strftime("%d/%m/%Y %H:%M")
    readings = save(wide(local).replace(",,", ",ERR,").replace("007", "=1+1"), "r.csv")
    stations = save(STATIONS.replace("007", "=1+1"), "s.csv")
    given = ["motion", readings, "--stations", stations, "--timezone", "Europe/Berlin", "--missing", "ERR"]
    assert "--date-order" in command(*given, "--out", tmp_path / "refused", status=2)
    command(*given, "--date-order", "dmy", "--out", tmp_path / "out")
    assert "2024-03-01T10:00:00Z,'=1+1," in (tmp_path / "out/estimates.csv").read_text("utf-8")
    direct = driftmesh.estimate_motion(
        readings, stations, timezone="Europe/Berlin", missing="ERR", date_order="dmy"
    )
    again = driftmesh.run(tmp_path / "out/scenario.toml", runtime="local")
    assert direct["time"][0] == again["time"][0] == np.datetime64("2024-03-01T10:00")


def test_inspect_shows_each_choice_with_its_option(command, save):
    rows = "".join(f"13/03/2024 12:0{at};T;0,{at};12\n" for at in range(3))
    text = command("inspect", save("Date;Station;Rain (mm);Wind\n" + rows), "--bad-flag", "X")
    for choice in (
        "--variable: 'Rain (mm)'",
        "--date-order: dmy",
        "--decimal: comma",
        "--unit: mm",
        "--step: 1 min",
    ):
        assert choice in text
    assert "--readings-are: amounts at 1 station" in text


@pytest.mark.parametrize(("seconds", "is_absurd"), [(300, False), (1, True)])
def test_an_absurd_speed_is_pointed_out(seconds, is_absurd):
    pattern = gaussian_filter(np.random.default_rng(0).normal(size=(48, 48)), 3, mode="wrap")
    axes = {name: (name, 1000.0 * np.arange(48), {"units": "m"}) for name in "xy"}
    images = xr.DataArray([np.roll(pattern, at, axis=1) for at in range(3)], axes, ("time", "y", "x"))
    notes = json.loads(driftmesh.estimate_flow(images, step=seconds).attrs["summary"])["notes"]
    assert any("No rain or cloud moves at" in note for note in notes) == is_absurd
