"""The grids of finished netting sets, moved out of memory into one nameless temporary file.

They come back as ordinary arrays that are mapped to it. So the system reads one only when it is
used, a pickle copies it, and the file goes with the last of them. No checkpoint is relied on.
"""

import io
import mmap
import pickle
import tempfile
import weakref
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import IO, Any, TypeVar

import numpy as np

T = TypeVar("T")

_KEPT_IN_MEMORY = 16 << 20
_SMALL = 2048
_ALIGNMENT = 64
_MAPS: weakref.WeakSet[mmap.mmap] = weakref.WeakSet()


def release_pages() -> None:
    """Let go of the grids' pages that have been read. They are read again if they are needed."""
    if hasattr(mmap, "MADV_DONTNEED"):  # Windows has none.
        for each in list(_MAPS):
            each.madvise(mmap.MADV_DONTNEED)


def in_turn(results: Mapping[str, T]) -> Iterator[tuple[str, T]]:
    """The items, for a loop that reads every set's grids and should hold only one set's."""
    for item in results.items():
        yield item
        release_pages()


class Spool:
    """Takes objects in turn, and gives them back once it is closed.

    Attributes
    ----------
    fault : OSError or None
        Why some had to stay in memory.
    """

    def __init__(self) -> None:
        self.fault: OSError | None = None
        self._file: IO[bytes] | None = None
        self._map: mmap.mmap | None = None
        self._room = _KEPT_IN_MEMORY

    def put(self, value: T) -> Callable[[], T]:
        """The function that gives it back. Its pickle never leaves this process's memory."""
        splitter = _Splitter(rest := io.BytesIO())
        splitter.dump(value)
        grids = splitter.grids
        self._room -= sum(grid.nbytes for grid in grids.values())
        if self._room < 0 and self.fault is None:
            try:
                places = {key: self._write(grid) for key, grid in grids.items()}
            except OSError as error:  # A full disk should not cost the result.
                self.fault = error
            else:
                return partial(self._read, rest.getvalue(), places)
        return lambda: value

    def close(self) -> None:
        if self._file is not None:
            with self._file as file:
                if file.tell():
                    self._map = mmap.mmap(file.fileno(), 0)
                    _MAPS.add(self._map)
            self._file = None

    def _write(self, grid: np.ndarray) -> dict[str, Any]:
        self._file = file = self._file or tempfile.TemporaryFile(buffering=0, prefix="condrisk-")  # noqa: SIM115
        offset = file.seek(-file.tell() % _ALIGNMENT, io.SEEK_CUR)
        data = np.ascontiguousarray(grid).reshape(-1).view(np.uint8).data
        while data:
            data = data[file.write(data) :]
        return {"shape": grid.shape, "dtype": grid.dtype, "offset": offset}

    def _read(self, rest: bytes, places: dict[int, dict[str, Any]]) -> Any:
        grids = {key: np.ndarray(buffer=self._map, **place) for key, place in places.items()}
        return _Joiner(rest, grids).load()


class _Splitter(pickle.Pickler):
    """Pickles all but the large arrays."""

    def __init__(self, file: IO[bytes]) -> None:
        super().__init__(file)
        self.grids: dict[int, np.ndarray] = {}

    def persistent_id(self, part: Any) -> int | None:
        if type(part) is np.ndarray and part.nbytes > _SMALL and part.dtype.kind in "biuf":
            self.grids[id(part)] = part
            return id(part)
        return None


class _Joiner(pickle.Unpickler):
    def __init__(self, rest: bytes, grids: dict[int, np.ndarray]) -> None:
        super().__init__(io.BytesIO(rest))
        self._grids = grids

    def persistent_load(self, key: int) -> np.ndarray:
        return self._grids[key]
