"""A run's warnings, kept for its report."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def recorded_warnings() -> Iterator[list[str]]:
    """A list that grows with each distinct warning, which is still shown as it would have been."""
    messages: list[str] = []
    with warnings.catch_warnings():
        show = warnings.showwarning

        def record(message: Warning | str, *rest: Any, **named: Any) -> None:
            if str(message) not in messages:
                messages.append(str(message))
                show(message, *rest, **named)

        warnings.showwarning = record
        yield messages
