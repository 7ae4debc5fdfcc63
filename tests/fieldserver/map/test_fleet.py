"""How simulated vehicles move, surface and meet relays."""

import numpy as np
import pytest

from nodeagent.arrays import stack, take
from nodeagent.map.steering import direction
from tests.map_fleets import coast, small_job

OPEN_SEA = {"volume.x": [0, 1e6], "volume.y": [0, 1e6], "field.interval": 6, "field.gyre": 0}


def flown(world, steps, heading=None):
    commands = {} if heading is None else {"node": np.arange(4), "heading": np.full(4, heading)}
    return [world.advance(step, commands) for step in range(steps)]


def test_the_scenario_is_the_papers():
    keys = {"network.nodes": 12, "network.dive": 5400, "relays.count": 5, "steps": 990}
    job = small_job("consensus", keys | {"volume.x": [0, 6e4], "volume.y": [0, 6e4], "estimator.centres": 8})
    assert [name.rstrip("123456789") for name in job.network.names] == ["glider"] * 9 + ["wave"] * 3 + [
        "relay"
    ] * 5
    assert job.network.positions[12:14].tolist() == [[30_000, 30_000], [15_000, 15_000]]
    assert job.output_grid.basis.size == 512
    assert set(job.network.world.dives.steps(0, np.arange(200)).tolist()) == {7, 8, 9, 10, 11}


def test_gliders_fly_yo_yos_at_their_pitch_and_surface_on_time():
    rows = stack([moment.samples for moment in flown(small_job(settings=OPEN_SEA).network.world, 12, 90)])
    glider, wave = (take(rows, (rows["node"] == node) & ~rows["surfaced"]) for node in (0, 3))
    assert (np.diff(glider["time"]) == 6).all()
    np.testing.assert_allclose(np.diff(glider["x"]) / 6, 0.7 * np.cos(np.radians(26)))
    sinking = abs(np.diff(glider["depth"])) / 6
    assert np.median(sinking) == pytest.approx(0.7 * np.sin(np.radians(26))) == sinking.max()
    assert 99 < glider["depth"].max() <= 100
    surfacings = rows["time"][(rows["node"] == 0) & rows["surfaced"]]
    assert len(surfacings) >= 2
    assert not glider["depth"][np.isin(glider["time"], surfacings)].any()
    np.testing.assert_allclose([np.diff(wave["x"]) / 6, wave["depth"][1:] + 0.7], 0.7)


def test_a_current_pushes_the_vehicles():
    world = small_job(settings=OPEN_SEA | {"field.current": [0.1, -0.2]}).network.world
    flown(world, 2, heading=30)
    np.testing.assert_allclose((world.places - world.starts)[3] / 1200, 0.7 * direction(30) + [0.1, -0.2])


def test_only_surfaced_vehicles_in_range_reach_a_relay_but_all_reach_the_satellite():
    network = small_job(settings={"relays.range": 3000, "relays.satellite": True}).network
    reached = set()
    for moment in flown(network.world, 20):
        expected = {(4, 5), (4, 6), (5, 6)}
        for node in moment.samples["node"][moment.samples["surfaced"]]:
            distance = np.hypot(*(moment.positions[4:6] - moment.positions[node]).T)
            expected |= {(node, 6), *((node, 4 + relay) for relay in np.flatnonzero(distance <= 3000))}
            reached.add(bool(distance.min() <= 3000))
        assert set(map(tuple, moment.links.tolist())) == expected
    assert reached == {True, False}


def test_vehicles_keep_off_land_and_above_the_floor_and_drift_with_a_files_current(tmp_path):
    ocean = coast()
    for name, axis, speed in (("u", "x", 0.0), ("v", "y", 10.0)):
        ocean[name] = (0 * ocean["temperature"] + speed).assign_attrs(
            standard_name=f"sea_water_{axis}_velocity", units="cm/s"
        )
    ocean.to_netcdf(tmp_path / "coast.nc")
    keys = {
        "field.file": str(tmp_path / "coast.nc"),
        "volume.x": [0, 1e4],
        "volume.y": [0, 1e4],
        "field.gyre": 0,
    }
    world = small_job(settings=keys).network.world
    rows = stack([moment.samples for moment in flown(world, 30, heading=90)])
    assert 8000 < rows["x"].max() <= 8500
    assert rows["depth"][rows["y"] > 7500].max() <= 20 < rows["depth"].max()
    first = take(rows, (rows["node"] == world.starts[:, 0].argmin()) & (rows["time"] < 600))
    np.testing.assert_allclose(np.diff(first["y"]) / np.diff(first["time"]), 0.1, rtol=1e-6)
