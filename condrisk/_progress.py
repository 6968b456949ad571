"""What a long job is doing, shown on standard error if its caller asked for it.

Deep code says where it is, and never needs to know whether anyone is watching:

    with within("location"):
        for candidate in candidates:
            report(candidate.name)  # "... > margin received > location > additive"

A public entry point wraps its work in `showing(progress)`. A call of `report` costs about a
microsecond, as the display only looks at the latest step now and then. The display and the
nesting live in a context variable, so each thread has its own: a worker thread is silent unless it
runs in `contextvars.copy_context()`.
"""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from dataclasses import dataclass

from condrisk.errors import InputError

_SECONDS_BETWEEN_LINES = 5.0


@dataclass
class _Display:
    """Steps are only assigned here, with no lock, so a thread or a fork cannot block on it."""

    on_outermost: Callable[[], None] = lambda: None
    step: str = ""


_WATCHED: ContextVar[tuple[_Display, tuple[str, ...]] | None] = ContextVar("progress", default=None)


def report(step: str) -> None:
    """Say what is being done now, inside every enclosing `within`."""
    if (watched := _WATCHED.get()) is None:
        return
    display, outer = watched
    display.step = " > ".join((*outer, step))
    if not outer:
        display.on_outermost()


@contextmanager
def within(step: str) -> Iterator[None]:
    """Report `step`, and put it before every step that is reported inside."""
    report(step)
    watched = _WATCHED.get()
    token = _WATCHED.set(watched and (watched[0], (*watched[1], step)))
    try:
        yield
    finally:
        _WATCHED.reset(token)


def showing(progress: bool) -> AbstractContextManager[None]:
    """For a `progress` argument. Inside a job that is already shown, steps join its display."""
    return shown() if check_progress(progress) and _WATCHED.get() is None else nullcontext()


def check_progress(progress: bool) -> bool:
    if type(progress).__name__ != "bool":  # NumPy's too, which `--help` must not wait to import.
        raise InputError(f"progress must be True or False; got {progress!r}")
    return bool(progress)


@contextmanager
def shown(outermost: bool = True) -> Iterator[None]:
    """A live line on a terminal. Elsewhere, a line with the latest step every few seconds.

    With `outermost`, a step that is inside no other gets its line at once. Without it a quick job
    logs nothing, so that an error is the only line.
    """
    with _live_line() if sys.stderr.isatty() else _logged(outermost) as display:
        token = _WATCHED.set((display, ()))
        try:
            yield
        finally:
            _WATCHED.reset(token)


def printable(text: str) -> str:
    """`text` on one line, with no control character that a file or trade name brought in."""
    return "".join(char if char.isprintable() else " " for char in text)


@contextmanager
def _live_line() -> Iterator[_Display]:
    from rich.console import Console
    from rich.live import Live
    from rich.spinner import Spinner
    from rich.text import Text

    display, spinner, start = _Display(), Spinner("dots"), time.monotonic()
    console = Console(stderr=True)

    def line() -> Spinner:
        minutes, seconds = divmod(int(time.monotonic() - start), 60)
        clock, step = f"{minutes}:{seconds:02} ", printable(display.step or "Starting")
        room = max(console.width - len(clock) - 3, 8)
        if len(step) > room:  # Both ends matter: the job, and the step that is moving.
            step = f"{step[: room // 2 - 2]}...{step[1 - room // 2 :]}"
        spinner.update(text=Text(clock + step))
        return spinner

    with Live(console=console, get_renderable=line, transient=True, redirect_stdout=False):
        yield display


@contextmanager
def _logged(outermost: bool) -> Iterator[_Display]:
    stream, done, last = sys.stderr, threading.Event(), ""

    def write() -> None:
        nonlocal last
        if (step := display.step) != last:
            last = step
            stream.write(printable(step) + "\n")
            stream.flush()

    def keep_writing() -> None:
        while not done.wait(_SECONDS_BETWEEN_LINES):
            write()

    display = _Display(write) if outermost else _Display()
    writer = threading.Thread(target=keep_writing, name="condrisk-progress", daemon=True)
    writer.start()
    try:
        yield display
    finally:
        done.set()
        writer.join()
