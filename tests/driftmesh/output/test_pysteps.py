import numpy as np
import pytest
import xarray as xr

import driftmesh
from fieldserver.projection import Projection
from tests.samples import drifting_radar

X, Y = 1000.0 * np.arange(20), 2000.0 * np.arange(10)


def result(u, v, status=("ok", "ok"), **attributes):
    """Two nodes, at either end of X, at one time."""
    columns = {"u": u, "v": v, "var_u": (1, 1), "var_v": (1, 1), "status": status}
    places = {
        "x": ("node", X[[0, -1]]),
        "y": ("node", Y[[5, 5]]),
        "time": [np.datetime64("2020-01-01", "ns")],
    }
    return xr.Dataset({name: (("time", "node"), [row]) for name, row in columns.items()}, places, attributes)


def test_motion_is_in_pixels_per_frame_along_the_arrays_own_rows():
    uniform = result((10, 10), (4, 4))
    np.testing.assert_allclose(
        driftmesh.to_pysteps(uniform, X, Y, 300), np.broadcast_to([[[3]], [[0.6]]], (2, 10, 20))
    )
    np.testing.assert_allclose(driftmesh.to_pysteps(uniform, X, Y[::-1], 300)[1], -0.6)


def test_each_pixel_follows_the_nearer_node_that_knows():
    assert np.diff(driftmesh.to_pysteps(result((10, -10), (0, 0)), X, Y, 100)[0, 5, 3:-3]).max() < 0
    np.testing.assert_allclose(
        driftmesh.to_pysteps(result((10, np.nan), (0, 0), ("ok", "dry")), X, Y, 100)[0], 1
    )


def test_vectors_turn_with_the_grids_projection():
    polar = "+proj=stere +lat_0=90 +lat_ts=60 +lon_0=0 +datum=WGS84"
    north = result((0, 0), (10, 10), crs="+proj=aeqd +lat_0=60 +lon_0=90 +datum=WGS84")
    x, y = Projection(polar).forward(90, 60)[0]
    np.testing.assert_allclose(
        driftmesh.to_pysteps(north, X + x, Y + y, 100, crs=polar)[:, 0, 0], (-1, 0), atol=0.01
    )


def test_unknown_motion_is_refused_rather_than_zero():
    with pytest.raises(driftmesh.InputError, match="no node knows"):
        driftmesh.to_pysteps(result((1, 1), (1, 1), ("dry", "dry")), X, Y, 300)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("rows", [slice(None), slice(None, None, -1)])
@pytest.mark.parametrize("job", ["motion", "flow"])
def test_pysteps_extrapolates_the_radar_along_the_motion(job, rows, tmp_path):
    extrapolation = pytest.importorskip("pysteps.extrapolation")
    radar = drifting_radar(16)
    radar.to_netcdf(tmp_path / "radar.nc")
    radar = radar.isel(y=rows)
    if job == "motion":
        found = driftmesh.run("radar", runtime="local", settings={"field.file": tmp_path / "radar.nc"})
        grid = radar.x, radar.y, 300
    else:
        found, grid = driftmesh.estimate_flow(radar.isel(time=slice(-5, None))), ()
    velocity = driftmesh.to_pysteps(found, *grid, time=radar.time.values[-3])
    start, end = radar.rain.values[[-3, -1]]
    moved = extrapolation.get_method("semilagrangian")(start, velocity, 2)[-1]
    assert np.nanmean(abs(moved - end)) < 0.35 * np.mean(abs(start - end))
