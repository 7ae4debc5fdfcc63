"""The manual's examples work, and its links lead somewhere.

A page's `console` and `python` blocks are run in order, from an empty folder. Its `sh` blocks need the
reader's own files or hosts, so only their commands and options are checked.
"""

import re
import shlex
from pathlib import Path

import pytest

from tests.commands import call

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```", re.S | re.M)


def every_page(test):
    return pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)(test)


def blocks(page, *languages):
    return [block for block in BLOCK.findall(page.read_text("utf-8")) if block[0] in languages]


def commands(text, prompt):
    lines = text.replace("\\\n", " ").splitlines()
    return [
        shlex.split(line.removeprefix(prompt), comments=True) for line in lines if line.startswith(prompt)
    ]


@pytest.mark.slow
@every_page
def test_the_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {}
    for language, text in blocks(page, "console", "python"):
        if language == "python":
            if "sys.argv" not in text:  # The readers' tests run the conversion scripts.
                exec(text, names)
            continue
        for program, *words in commands(text, "$ "):
            assert program == "driftmesh"
            redirected = ">" in words
            done = call(capsys, *(words[:-2] if redirected else words))
            assert done.status == 0, done.err
            if redirected:
                Path(words[-1]).write_text(done.out, "utf-8")


@every_page
def test_the_commands_and_options_exist(page, capsys):
    lines = [words for _, text in blocks(page, "sh") for words in commands(text, "")]
    for words in (words[1:] for words in lines if words[:1] == ["driftmesh"]):
        helped = call(capsys, *words[: 2 if words[0] == "link" else 1], "--help")
        assert helped.status == 0, words
        assert {word for word in words if word.startswith("--")} <= set(re.findall(r"--[\w-]+", helped.out))


@every_page
def test_the_links_lead_somewhere(page):
    def prose(path):
        return BLOCK.sub("", path.read_text("utf-8"))

    for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose(page)):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", prose(target), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings]
