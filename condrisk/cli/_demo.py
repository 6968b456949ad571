"""`condrisk demo`."""

from condrisk.cli._options import DEFAULT_OUT, Level, Out, Seed

_PATHS = 2_000


def demo(level: Level = 0.99, out: Out = DEFAULT_OUT, seed: Seed = 0) -> None:
    """Simulate a small option book and learn its initial margin."""
    from condrisk._checks import check_random_state
    from condrisk.cli._margin_job import MarginJob
    from condrisk.scenarios._demo import option_book

    job = MarginJob(out, level, seed)
    rng = check_random_state(seed)
    job.run(option_book(_PATHS, rng), option_book(_PATHS, rng))
