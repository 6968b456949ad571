"""MkDocs hooks, which let the same pages be read in a clone and as a site."""

import re
from dataclasses import is_dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

import condrisk

ROOT = Path(__file__).parents[2]
OUTSIDE_LINK = re.compile(r"\]\(\.\./([^)#]+)\)")
DOCSTRINGS = re.compile(r"^<!-- docstrings: (.+) -->$", re.MULTILINE)
TABLE_ROW = re.compile(r"^\|.*", re.MULTILINE)
CODE = re.compile(r"`[^`]*`")


def on_files(files: Files, config: Any) -> Files:
    """Give a page to each file outside docs/ that the manual links to."""
    pages = files.documentation_pages()
    for name in {name for page in pages for name in OUTSIDE_LINK.findall(page.content_string)}:
        path = ROOT / name
        listing = f"# {name}\n\n````{path.suffix[1:]}\n{path.read_text('utf-8')}````\n"
        files.append(File.generated(config, f"source/{name}.md", content=listing))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    markdown = OUTSIDE_LINK.sub(r"](source/\1.md)", markdown)
    markdown = TABLE_ROW.sub(_with_plain_bars, markdown)
    return DOCSTRINGS.sub(_docstrings, markdown)


def _with_plain_bars(row: re.Match[str]) -> str:
    """GitHub needs a bar escaped in a table's code, where MkDocs would show the backslash."""
    return CODE.sub(lambda code: code[0].replace(r"\|", "|"), row[0])


def _docstrings(marker: re.Match[str]) -> str:
    """A mkdocstrings entry for each name that the listed packages export."""
    names = (name for package in marker[1].split() for name in import_module(package).__all__)
    return "\n\n".join(map(_entry, sorted(names, key=str.lower)))


def _entry(name: str) -> str:
    """A result shows no constructor, since users do not build one."""
    value = getattr(condrisk, name)
    is_result = is_dataclass(value) and "Parameters" not in (value.__doc__ or "")
    options = "\n    options: { merge_init_into_class: false }" if is_result else ""
    return f"::: condrisk.{name}{options}"
