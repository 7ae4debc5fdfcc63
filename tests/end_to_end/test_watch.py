"""The live page in headless Chromium."""

import json
import signal
from contextlib import ExitStack, closing

import pytest
from selenium.webdriver import ActionChains, Keys

from tests.browser import driven
from tests.commands import settings, start, wait_until
from tests.watching import ODD_NAMES, SMALL_GRID, SMALL_JOBS, SteppedRun, odd_stations, watching

pytestmark = pytest.mark.slow


def rows(page, table):
    """The cells of each row, by its first."""
    script = (
        "return [...document.querySelectorAll(arguments[0])].map(r => [...r.cells].map(c => c.textContent))"
    )
    return {first: rest for first, *rest in page.execute_script(script, f"#{table} tbody tr")}


def text(page, name):
    return page.find_element("id", name).text


def click_between(page, *names):
    """With the mouse, on the map: on one node, or on the middle of the link between two."""
    script = """
        const box = document.querySelector('#map .marks').getBoundingClientRect();
        const item = items.get(JSON.stringify(arguments[0]));
        const path = item.path ?? [item];
        const middle = (path.length - 1) / 2;
        const [a, b] = [Math.floor(middle), Math.ceil(middle)].map(at => view.map.pixelOf(path[at]));
        return [box.left, box.top].map((edge, axis) => edge + (a[axis] + b[axis]) / 2);
    """
    actions = ActionChains(page, duration=0)
    actions.w3c_actions.pointer_action.move_to_location(
        *map(round, page.execute_script(script, names))
    ).click()
    actions.perform()


def test_a_link_cut_in_a_running_network_drops_and_heals(tmp_path):
    keys = settings(**SMALL_GRID, steps=5000, runtime__actors=2, runtime__pace=10)
    with ExitStack() as cleanup:
        processes = []
        for arguments in (
            ["run", "rain", "--runtime", "zmq", "--out", tmp_path, *keys],
            ["watch", "--run", tmp_path, "--json", "--wait", 120],
        ):
            processes.append(cleanup.enter_context(start(*arguments)))
            cleanup.callback(processes[-1].kill)
        run, watch = processes
        with driven(json.loads(watch.stdout.readline())["url"]) as page:

            def wait_for_link(state, arriving):
                wait_until(lambda: rows(page, "links")[link][::3] == [state, arriving], 60)

            link, other, *_ = wait_until(lambda: list(rows(page, "links")))
            ends = link.split()[::2]
            wait_for_link("up", "100%")
            wait_until(lambda: rows(page, "nodes")[ends[0]][0] == "ok", 60)
            click_between(page, *ends)
            wait_for_link("cut", "0%")
            assert "Click → Heal" in page.find_element("css selector", "#map .tooltip").text
            assert rows(page, "links")[other][::3] == ["up", "100%"]
            assert list(rows(page, "faults")) == [f"cut between {ends[0]} and {ends[1]}"]
            click_between(page, *ends)
            wait_for_link("up", "100%")

            corner = [name.split()[::2] for name in rows(page, "links") if ends[0] in name]
            for count, pair in enumerate(corner, 1):
                click_between(page, *pair)
                wait_until(lambda count=count: len(rows(page, "faults")) == count, 60)
            wait_until(lambda: rows(page, "nodes")[ends[0]][0] != "ok", 60)
            page.find_element("id", "heal-all").click()
            wait_until(lambda: rows(page, "nodes")[ends[0]][0] == "ok", 60)

            click_between(page, ends[0])
            wait_for_link("up", "0%")
            assert rows(page, "nodes")[ends[0]][0] == "down"
            click_between(page, ends[0])
            wait_for_link("up", "100%")

            run.terminate()
            wait_until(lambda: "The run has ended" in text(page, "phase"), 60)
            assert not page.find_elements("css selector", "button:enabled")
        watch.send_signal(signal.SIGINT)
        assert watch.wait(30) == 0


def test_the_keyboard_is_enough_and_names_stay_text(tmp_path):
    with (
        closing(SteppedRun(tmp_path, odd_stations(tmp_path))) as run,
        watching(tmp_path) as server,
        driven(server.origin) as page,
    ):
        assert list(wait_until(lambda: rows(page, "nodes"))) == ODD_NAMES
        assert text(page, "phase").startswith("The nodes are starting. View only")
        assert not page.find_elements("css selector", "button:enabled")
        page.get(server.url)
        run.play(3)
        wait_until(lambda: text(page, "phase").startswith("Step 2 of 100. Click"))
        find = page.find_element("id", "find")
        find.send_keys("<img hi")
        ActionChains(page).send_keys(Keys.TAB, Keys.ENTER).perform()
        wait_until(
            lambda: text(page, "answer") == f"From step 3: cut between {ODD_NAMES[0]} and {ODD_NAMES[1]}."
        )
        assert run.ask()["links"][0]["state"] == "cut"
        run.play(1)
        wait_until(lambda: text(page, "phase").startswith("Step 3"))
        ActionChains(page).send_keys(Keys.SPACE).perform()  # The button has kept the focus.
        wait_until(lambda: "healed" in text(page, "answer"))
        assert run.ask()["faults"] == []
        assert not page.find_elements("css selector", "img")


@pytest.mark.parametrize(
    ("scenario", "words", "link"),
    [
        ("rain", ["90% region", "relay1, now"], ["n0", "n3"]),
        ("gliders", ["The map, as relay1 has it", "estimate at", "Relay contact"], ["relay1", "relay2"]),
        ("clouds", ["Median estimate"], ["x0y0", "x1y0"]),
        ("tripwires", ["The latest track, as s0 has it"], ["s0", "s2"]),
    ],
)
def test_every_job_is_shown_and_can_be_cut(tmp_path, scenario, words, link):
    keys, steps = SMALL_JOBS[scenario]
    with closing(SteppedRun(tmp_path, keys, scenario)) as run, watching(tmp_path) as server:
        run.play(steps)
        with driven(server.url) as page:
            wait_until(lambda: rows(page, "nodes"), 60)
            assert [each for each in words if each not in text(page, "network")] == []
            click_between(page, *link)
            assert wait_until(lambda: run.ask()["faults"], 60) == [f"cut between {link[0]} and {link[1]}"]
