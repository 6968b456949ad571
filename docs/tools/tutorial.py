"""Runs the tutorial's code, and rewrites the pictures and the output that its page shows."""

import contextlib
import io
import re
from pathlib import Path

PAGE = Path(__file__).parents[1] / "tutorial.md"
CELL = re.compile(r"^(```python\n(.*?)^```\n)(?:\n```text\n.*?^```\n)?", re.DOTALL | re.MULTILINE)


def main() -> None:
    names = {"__name__": "__main__"}

    def run(cell: re.Match[str]) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(cell[2], names)
        shown = "".join(f"{line.rstrip()}\n" for line in printed.getvalue().splitlines())
        return f"{cell[1]}\n```text\n{shown}```\n" if shown else cell[1]

    with contextlib.chdir(PAGE.parent):
        PAGE.write_text(CELL.sub(run, PAGE.read_text("utf-8")), "utf-8")


if __name__ == "__main__":
    main()
