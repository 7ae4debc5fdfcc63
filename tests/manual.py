"""Runs a page of the manual as a reader would.

Its `console` and `python` blocks are run in order, and a block that follows "as `NAME`:" is saved under that
name. Its `sh` blocks need the reader's own files or hosts, so they are not run.
"""

import re
import shlex
from contextlib import ExitStack, redirect_stdout
from pathlib import Path

from driftmesh.cli.main import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"(?:as `([\w.]+)`:\n\n)?^```(\w*)\n(.*?)^```", re.S | re.M)


def commands(text, prompt):
    lines = text.replace("\\\n", " ").splitlines()
    return [
        shlex.split(line.removeprefix(prompt), comments=True) for line in lines if line.startswith(prompt)
    ]


def run_page(page):
    """In the working folder, which should be empty."""
    names = {}
    for file, language, text in BLOCK.findall(page.read_text("utf-8")):
        if file:
            Path(file).write_text(text, "utf-8")
        elif language == "python" and "sys.argv" not in text:  # The readers' tests run those scripts.
            exec(text, names)
        elif language == "console":
            for program, *words in commands(text, "$ "):
                assert program == "driftmesh"
                _run(words)


def _run(words):
    with ExitStack() as cleanup:
        if ">" in words:
            cleanup.enter_context(
                redirect_stdout(cleanup.enter_context(Path(words[-1]).open("w", encoding="utf-8")))
            )
        try:
            main(words[:-2] if ">" in words else words)
        except SystemExit as ended:
            if ended.code:
                raise AssertionError(f"{words} failed") from ended
