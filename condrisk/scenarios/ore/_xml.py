"""ORE's XML files as trees. No entity is expanded, and nothing outside the file is opened."""

import math
import re
from pathlib import Path
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from condrisk.errors import FileFormatError
from condrisk.io._bytes import decode, fault, read_bytes

_MAX_BYTES = 1 << 30
_MAX_EXPANSION = 200
_DECLARED = re.compile(rb"""\s*<\?xml[^>]*encoding=["']([\w-]+)""")
# ORE's parser allows "--" within a comment, and a declaration after blank lines.
_IGNORED = re.compile(r"(<!\[CDATA\[.*?(?:\]\]>|\Z))|<!--.*?(?:-->|\Z)|<\?xml\s[^>]*>?", re.DOTALL)
_TRUTHS = dict.fromkeys(("y", "yes", "true", "1"), True)
_TRUTHS |= dict.fromkeys(("n", "no", "false", "0"), False)


def read_xml(path: Path, root: str) -> Element:
    """The file's tree, whose top element must be `root`."""
    text = _IGNORED.sub(lambda found: found[1] or "\n" * found[0].count("\n"), _text(path))

    def refuse(name: str, *_: object) -> None:
        raise fault(path, f"declares the entity {name!r}; ORE's files have none")

    builder, parser = TreeBuilder(), expat.ParserCreate()
    parser.EntityDeclHandler = parser.SkippedEntityHandler = refuse
    parser.StartElementHandler, parser.EndElementHandler = builder.start, builder.end
    parser.CharacterDataHandler = builder.data
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        raise fault(path, f"is not well-formed XML ({error})") from None
    tree = builder.close()
    if tree.tag != root:
        raise fault(path, f"should start with <{root}>; got <{tree.tag}>")
    return tree


def text_of(parent: Element, child: str = ".") -> str:
    """Empty if there is no such child."""
    return (parent.findtext(child) or "").strip()


def truth(path: Path, name: str, text: str, default: bool = False) -> bool:
    if text and text.lower() not in _TRUTHS:
        raise fault(path, f"{name} must be Y or N, or true or false; got {text!r}")
    return _TRUTHS[text.lower()] if text else default


def number(path: Path, name: str, text: str, default: float | None = None) -> float:
    try:
        value = default if default is not None and not text else float(text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise fault(path, f"{name} must be a number; got {text!r}")
    return value


def _text(path: Path) -> str:
    raw = read_bytes(path, _MAX_BYTES, _MAX_EXPANSION)
    try:
        return decode(path, raw)
    except FileFormatError:
        declared = _DECLARED.match(raw)
        try:
            return raw.decode(declared[1].decode() if declared else "utf-8")
        except (LookupError, UnicodeError):
            # ORE reads bytes, so a legacy code page in a comment does not trouble it.
            return raw.decode("latin-1")
