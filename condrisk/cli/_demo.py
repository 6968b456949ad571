"""`condrisk demo`."""

from importlib.resources import as_file, files

from condrisk._progress import shown
from condrisk.cli._options import DEFAULT_OUT, AsJson, FitSeed, Level, Out
from condrisk.cli._xva_output import show_book


def demo(
    level: Level = 0.99, out: Out = DEFAULT_OUT, seed: FitSeed = 0, as_json: AsJson = False
) -> None:
    """Simulate a small book, learn its initial margin and capital, and price its XVAs."""
    from condrisk._checks import check_level
    from condrisk.engine.jobs._book_inputs import BookInputs
    from condrisk.engine.jobs._xva import XVAJob
    from condrisk.engine.reports._warnings import recorded_warnings

    job = XVAJob(out, seed)
    with recorded_warnings() as raised:
        with as_file(files("condrisk.scenarios") / "demo.toml") as path:
            book = BookInputs.read(path, flags={"margin_level": check_level(level, "--level")})
        with shown():
            outcome, study = job.value_with_study(book)
            record = job.write(outcome, study, {"source": "the demo job", **book.facts}, raised)
    show_book(outcome, study, record, as_json)
