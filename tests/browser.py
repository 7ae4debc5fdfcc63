"""Opens a page in headless Chromium. A console message from it fails the test. Skips without Chromium."""

import io
import os
import re
import shutil
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    "--hide-scrollbars",
]
# Chromium refuses to start its sandbox as root.
FLAGS += ["--no-sandbox"] if os.geteuid() == 0 else []


def dom(page, fragment="", size=(1280, 900)):
    """The HTML of a file or loopback address, once its scripts have run."""
    return _open(page, fragment, size, ["--dump-dom"])


def screenshot(page, picture, fragment="", size=(1280, 900), dark=False):
    """Saves a PNG as `picture`, and returns that path."""
    scheme = f"--blink-settings=preferredColorScheme={0 if dark else 1}"
    _open(page, fragment, size, [f"--screenshot={picture}", scheme])
    return picture


@contextmanager
def driven(address, size=(1280, 900)):
    """A Selenium driver on a file or loopback address, to click and type in."""
    from selenium import webdriver

    options = webdriver.ChromeOptions()
    options.binary_location = _chromium()
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    for flag in [*FLAGS, f"--window-size={size[0]},{size[1]}"]:
        options.add_argument(flag)
    # Given both programs, Selenium downloads neither.
    with webdriver.Chrome(options, webdriver.ChromeService(_program("chromedriver"))) as driver:
        visit(driver, address)
        yield driver
        messages = console(driver)
        assert not messages, messages


def visit(driver, address, fragment=""):
    """Opens a page, and if it is a report waits for its charts."""
    driver.get((address.resolve().as_uri() if isinstance(address, Path) else address) + fragment)
    settle(driver)
    return driver


def settle(driver):
    driver.execute_script(
        """if (typeof report === "undefined") return;
        await report.charts.drawn();
        await new Promise((done) => requestAnimationFrame(() => requestAnimationFrame(done)));"""
    )


def console(driver):
    """Our pages' messages since this was last called."""
    return [entry["message"] for entry in driver.get_log("browser") if not is_chromiums_own(entry["message"])]


def pixels(element):
    """(row, column, RGB) as the reader sees an element."""
    from PIL import Image

    element.parent.execute_script("arguments[0].scrollIntoView({block: 'end'})", element)
    return np.asarray(Image.open(io.BytesIO(element.screenshot_as_png)).convert("RGB"), int)


def drawn(driver, map_index=0):
    """The pixels of one of a report's maps, counting those that a selector hides."""
    return pixels(driver.find_elements("css selector", ".leaflet-container")[map_index])


def choose(driver, selector, name):
    from selenium.webdriver.support.select import Select

    Select(driver.find_element("name", selector)).select_by_visible_text(name)


def point_at(driver, x, y, map_index=0, click=False):
    """Moves the mouse to a place on a report's map, and returns the lines of the tooltip."""
    from selenium.webdriver import ActionChains

    script = """const [x, y, index] = arguments, { surface, view } = report.maps[index];
        surface.scrollIntoView({ block: "end" });
        const box = surface.getBoundingClientRect();
        return [box.left + view().x(x), box.top + view().y(y)];"""
    actions = ActionChains(driver, duration=0)
    place = driver.execute_script(script, float(x), float(y), map_index)
    actions.w3c_actions.pointer_action.move_to_location(*map(round, place))
    (actions.click() if click else actions).perform()
    settle(driver)
    return driver.find_elements("css selector", "#maps .map-frame + .tooltip")[map_index].text.splitlines()


def is_chromiums_own(message):
    """Chromium's built-in pages write to the same log as ours. A message names the page that it is from."""
    if "ResizeObserver loop completed" in message:  # It only says that a layout took a second frame.
        return True
    source = message.rpartition(", source: ")[2] if ", source: " in message else message
    return source.startswith(("chrome://", "chrome-untrusted://", "chrome-extension://", "devtools://"))


def _program(*names):
    return next(filter(None, map(shutil.which, names)), None) or pytest.skip(f"no {names[0]} on PATH")


def _chromium():
    return _program("chromium", "chromium-browser", "google-chrome")


def _open(page, fragment, size, flags):
    address = page.resolve().as_uri() if isinstance(page, Path) else page
    logged = ["--enable-logging=stderr", "--virtual-time-budget=2000"]
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as profile:
        window = [f"--user-data-dir={profile}", f"--window-size={size[0]},{size[1]}"]
        command = [_chromium(), *FLAGS, *logged, *window, *flags, address + fragment]
        done = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=120, check=False)
    assert done.returncode == 0, done.stderr
    # The log does not tell errors from other console output, and our pages write none.
    # A message may have several lines, and its source comes at the end of the last.
    entries = re.split(r"^(?=\[[\d:]+/[\d.]+:)", done.stderr, flags=re.MULTILINE)
    console = [entry for entry in entries if ":CONSOLE" in entry and not is_chromiums_own(entry)]
    assert not console, "\n".join(console)
    return done.stdout
