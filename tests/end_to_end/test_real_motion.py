"""The main job on real measurements."""

import json

import pytest

import driftmesh

RUNTIMES = ["local", pytest.param("ray", marks=pytest.mark.exhaustive)]


@pytest.mark.parametrize("runtime", RUNTIMES)
def test_cloud_over_a_solar_plant_goes_the_published_way(shared, runtime):
    plant = shared / "data/stations/pv_plant_a"
    result = driftmesh.estimate_motion(
        plant / "readings.csv", plant / "stations.csv", method="gradient", runtime=runtime
    )
    assert result.sizes == {"time": 361, "node": 221}
    assert result["bearing"][-1].median() == pytest.approx(261, abs=25)


@pytest.mark.parametrize("runtime", RUNTIMES)
def test_gauges_under_real_radar_agree_with_its_optical_flow(shared, runtime):
    keys = {
        "field.file": shared / "data/radar/fmi_20160928.nc",
        "estimator.method": "gradient",
        "runtime.actors": 2,
    }
    scores = json.loads(driftmesh.run("radar", runtime=runtime, settings=keys).attrs["summary"])["scores"]
    assert scores["angle_overall"] < 12
    assert scores["answered"] > 0.8
