"""Writing files so that all appear or none does."""

import os
import secrets
import shutil
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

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


def check_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be a file's name; got {type(path).__name__}")
    return Path(path)


def file_to_write(path: Any) -> Path:
    """The file that `path` names or links to, whose folder must exist."""
    target = Path(os.path.realpath(check_path(path)))
    if target.is_dir() or not target.parent.is_dir():
        cause = "it is a folder" if target.is_dir() else "its folder does not exist"
        raise InputError(f"cannot write {path}: {cause}")
    return target


def write_file(target: Path, write: Callable[[BinaryIO], object]) -> None:
    """Write through to the disk. An earlier file keeps its mode, and stays on any failure."""
    partial = target.with_name(f".{secrets.token_hex(8)}.partial")
    try:
        with partial.open("xb") as file:
            write(file)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            partial.chmod(target.stat().st_mode)
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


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
