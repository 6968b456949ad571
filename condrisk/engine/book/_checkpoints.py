"""Finished netting sets on disk, one file to each: a zip of JSON and arrays, with no pickle."""

import builtins
import json
import shutil
import zipfile
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from condrisk import errors
from condrisk.engine.book._fingerprint import fingerprint
from condrisk.engine.book._task import Valuation
from condrisk.engine.saving._archive import INDEX, read_arrays, write_archive
from condrisk.engine.saving._tree import decode, encode
from condrisk.engine.whole._contribution import Contribution
from condrisk.io._atomic import check_writable, write_all, write_file

_FORMAT = "condrisk checkpoint 3"
_CATEGORIES = {
    name: kind
    for name, kind in (vars(builtins) | vars(errors)).items()
    if isinstance(kind, type) and issubclass(kind, Warning)
}


@dataclass(frozen=True)
class Checkpoints:
    """A folder of finished netting sets."""

    folder: Path

    def __post_init__(self) -> None:
        check_writable(self.folder)

    def write(self, name: str, valuation: Valuation) -> None:
        arrays: list[np.ndarray] = []
        index = {
            "format": _FORMAT,
            "netting_set": name,
            "fingerprint": valuation.fingerprint,
            "warnings": [(_known_name(kind), message) for kind, message in valuation.notices],
            "result": encode(valuation.result, arrays),
            "contribution": encode(valuation.contribution and vars(valuation.contribution), arrays),
            "arrays": len(arrays),
        }

        def write(path: Path) -> None:
            write_file(path, lambda file: write_archive(file, index, arrays))

        write_all(self.folder, {self._path(name).name: write})

    def read(self, name: str) -> Valuation | None:
        """None if the file is absent or damaged; the zip has a checksum of every entry."""
        try:
            with zipfile.ZipFile(self._path(name)) as archive:
                if any(entry.compress_type for entry in archive.infolist()):
                    return None
                index = json.loads(archive.read(INDEX))
                if (index["format"], index["netting_set"]) != (_FORMAT, name):
                    return None
                arrays = read_arrays(archive, index["arrays"])
            notices = [(_CATEGORIES[kind], str(message)) for kind, message in index["warnings"]]
            parts = decode(index.get("contribution"), arrays)
            contribution = Contribution(**parts) if parts else None
            result = decode(index["result"], arrays)
            return Valuation(result, notices, index["fingerprint"], contribution)
        except Exception:  # zipfile, json and NumPy each fail in several ways of their own
            return None

    def remove(self, names: Iterable[str]) -> None:
        """Delete these sets' files, and the folder if it holds nothing else."""
        with suppress(OSError):
            for name in names:
                self._path(name).unlink(missing_ok=True)
            for staging in self.folder.glob(".partial-*"):  # Left by a run stopped in mid-write.
                shutil.rmtree(staging)
            self.folder.rmdir()

    def _path(self, name: str) -> Path:
        # A name may hold a slash, or differ from another only by case.
        return self.folder / f"{fingerprint(name)[:32]}.xva"


def _known_name(category: type[Warning]) -> str:
    return next(kind.__name__ for kind in category.__mro__ if kind in _CATEGORIES.values())
