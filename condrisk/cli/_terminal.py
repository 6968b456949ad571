"""Messages, on standard error so that results can be piped."""

import sys

from condrisk._progress import printable


def tell(message: str) -> None:
    print(printable(message), file=sys.stderr, flush=True)
