import html
import json
import re

import numpy as np
import pytest

from driftmesh.report.page import (
    Arrows,
    Chart,
    Map,
    Page,
    Points,
    Raster,
    Segments,
    Series,
    Span,
    TextTable,
    Traffic,
    Trails,
    shown_steps,
    write_report,
)
from tests import browser

SQUARE = (0, 100, 0, 100)
CORNERS = np.array([[20.0, 20.0], [80.0, 20.0], [20.0, 80.0]])
MARKUP = "</script><script>console.log(1)</script><!-- =1+1 $title"


def times(count):
    return np.datetime64("2020-01-01") + np.arange(count) * np.timedelta64(60, "s")


def written(folder, steps=10, layers=(), extent=SQUARE, **parts):
    path = folder / "report.html"
    write_report(path, Page("run", [], [], times(steps), [Map("map", extent, "m", layers)], **parts))
    return path


def data_of(path):
    return json.loads(re.search(r'type="application/json">(.*?)</script>', path.read_text())[1])


@pytest.mark.parametrize("count", [1, 2, 200, 201, 500_000])
def test_shown_steps_run_from_first_to_last(count):
    steps = shown_steps(count)
    assert (steps[0], steps[-1], len(np.unique(steps))) == (0, count - 1, min(count, 200))


def test_each_form_of_a_varying_argument_changes_at_the_right_steps(tmp_path):
    moving = CORNERS + np.arange(4)[:, None, None]
    forms = [CORNERS, moving, {1: moving[0], 3: moving[1]}, lambda step: moving[step // 2]]
    layers = data_of(written(tmp_path, 4, [Points("p", form) for form in forms]))["maps"][0]["layers"]
    assert [layer["tracks"]["positions"]["steps"] for layer in layers] == [[0], [0, 1, 2, 3], [1, 3], [0, 2]]


def test_a_function_is_asked_once_for_each_shown_step(tmp_path):
    asked = []
    written(tmp_path, 5000, [Raster("r", lambda step: asked.append(step) or np.ones((2, 2)))])
    assert asked == shown_steps(5000).tolist()


def test_wrong_shapes_are_refused(tmp_path):
    with pytest.raises(ValueError, match="needs 10 values"):
        written(tmp_path, charts=[Chart("c", "y", [Series("s", np.ones(9))])])
    with pytest.raises(ValueError, match="2 values for"):
        written(tmp_path, layers=[Points("p", CORNERS, values=np.ones(2))])
    with pytest.raises(ValueError, match="no area"):
        written(tmp_path, extent=(0, 0, 0, 1))


@pytest.mark.slow
def test_a_large_run_fits_and_says_what_was_thinned(tmp_path):
    nodes, steps = 20_000, 500_000
    random = np.random.default_rng(0)
    places, image = random.uniform(0, 100, (nodes, 2)), random.random((600, 600))
    counts, per_step = np.arange(nodes), np.ones(steps)

    def moving(step):
        return places + step / steps

    layers = [
        Raster("field", lambda step: image[step % 97 :][:500]),
        Segments("links", moving),
        Trails("paths", {step: moving(step) for step in range(0, steps, 2000)}),
        Points("nodes", moving, names=counts.astype(str), values=lambda step: counts + step),
        Arrows("motion", moving, moving, "m/s"),
    ]
    path = written(
        tmp_path,
        steps,
        layers,
        charts=[Chart("c", "y", [Series("s", per_step)])],
        traffic=Traffic(counts.astype(str), counts, counts, counts, counts, per_step, per_step),
        spans=[Span(step, step + 1, "cut") for step in range(0, steps, 100)],
    )
    assert path.stat().st_size < 10_000_000
    page = re.sub(r"<script.*?</script>", "", browser.dom(path), flags=re.DOTALL)
    for phrase in [
        "200 of 500,000 steps",
        "200 of 5,000 events",
        "of 600 by 500 pixels",
        "of 10,000 for “links”",
        "of 20,000 for “paths”",
        "of 20,000 for “nodes”",
        "of 20,000 for “motion”",
        "1,000 of 500,000 points",
        "250 of 20,000 nodes",
        "Means over 500 steps",
        "199,990,000",
    ]:
        assert phrase in page


def test_text_stays_text_and_the_address_picks_the_step(tmp_path):
    names, ones = [MARKUP] * 3, np.ones(3)
    page = Page(
        MARKUP,
        [MARKUP],
        [MARKUP],
        times(3),
        [Map(MARKUP, SQUARE, MARKUP, [Points(MARKUP, CORNERS, names, status=np.array(names))])],
        [Chart(MARKUP, MARKUP, [Series(MARKUP, ones)])],
        [TextTable(MARKUP, [MARKUP], [[MARKUP]])],
        Traffic(names, ones, ones, ones, ones, ones, ones),
        [Span(1, 1, MARKUP)],
    )
    write_report(tmp_path / "report.html", page)
    source = (tmp_path / "report.html").read_text()
    assert source.count("</script") == 2
    assert "default-src 'none'" in source
    shown = browser.dom(tmp_path / "report.html", "#step=1")
    assert shown.count(f"<h2>{html.escape(MARKUP)}</h2>") == 3
    assert f"Now: {html.escape(MARKUP)}" in shown
    assert "2020-01-01 00:01:00 UTC · step 1<" in shown


def test_the_page_opens_at_the_last_arrows_and_follows_the_keyboard(tmp_path):
    vectors = {0: np.ones((3, 2)), 7: np.full((3, 2), np.nan)}
    chart = Chart("c", "y", [Series("s", np.arange(10))])
    path = written(tmp_path, layers=[Arrows("a", CORNERS, vectors, "m/s")], charts=[chart])
    with browser.driven(path) as page:

        def state(key=None):
            if key:
                page.execute_script("dispatchEvent(new KeyboardEvent('keydown', {key: arguments[0]}))", key)
            browser.settle(page)
            slider, cursor, button = (
                page.find_element("css selector", one)
                for one in ("#timeline input", ".cursor", "#timeline button")
            )
            return int(slider.get_property("value")), cursor.rect["x"], button.text

        opened, stepped, playing = state(), state("ArrowLeft"), state(" ")
    assert (opened[0], stepped[0]) == (6, 5)
    assert stepped[1] < opened[1]
    assert (stepped[2], playing[2]) == ("Play", "Pause")


def test_values_reach_the_right_place_on_a_map_far_from_the_origin(tmp_path):
    north = 6e9
    places = np.add(CORNERS, [0, north])
    layers = [
        Raster("field", np.array([[0.0, np.nan], [2.0, 4.0]]), limits=(0, 4)),
        Arrows("wind", places, np.array([[3, -4], [np.nan, np.nan], [-1, 0]]), "m/s"),
        Points("nodes", places, ["a", "b", "c"], np.array([1.5, np.nan, 3]), np.array(["ok", "dry", "ok"])),
    ]
    with browser.driven(written(tmp_path, layers=layers, extent=(0, 100, north, north + 100))) as page:
        tooltips = [browser.point_at(page, x, y) for x, y in places]
    assert tooltips == [
        ["a: ok", "value: 1.5", "wind: 5 m/s towards 143°", "field: about 0"],
        ["b: dry", "value: unknown", "field: unknown"],
        ["c: ok", "value: 3", "wind: 1 m/s towards 270°", "field: about 2"],
    ]


def test_an_ellipse_holds_nine_tenths_and_leans_with_the_covariance(tmp_path):
    arrows = Arrows("a", CORNERS[:1], np.array([[1.0, 0.0]]), "m/s", np.array([[2.5, 1.5, 2.5]]))
    with browser.driven(written(tmp_path, layers=[arrows])) as page:
        (major, minor, lean), length = page.execute_script(
            """const [spec, view] = [report.data.maps[0], report.maps[0].view()];
            const pen = document.createElement("canvas").getContext("2d");
            let drawn;
            pen.ellipse = (x, y, ...shape) => (drawn = [shape.slice(0, 3), x - view.x(20)]);
            LAYERS.arrows.draw(pen, spec.layers[0], frameAt(spec.layers[0], 0), view);
            return drawn;"""
        )
    chi_square_90 = 4.60517
    assert [major / length, minor / length] == pytest.approx(np.sqrt(chi_square_90 * np.array([4, 1])))
    assert lean == pytest.approx(-np.pi / 4)  # North-east, as the screen's y runs down.


def test_lines_break_at_gaps_but_not_at_north(tmp_path):
    charts = [
        Chart("gap", "y", [Series("s", np.array([1, 2, np.nan, 3, 4]))]),
        Chart("bearing", "y", [Series("s", np.array([350, 358, 2, 10, 355]))], period=360),
        Chart("log", "y", [Series("s", np.array([1, 0.1, 0, 1e-5, 1e-6]))], x=np.arange(5), log_y=True),
    ]
    with browser.driven(written(tmp_path, 5, charts=charts)) as page:
        pieces = page.execute_script(
            """return [...report.charts.shown.values()].map(({ chart }) =>
              chart.figure.renderers.find((r) => r.glyph.type === "MultiLine").data_source.get_length());"""
        )
    assert pieces == [2, 1, 2]


def test_a_script_error_fails_the_browser_helper(tmp_path):
    (tmp_path / "broken.html").write_text("<script>missing()</script>")
    with pytest.raises(AssertionError, match="missing is not defined"):
        browser.dom(tmp_path / "broken.html")
