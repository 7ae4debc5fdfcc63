"""What the reports of the map and flow jobs draw."""

import numpy as np
import pytest

import driftmesh
from tests import browser
from tests.end_to_end.test_flow_command import FEW, sequence
from tests.map_fleets import front, survey

pytestmark = pytest.mark.slow


def number(lines, label):
    """The value on the tooltip's line that has this label."""
    return float(next(line for line in lines if label in line).rpartition(" ")[2])


def shown_titles(driver):
    return [title.text for title in driver.find_elements("css selector", "#maps h2") if title.text]


def test_a_map_has_depths_a_sigma_with_contrast_and_a_section_for_each_vehicle(tmp_path):
    table = survey()
    result = driftmesh.map_field(table, settings={"output.maps": 4, "network.dive": 4800}, out=tmp_path)
    with browser.driven(tmp_path / "report.html") as driver:
        for depth in (0, 60):
            browser.choose(driver, "Depth", f"{depth} m")
            found = number(browser.point_at(driver, 5000, 5000), f"value at {depth} m")
            assert found == pytest.approx(front(5000, 5000, depth), abs=0.3)
        sigma = browser.drawn(driver, 1)
        # The tracks and the buttons are drawn too, and take less than a tenth of it.
        assert np.ptp(np.quantile(sigma[..., 0], [0.15, 0.85])) > 40
        waypoint = (float(result[name][1]) for name in ("waypoint_x", "waypoint_y"))
        assert "next waypoints" in " ".join(browser.point_at(driver, *waypoint))
        own = table[table["vehicle"] == "g1"]
        assert "g1" in " ".join(browser.point_at(driver, own["x"].iloc[-1], own["y"].iloc[-1]))

        browser.choose(driver, "Vehicle", "g1")
        assert [title for title in shown_titles(driver) if "track of" in title] == [
            "Estimate along the track of g1"
        ]
        distance, sample = np.hypot(own["x"].diff(), own["y"].diff()).cumsum().iloc[120], own.iloc[120]
        lines = browser.point_at(driver, distance, sample["depth"], 4)
        assert number(lines, "value") == pytest.approx(sample["value"], abs=0.15)
        assert "samples" in " ".join(lines)


def test_rain_is_drawn_in_its_own_unit_and_unknown_is_not_dry(tmp_path):
    rain = (60 * (sequence() - 0.4).clip(0)).assign_attrs(units="mm/h").rename("rain")
    rain[:, :8, :10], rain[:, -8:, :10], rain[-1, 14:18, 28:32] = np.nan, 0, 7
    driftmesh.estimate_flow(rain, settings=FEW, forecast=300, out=tmp_path)
    with browser.driven(tmp_path / "report.html") as driver:
        assert number(browser.point_at(driver, 29_500, 31_000), "rain (mm/h)") == pytest.approx(7, rel=0.03)
        assert number(browser.point_at(driver, 3500, 57_000), "rain (mm/h)") == 0
        assert "not observed" in " ".join(browser.point_at(driver, 3500, 7000))
        picture = browser.drawn(driver)
        place = "const v = report.maps[0].view(); return [v.y(arguments[1]), v.x(arguments[0])]"
        unknown, dry = (
            picture[row - 5 : row + 5, column - 5 : column + 5].std(axis=(0, 1)).max()
            for row, column in (map(round, driver.execute_script(place, 3500, y)) for y in (7000, 57_000))
        )
        assert unknown > dry + 5
