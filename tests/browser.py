"""Opens a page in headless Chromium. A console message from it fails the test. Skips without Chromium."""

import os
import re
import shutil
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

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
    """A Selenium driver on a loopback address, to click and type in."""
    from selenium import webdriver

    options = webdriver.ChromeOptions()
    options.binary_location = _chromium()
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    for flag in [*FLAGS, f"--window-size={size[0]},{size[1]}"]:
        options.add_argument(flag)
    # Given both programs, Selenium downloads neither.
    with webdriver.Chrome(options, webdriver.ChromeService(_program("chromedriver"))) as driver:
        driver.get(address)
        yield driver
        messages = [entry["message"] for entry in driver.get_log("browser")]
        assert [message for message in messages if not is_chromiums_own(message)] == []


def is_chromiums_own(message):
    """Chromium's built-in pages write to the same log as ours. A message names the page that it is from."""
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
