"""`condrisk demo`."""

from importlib.resources import as_file, files

from condrisk.cli._options import DEFAULT_OUT, FitSeed, Level, Out
from condrisk.cli._reading import AsJson


def demo(
    level: Level = 0.99, out: Out = DEFAULT_OUT, seed: FitSeed = 0, as_json: AsJson = False
) -> None:
    """Simulate a small book, learn its initial margin and capital, and price its XVAs."""
    from condrisk._checks import check_level
    from condrisk.cli._xva_book import Book
    from condrisk.cli._xva_job import XVAJob
    from condrisk.engine.reports._warnings import recorded_warnings

    job = XVAJob(out, seed, as_json=as_json)
    with recorded_warnings() as raised:
        with as_file(files("condrisk.scenarios") / "demo.toml") as path:
            book = Book.read(path, flags={"margin_level": check_level(level, "--level")})
        job.run_with_study(book, {"source": "the demo job"}, raised)
