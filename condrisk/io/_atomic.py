"""Writing files so that all appear or none does."""

import os
import secrets
import shutil
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from condrisk.errors import InputError

Writer = Callable[[Path], object]
"""Makes one file at the path that it is given."""


def text_writer(text: str) -> Writer:
    return lambda path: path.write_text(text, encoding="utf-8")


def check_writable(folder: Path) -> None:
    """Refuse, before any long work, a folder that could not be made or written to."""
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not existing.is_dir() or not os.access(existing, os.W_OK | os.X_OK):
        raise InputError(f"cannot write to {folder}: {existing} is not a writable folder")


def check_not_inputs(outputs: Iterable[Path], *inputs: Path | None) -> None:
    """Refuse to write a result over a file that it is made from."""
    for output in outputs:
        if is_among(output, inputs):
            raise InputError(f"cannot write {output}: it is an input")


def is_among(path: Path, others: Iterable[Path | None]) -> bool:
    """Whether `path` exists and is one of `others`, under any name or link."""
    return path.exists() and any(each and each.exists() and path.samefile(each) for each in others)


def write_all(folder: Path, writers: Mapping[str, Writer]) -> None:
    """Have each writer make its named file. On any failure the folder is left as it was."""
    if blocked := [name for name in writers if (folder / name).is_dir()]:
        raise InputError(f"cannot write {folder / blocked[0]}: it is a folder")
    created = [path for path in (folder, *folder.parents) if not path.exists()]
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with _staging_in(folder) as staging:
            for name, write in writers.items():
                write(staging / name)
            with _staging_in(staging) as earlier:
                _move_in(staging, earlier, folder, list(writers))
    except BaseException:
        for path in created:
            with suppress(OSError):
                path.rmdir()
        raise


@contextmanager
def _staging_in(folder: Path) -> Iterator[Path]:
    """A temporary folder that inherits the permissions of `folder`.

    Those of `tempfile` have mode 0o700, which on Windows is an access list for the owner alone.
    A file made there inherits that list, and keeps it when it is moved out.
    """
    staging = folder / f".partial-{secrets.token_hex(4)}"
    staging.mkdir()
    try:
        yield staging
    finally:
        shutil.rmtree(staging, ignore_errors=True)


def _move_in(staging: Path, earlier: Path, folder: Path, names: list[str]) -> None:
    try:
        for name in names:
            with suppress(FileNotFoundError):
                os.replace(folder / name, earlier / name)
            os.replace(staging / name, folder / name)
    except BaseException:
        for name in names:
            if (earlier / name).exists():
                os.replace(earlier / name, folder / name)
            elif not (staging / name).exists():
                (folder / name).unlink()
        raise
