"""The manual's examples run as they stand, top to bottom within a page, and its site builds."""

import re
import shlex
import subprocess
import sys
from contextlib import ExitStack
from importlib.util import find_spec

import matplotlib
import matplotlib.pyplot as plt
import pytest
import typer

import condrisk as cr
from condrisk.cli._app import app, main
from tests.manual import DOCS, INPUTS, NEEDS_A_GPU, PAGES, ROOT, blocks, local_cluster

# A failed number, or an object that was printed in place of its value.
BROKEN = re.compile(r".*(?:\bnan\b| at 0x[0-9a-f]+>|<bound method).*", re.IGNORECASE)
SCHEDULER = "tcp://scheduler:8786"
# These take long, or need a cluster, and have tests of their own.
TESTED_ELSEWHERE = {"demo", "doctor", "--workers", "--scheduler"}


def each(pages):
    return pytest.mark.parametrize("page", list(pages), ids=lambda page: page.name)


def commands(page):
    """Each command's words, with all that its synopsis makes optional."""
    lines = re.findall(r"^condrisk (.*)", "".join(blocks(page, "(?:text|sh)")), re.MULTILINE)
    return [shlex.split(re.sub(r"[][]", "", line), comments=True) for line in lines]


def runnable_commands(page):
    return [words for words in commands(page) if not TESTED_ELSEWHERE & set(words)]


@pytest.fixture
def folder(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if page.name in INPUTS:
        INPUTS[page.name](tmp_path)
    return tmp_path


@each(filter(blocks, PAGES))
def test_examples_run_and_print_nothing_broken(page, folder, capsys):
    names = {"__name__": "__main__"}
    with matplotlib.rc_context({"backend": "agg"}), ExitStack() as stack:
        stack.callback(plt.close, "all")
        address = None
        for block in blocks(page):
            assert "tcp://" not in block.replace(SCHEDULER, "")
            if SCHEDULER in block:
                address = address or stack.enter_context(local_cluster()).scheduler_address
                block = block.replace(SCHEDULER, address)
            if not NEEDS_A_GPU.search(block):
                exec(compile(block, str(page), "exec"), names)
    assert BROKEN.findall(capsys.readouterr().out) == []
    pictures = re.findall(r"\]\((tutorial-\w+\.png)\)", page.read_text("utf-8"))
    assert page.name != "tutorial.md" or sorted(pictures) == sorted(
        p.name for p in folder.iterdir()
    )


def test_examples_that_need_a_gpu_run_on_the_stand_in():
    done = subprocess.run(
        [sys.executable, "-m", "tests.manual"], cwd=ROOT, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert {"dask.md", "gpu.md"} <= set(done.stdout.split())


@each(PAGES)
def test_no_example_is_marked_so_that_it_is_skipped(page):
    assert blocks(page, "(?:py|python3|pycon)") == []


@each(page for page in PAGES if page.name in INPUTS and runnable_commands(page))
def test_commands_run(page, folder, capsys):
    for words in runnable_commands(page):
        with pytest.raises(SystemExit) as ended:
            main(words)
        assert ended.value.code == 0, (words, capsys.readouterr().err)


@each(filter(commands, PAGES))
def test_commands_have_the_flags_that_are_shown(page):
    for name, *words in commands(page):
        options = typer.main.get_command(app).commands[name].params
        flags = {flag for option in options for flag in option.opts + option.secondary_opts}
        assert {word for word in words if word.startswith("--")} <= flags


@each(PAGES)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_every_page_is_in_the_nav_once():
    listed = re.findall(r"^ +- (?:.*: )?(\S+\.md)$", (ROOT / "mkdocs.yml").read_text("utf-8"), re.M)
    assert sorted(listed) == sorted(page.name for page in DOCS.glob("*.md"))


def test_the_api_page_names_everything_public():
    words = set(re.findall(r"\w+", (DOCS / "api.md").read_text("utf-8")))
    assert set(cr.__all__) - words == set()


@pytest.mark.skipif(not find_spec("mkdocs"), reason="needs the docs extra")
def test_the_site_builds_whole_and_asks_nothing_of_other_hosts(tmp_path):
    """The build is strict, so it also fails on a link to a heading that is not there."""
    build = [sys.executable, "-m", "mkdocs", "build", "--site-dir", tmp_path]
    done = subprocess.run(build, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    html = "".join(page.read_text("utf-8") for page in tmp_path.rglob("*.html"))
    assert set(cr.__all__) - set(re.findall(r'id="condrisk\.(\w+)"', html)) == set()
    assert re.findall(r'<(?:link|script|img)\b[^>]*="(?:https?:)?//[^>]*>', html) == []
    assert re.findall(r"\| ?--- ?\|", html) == [], "a table needs a blank line before it"
