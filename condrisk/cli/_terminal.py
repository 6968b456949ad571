"""Messages and progress, on standard error so that results can be piped."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager


def printable(text: str) -> str:
    """`text` on one line, with no control character that a file or trade name brought in."""
    return "".join(char if char.isprintable() else " " for char in text)


def tell(message: str) -> None:
    print(printable(message), file=sys.stderr, flush=True)


@contextmanager
def progress(log: bool = True) -> Iterator[Callable[[str], None]]:
    """A function to announce each step: a spinner on a terminal, or else lines if `log`."""
    if not sys.stderr.isatty():
        yield tell if log else lambda step: None
        return
    from rich.console import Console
    from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

    columns = SpinnerColumn(), TextColumn("{task.description}", markup=False), TimeElapsedColumn()
    with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task("Starting", total=None)
        yield lambda step: bar.update(task, description=printable(step))
