import os
import sys
from contextlib import closing

from cluster.control.client import CONTROL_FILE, is_running
from tests.watching import SteppedRun


def test_the_control_file_appears_whole_and_private(tmp_path, monkeypatch):
    card, real_open, seen_empty = tmp_path / CONTROL_FILE, os.open, []

    def open_and_look(*arguments, **options):
        descriptor = real_open(*arguments, **options)
        seen_empty.append(card.exists() and card.stat().st_size == 0)
        return descriptor

    monkeypatch.setattr(os, "open", open_and_look)
    with closing(SteppedRun(tmp_path)):
        assert set(seen_empty) == {False}
        assert is_running(tmp_path)
        assert sys.platform == "win32" or card.stat().st_mode & 0o077 == 0
    assert list(tmp_path.iterdir()) == []
