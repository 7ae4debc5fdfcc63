"""Opens a page in headless Chromium. Any console error fails the test; without Chromium it is skipped."""

import os
import shutil
import subprocess
import tempfile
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
    "--enable-logging=stderr",
    "--virtual-time-budget=2000",
]


def dom(page, fragment="", size=(1280, 900)):
    """The HTML of a file or loopback address, once its scripts have run."""
    return _open(page, fragment, size, ["--dump-dom"])


def screenshot(page, picture, fragment="", size=(1280, 900), dark=False):
    """Saves a PNG as `picture`, and returns that path."""
    scheme = f"--blink-settings=preferredColorScheme={0 if dark else 1}"
    _open(page, fragment, size, [f"--screenshot={picture}", scheme])
    return picture


def _open(page, fragment, size, flags):
    program = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)
    if program is None:
        pytest.skip("no Chromium on PATH")
    address = page.resolve().as_uri() if isinstance(page, Path) else page
    # Chromium refuses to start its sandbox as root.
    sandbox = ["--no-sandbox"] if os.geteuid() == 0 else []
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as profile:
        window = [f"--user-data-dir={profile}", f"--window-size={size[0]},{size[1]}"]
        command = [program, *FLAGS, *sandbox, *window, *flags, address + fragment]
        done = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=120, check=False)
    assert done.returncode == 0, done.stderr
    # The log does not tell errors from other console output, and our pages write none.
    console = [line for line in done.stderr.splitlines() if ":CONSOLE" in line]
    assert not console, "\n".join(console)
    return done.stdout
