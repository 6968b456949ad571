"""The list of commands, and how errors and warnings reach the terminal."""

import sys
import warnings
from collections.abc import Sequence
from typing import Annotated, Any

import typer

from condrisk._version import __version__
from condrisk.cli._backtest import backtest
from condrisk.cli._demo import demo
from condrisk.cli._doctor import doctor
from condrisk.cli._export import export
from condrisk.cli._fit import fit
from condrisk.cli._margin import margin
from condrisk.cli._predict import predict
from condrisk.cli._printing import tell
from condrisk.cli._tail import tail
from condrisk.cli._xva import xva
from condrisk.errors import InputError

_INTERRUPTED = 130
# Typer takes this class from Click or from its own copy, by version, and exports neither.
_UsageError: Any = typer.BadParameter.__base__

app = typer.Typer(
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (demo, margin, xva, fit, predict, export, tail, backtest, doctor):
    app.command()(command)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"condrisk {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """Conditional mean, Value-at-Risk and Expected Shortfall from simulated paths."""


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command and exit. A failure gets one line on standard error.

    The status is then 1 for bad input, 2 for bad usage and 130 for Ctrl-C.

    Parameters
    ----------
    arguments : sequence of str, optional
        The command and its flags; by default those of this process.
    """
    if not (sys.argv[1:] if arguments is None else arguments):
        arguments = ["--help"]
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: tell(f"warning: {message}")
        status, problem = _run(arguments)
    if problem:
        tell(f"error: {problem}")
    sys.exit(status)


def _run(arguments: Sequence[str] | None) -> tuple[int, str | None]:
    try:
        status = app(arguments, prog_name="condrisk", standalone_mode=False) or 0
    except _UsageError as error:
        command = error.ctx.command_path if error.ctx else "condrisk"
        return 2, f"{error.format_message()} (see `{command} --help`)"
    except (KeyboardInterrupt, typer.Abort):
        status = _INTERRUPTED
    except (InputError, OSError, ImportError) as error:
        return 1, str(error)
    except MemoryError:
        return 1, "out of memory; try fewer rows, paths or dates"
    return status, "interrupted" if status == _INTERRUPTED else None
