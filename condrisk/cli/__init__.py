"""The `condrisk` command. Commands import the engine only when they run, so help is quick."""

from condrisk.cli._app import main

__all__ = ["main"]
