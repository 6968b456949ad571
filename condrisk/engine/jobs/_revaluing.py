"""What an XVA run is asked for beyond today's figures, and the bases that it keeps and reads."""

import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from condrisk.engine._spool import release_pages
from condrisk.engine.adjustments._result import XVAResult
from condrisk.engine.book._fingerprint import fingerprint
from condrisk.engine.book._task import Extras
from condrisk.engine.jobs._book_inputs import BookInputs
from condrisk.engine.jobs._cubes import CubeReader
from condrisk.engine.saving._archive import load, save
from condrisk.errors import DataWarning, FileFormatError, InputError
from condrisk.io._atomic import check_writable, write_all
from condrisk.scenarios._job import read_trades


@dataclass(frozen=True)
class Revaluing:
    """The flags of `condrisk xva` that revalue a book. `scenarios` are each NAME=SOURCE."""

    sensitivities: bool = False
    scenarios: Sequence[str] = ()
    by_trade: bool = False
    add_trades: Path | None = None
    base: Path | None = None
    save_base: Path | None = None
    whole_book: bool = False
    reader: CubeReader = field(default_factory=CubeReader)

    def __post_init__(self) -> None:
        if self.save_base is not None:
            check_writable(self.save_base)
        if self.base is not None and not self.base.is_dir():
            raise InputError(f"--base must be a folder that --save-base wrote; got {self.base}")

    @property
    def settings(self) -> dict[str, Any]:
        """Those that were given, for a report."""
        return {name: value for name, value in vars(self).items() if value and name != "reader"}

    def prepared(self, book: BookInputs) -> "RevaluingBook":
        """Read and check all that the flags name, before any set is valued."""
        if self.add_trades is not None and len(book.terms) > 1:
            raise InputError(f"--add-trades needs one --netting-set, from {list(book.terms)}")
        if self.add_trades is not None and "simulation_seed" not in book.facts:
            raise InputError("--add-trades needs a job, whose paths the new trades are valued on")
        bumped = {}
        for given in self.scenarios:
            name, _, source = given.partition("=")
            if not (name and source) or name in bumped or name in book.stress:
                raise InputError(f"--scenario must be NAME=SOURCE, with a new name; got {given!r}")
            bumped[name] = BookInputs.paths_only(Path(source), list(book.terms), self.reader)
        if self.base is not None:
            missing = [name for name in book.terms if not (self.base / _file(name)).exists()]
            if len(missing) == len(book.terms):
                raise InputError(f"{self.base} holds no base for {missing[0]!r}; use --save-base")
            for name in missing:
                message = f"netting set {name!r} has no base in {self.base}, and is fitted afresh"
                warnings.warn(message, DataWarning, stacklevel=2)
            if self.whole_book:
                message = "the whole book's figures are fitted afresh; only the sets' use the base"
                warnings.warn(message, DataWarning, stacklevel=2)
        trades = () if self.add_trades is None else tuple(read_trades(self.add_trades))
        return RevaluingBook(self, book, bumped, trades)

    def keep(self, results: Mapping[str, XVAResult]) -> None:
        """Write the bases, if they were asked for."""

        def write(name: str, path: Path) -> None:
            save(results[name], path)
            release_pages()

        if self.save_base is not None:
            write_all(self.save_base, {_file(name): partial(write, name) for name in results})


@dataclass(frozen=True)
class RevaluingBook:
    """Gives each netting set's `Extras` as its turn comes."""

    flags: Revaluing
    book: BookInputs
    bumped: Mapping[str, BookInputs]
    new_trades: tuple[Any, ...]

    def extras(self, name: str, device: str) -> Extras:
        flags, base = self.flags, None
        if flags.base is not None and (path := flags.base / _file(name)).exists():
            base = load(path)
            if not isinstance(base, XVAResult):
                raise FileFormatError(
                    f"{path}: it holds a {type(base).__name__}, not an XVA result"
                )
        scenarios: dict[str, Any] = dict(self.book.stress if flags.sensitivities else {})
        scenarios |= {title: other.cube(name, device) for title, other in self.bumped.items()}
        keep = flags.save_base is not None
        return Extras(base, self.new_trades, flags.by_trade, flags.sensitivities, scenarios, keep)


def _file(name: str) -> str:
    """A name may hold a slash, or differ from another only by case."""
    return f"{re.sub(r'[^A-Za-z0-9_]+', '-', name)[:60]}-{fingerprint(name)[:8]}.condrisk"
