import numpy as np
import pytest
import xarray as xr

from driftmesh.jobs.motion.figures import motion_figures
from driftmesh.report.page import Page, Points, Raster, write_report
from tests import browser


def result_of(bearings, status="ok", steps=4, truth=True):
    """Nodes on a line, estimating 10 m/s towards `bearings`; the truth is 8 m/s towards north."""
    count = len(bearings)
    angles = np.where(np.asarray(status) == "dry", np.nan, np.radians(bearings))
    columns = {
        "u": 10 * np.sin(angles),
        "v": 10 * np.cos(angles),
        "speed": 10 + 0 * angles,
        "bearing": np.degrees(angles),
        "var_u": 1.0,
        "cov_uv": 0.0,
        "var_v": 1.0,
        "status": status,
        "reading": 0.0,
        **({"u_true": 0.0, "v_true": 8.0} if truth else {}),
    }
    return xr.Dataset(
        {name: (("time", "node"), np.broadcast_to(row, (steps, count))) for name, row in columns.items()},
        coords={
            "time": np.datetime64("2020-01-01") + np.arange(steps) * np.timedelta64(1, "s"),
            "node": [f"n{node}" for node in range(count)],
            "x": ("node", 100.0 * np.arange(count)),
            "y": ("node", np.zeros(count)),
        },
    )


def no_links(step):
    return np.empty((0, 2), int)


def charts_of(result):
    return {chart.title: chart.series for chart in motion_figures(result, no_links, None)[1]}


def test_charts_summarise_the_ok_nodes_across_north():
    charts = charts_of(result_of([350, 358, 8, 180], ["ok", "ok", "ok", "stale"]))
    firsts = {title: series[0].values[0] for title, series in charts.items()}
    expected = {"Speed": 10, "Bearing": 358, "Angular error": 8, "Speed error": 2, "Nodes answering": 75}
    assert firsts == pytest.approx(expected | {"Readings": 0})
    assert [edge[0] for edge in charts["Bearing"][0].band] == pytest.approx([351.6, 6])
    assert charts["Speed"][1].values == pytest.approx(8)


def test_station_data_has_no_errors_and_colours_its_nodes():
    result = result_of([0, 10], truth=False)
    result["reading"].attrs["units"] = "mm/h"
    (figure,), charts = motion_figures(result, no_links, None)
    assert [chart.title for chart in charts] == ["Readings", "Speed", "Bearing", "Nodes answering"]
    (points,) = (layer for layer in figure.layers if isinstance(layer, Points))
    assert (points.value_label, points.values(0).tolist()) == ("reading (mm/h)", [0, 0])


def test_the_map_covers_moving_nodes_and_the_backdrop_covers_the_map():
    result = result_of([0, 10])
    result = result.assign_coords(
        x=(("time", "node"), np.arange(8.0).reshape(4, 2) * 100), y=(("time", "node"), np.zeros((4, 2)))
    )
    (figure,), _ = motion_figures(result, no_links, lambda step, x, y: np.broadcast_to(x, (len(y), len(x))))
    left, right = figure.extent[:2]
    assert left < 0 < 700 < right
    assert figure.layers[-1].positions(3).tolist() == [[600, 0], [700, 0]]
    assert isinstance(figure.layers[0], Raster)
    centres = figure.layers[0].frames(0)[0]
    half = (centres[1] - centres[0]) / 2
    assert [centres[0] - half, centres[-1] + half] == pytest.approx([left, right])


def test_charts_of_a_large_result_say_what_they_sample():
    speed = motion_figures(result_of(np.zeros(2500), steps=3), no_links, None)[1][1]
    assert speed.caption == "From 2,000 of 2,500 nodes."
    assert speed.series[0].values == pytest.approx(10)


def test_one_dry_node_for_one_step_renders_without_inventing_values(tmp_path):
    result = result_of([0], "dry", steps=1, truth=False)
    figures = motion_figures(result, no_links, lambda step, x, y: np.zeros((len(y), len(x))))
    write_report(tmp_path / "report.html", Page("dry", [], [], result["time"].values, *figures))
    page = browser.dom(tmp_path / "report.html")
    assert page.count(">No values<") == 2
    assert "estimated motion: none to show" in page
