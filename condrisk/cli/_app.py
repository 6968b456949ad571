"""The list of commands, and how errors and warnings reach the terminal."""

import sys
import warnings
from collections.abc import Sequence

import typer

from condrisk.cli._demo import demo
from condrisk.cli._doctor import doctor
from condrisk.cli._margin import margin
from condrisk.cli._terminal import tell
from condrisk.cli._xva import xva
from condrisk.errors import InputError

app = typer.Typer(
    help="Conditional mean, Value-at-Risk and Expected Shortfall from simulated paths.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (demo, margin, xva, doctor):
    app.command()(command)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command and exit. Bad input gets one line on standard error and status 1."""
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: tell(f"warning: {message}")
        try:
            app(arguments, prog_name="condrisk")
        except (InputError, OSError) as error:
            tell(f"error: {error}")
            sys.exit(1)
        except MemoryError:
            tell("error: out of memory; try fewer paths or dates")
            sys.exit(1)
