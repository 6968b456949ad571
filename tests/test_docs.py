"""The Python examples in the manual run as they stand, top to bottom within a page."""

import re
from pathlib import Path

import pytest

import condrisk as cr

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
# A failed number, or an object that was printed in place of its value.
BROKEN = re.compile(r".*(?:\bnan\b| at 0x[0-9a-f]+>|<bound method).*", re.IGNORECASE)


def examples(page):
    return BLOCK.findall(page.read_text("utf-8"))


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_examples_run_and_print_nothing_broken(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for block in examples(page):
        exec(compile(block, str(page), "exec"), names)
    assert BROKEN.findall(capsys.readouterr().out) == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_api_page_names_everything_public():
    words = set(re.findall(r"\w+", (ROOT / "docs" / "api.md").read_text("utf-8")))
    assert set(cr.__all__) - words == set()
