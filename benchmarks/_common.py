"""What every benchmark needs: outside data, timing, and its table in the docs."""

import importlib.util
import os
import re
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from types import ModuleType
from typing import Any

ROOT = Path(__file__).parents[1]
SHARED = Path(os.environ.get("CONDRISK_SHARED", ROOT.parent / "shared"))


def shared(relative: str) -> Path:
    """The path of an outside file or folder; ends the benchmark, saying why, if it is absent."""
    path = SHARED / relative
    if not path.exists():
        print(f"skipped: {relative} is outside data; set CONDRISK_SHARED to its folder")
        sys.exit(0)
    return path


def reference(name: str) -> ModuleType:
    """A module of reference problems."""
    spec = importlib.util.spec_from_file_location(name, shared(f"reference/{name}.py"))
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def timed(work: Callable[[], Any], repeats: int = 1) -> tuple[Any, float]:
    """The result of `work`, and its best wall time in seconds."""
    best = float("inf")
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        best = min(best, time.perf_counter() - start)
    return result, best


def publish(name: str, rows: Sequence[Mapping[str, Any]]) -> None:
    """Print a Markdown table, and put it between `<!-- name -->` and `<!-- /name -->` in docs/."""
    header = list(dict.fromkeys(key for row in rows for key in row))
    lines = [header, ["---"] * len(header), *([row.get(key, "") for key in header] for row in rows)]
    table = "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
    print(table, end="\n\n", flush=True)
    slot = re.compile(rf"(<!-- {re.escape(name)} -->\n).*?(<!-- /{re.escape(name)} -->)", re.DOTALL)
    for page in (ROOT / "docs").rglob("*.md"):
        text, found = slot.subn(lambda m: f"{m[1]}{table}\n{m[2]}", page.read_text("utf-8"))
        if found:
            page.write_text(text, "utf-8")


def timed_on_cpu(work: Callable[..., Any], *args: Any, **kwargs: Any) -> tuple[Any, float]:
    """The result of one call, and its CPU seconds."""
    start = time.process_time()
    return work(*args, **kwargs), time.process_time() - start
