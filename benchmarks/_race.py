"""Timing rivals side by side, and the rows of the speed table."""

from benchmarks._common import timed


def race(*works, rounds=3):
    """Each work's result and best time. They take turns, so a drift in speed hits them alike."""
    laps = [[timed(work) for work in works] for _ in range(rounds)]
    return [min(runs, key=lambda run: run[1]) for runs in zip(*laps, strict=True)]


def row(work, against, target, ours, theirs, accuracy, accurate):
    """A row whose target is to be `target` times as fast."""
    return {
        "Work": work,
        "Against": against,
        "Target": f"{target}x",
        "Measured": f"{theirs / ours:.1f}x ({ours:.2f} s against {theirs:.2f} s)",
        "Accuracy": accuracy,
        "Met": "yes" if theirs / ours >= target and accurate else "no",
    }
