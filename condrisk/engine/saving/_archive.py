"""Saved models: a zip of `model.json` and NumPy arrays, with no pickle."""

import io
import json
import math
import os
import zipfile
from typing import Any, BinaryIO

import numpy as np
from sklearn.exceptions import NotFittedError
from sklearn.utils.validation import check_is_fitted

from condrisk._schema import kind_of
from condrisk.engine.adjustments._result import XVAResult
from condrisk.engine.saving import _xva_kinds  # noqa: F401  It declares kinds.
from condrisk.engine.saving._kinds import MODELS
from condrisk.engine.saving._migrations import MIGRATIONS
from condrisk.engine.saving._tree import decode, encode
from condrisk.errors import FileFormatError, InputError
from condrisk.io._atomic import check_path, file_to_write, write_file
from condrisk.learners.tails import Tail

FORMAT_VERSION = 2

_FORMAT = "condrisk model"
INDEX = "model.json"
_MOST_INFLATED_BYTES = 1 << 30


def save(model: Any, path: str | os.PathLike[str]) -> None:
    """Write a fitted model to one file, for `load`.

    The file appears whole or not at all, and an earlier one is replaced only on success.

    Parameters
    ----------
    model : estimator, tail, DynamicMargin or XVAResult
        It must be fitted, and hold only condrisk's own classes.
    path : path
        The file to write, in a folder that exists.
    """
    if not _is_model(model):
        names = ", ".join(kind.__name__ for kind in MODELS)
        raise InputError(
            f"model must be one of {names} or condrisk's own tails; got {type(model).__name__}"
        )
    try:
        _check_fitted(model)
    except NotFittedError:
        raise InputError(f"model must be fitted to be saved; got {model!r}") from None
    model = model._settled() if isinstance(model, XVAResult) else model
    arrays: list[np.ndarray] = []
    tree = encode(model, arrays)
    index = {"format": _FORMAT, "version": FORMAT_VERSION, "arrays": len(arrays), "model": tree}
    write_file(file_to_write(path), lambda file: write_archive(file, index, arrays))


def load(path: str | os.PathLike[str]) -> Any:
    """Read a model that `save` wrote, in this release or an earlier one.

    Nothing that the file names is imported or run.

    Parameters
    ----------
    path : path
        The file.

    Returns
    -------
    estimator, tail, DynamicMargin or XVAResult
        It predicts as the saved model did.

    Raises
    ------
    FileFormatError
        If the file is absent, foreign, damaged or too new, or has a field that is missing, unknown
        or of the wrong type.
    """
    try:
        with check_path(path).open("rb") as file:
            return _read(file)
    except OSError as error:
        raise FileFormatError(f"{path}: {error.strerror or 'it is damaged'}") from None
    except FileFormatError as error:
        raise FileFormatError(f"{path}: {error}") from None


def _is_model(model: Any) -> bool:
    return kind_of(model) is not None and (type(model) in MODELS or isinstance(model, Tail))


def _check_fitted(model: Any) -> None:
    if not isinstance(model, XVAResult):
        check_is_fitted(model)


def write_archive(file: BinaryIO, index: dict[str, Any], arrays: list[np.ndarray]) -> None:
    """Write a zip of the JSON `index` and the arrays."""
    # Entries carry no time, so that the same model always gives the same bytes.
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo(INDEX), json.dumps(index, allow_nan=False))
        for number, array in enumerate(arrays):
            with archive.open(zipfile.ZipInfo(f"{number}.npy"), "w", force_zip64=True) as entry:
                np.lib.format.write_array(entry, array, version=(1, 0), allow_pickle=False)


def read_arrays(archive: zipfile.ZipFile, count: int) -> list[np.ndarray]:
    return [_array(archive.read(f"{number}.npy")) for number in range(count)]


def _read(file: BinaryIO) -> Any:
    head = file.read(64)
    if not (head.startswith(b"PK") and (INDEX.encode() in head or zipfile.is_zipfile(file))):
        raise FileFormatError("it is not a condrisk model" if head else "it is empty")
    try:
        with zipfile.ZipFile(file) as archive:
            index = _index(archive, os.fstat(file.fileno()).st_size)
            arrays = read_arrays(archive, index["arrays"])
        tree = index["model"]
        for version in range(index["version"], FORMAT_VERSION):
            MIGRATIONS[version](tree)
        model = decode(tree, arrays)
        if not _is_model(model):
            raise ValueError("it holds no model")
        _check_fitted(model)
    except (FileFormatError, MemoryError):
        raise
    except Exception as error:  # zipfile, json and NumPy each fail in several ways of their own
        detail = " ".join(f"{type(error).__name__}: {error}".split())[:160]
        raise FileFormatError(f"it is truncated or damaged ({detail})") from None
    return model


def _index(archive: zipfile.ZipFile, size: int) -> dict[str, Any]:
    if INDEX not in archive.namelist():
        raise FileFormatError("it is not a condrisk model")
    if sum(entry.file_size for entry in archive.infolist()) > size + _MOST_INFLATED_BYTES:
        raise FileFormatError("it would grow by over 1 GiB when unpacked, as no saved model does")
    index = json.loads(archive.read(INDEX))
    if not isinstance(index, dict) or index.get("format") != _FORMAT:
        raise FileFormatError("it is not a condrisk model")
    if index["version"] > FORMAT_VERSION:
        raise FileFormatError(
            f"its format version is {index['version']}, which is newer than this release's "
            f"{FORMAT_VERSION}; upgrade condrisk to read it"
        )
    return index


def _array(data: bytes) -> np.ndarray:
    """Sized by the bytes that are there, whatever the header claims."""
    stream = io.BytesIO(data)
    np.lib.format.read_magic(stream)
    shape, fortran, dtype = np.lib.format.read_array_header_1_0(stream)
    if dtype.kind not in "biuf" or math.prod(shape) * dtype.itemsize != len(data) - stream.tell():
        raise ValueError("an array is not of the size and type that it claims")
    flat = np.frombuffer(data, dtype, offset=stream.tell()).astype(dtype.newbyteorder("="))
    return flat.reshape(shape, order="F" if fortran else "C")
