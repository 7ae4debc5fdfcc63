"""The manual's examples work, its links lead somewhere, and its reference is that of the code."""

import re

import pytest

from tests.commands import call
from tests.manual import BLOCK, PAGES, ROOT, commands, run_page
from tools import reference


def every_page(test):
    return pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))(test)


@pytest.mark.slow
@every_page
def test_the_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    run_page(page)
    assert "error:" not in capsys.readouterr().err


@pytest.mark.slow
def test_the_reference_is_up_to_date():
    """It is left out of the quick tests, because the lowest Typer words its help differently."""
    for path, text in reference.pages().items():
        assert path.read_text("utf-8") == text, "Run `make docs`."


@every_page
def test_the_commands_and_options_exist(page, capsys):
    blocks = BLOCK.findall(page.read_text("utf-8"))
    lines = [words for _, language, text in blocks if language == "sh" for words in commands(text, "")]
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
