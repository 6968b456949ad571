"""Learned values against closed forms, and learned margin against brute force, on fresh paths."""

import time
from functools import partial

import numpy as np

import condrisk as cr
from benchmarks import option_book as book
from benchmarks._common import publish

TIMES = np.arange(1, 9) / 4
NAMES = ["factor_0", "factor_1", "factor_2"]
PERIOD = 14 / 365
PATHS, STATES, INNER = 50_000, 150, 40_000


def margin_cube(spots, rng):
    times, spots = TIMES[:-1], spots[:-1]
    close_out = book.on_dates(book.value, times + PERIOD, book.step(spots, PERIOD, rng))
    return cr.Cube(times, book.on_dates(book.value, times, spots), spots, close_out=close_out)


def brute_margin(when, spots, rng):
    moves = book.step(np.ones((INNER, 3)), PERIOD, rng)
    later = [np.quantile(book.value(when + PERIOD, spot * moves), 0.99) for spot in spots]
    return np.array(later) - book.value(when, spots)


def cpu_timed(work):
    start = time.process_time()
    return work(), f"{time.process_time() - start:.0f}"


def errors(estimates, truths, scales, style):
    """The error at each date, then over all dates."""
    squares = np.mean((estimates - truths) ** 2, axis=1)
    return [format(e, style) for e in np.sqrt([*(squares / scales), squares.sum() / scales.sum()])]


def main():
    rng = np.random.default_rng(0)
    spots, fresh = book.paths(TIMES, PATHS, rng), book.paths(TIMES, 10_000, rng)
    flows, truth = book.on_dates(book.payoff, TIMES, spots), book.on_dates(book.value, TIMES, fresh)
    learn = partial(cr.learn_values, TIMES, spots, flows, np.exp(book.RATE * TIMES))
    table = {"Date": [*(f"{t:.2f} years" for t in TIMES[:-1]), "All", "CPU seconds"]}
    for name, tradable in (("Value NRMSE", []), ("With `tradable`", NAMES)):
        learned, seconds = cpu_timed(partial(learn, tradable=tradable))
        found = errors(learned.predict(fresh)[:-1], truth[:-1], truth[:-1].var(axis=1), ".3f")
        table[name] = [*found, seconds]
    model, seconds = cpu_timed(partial(cr.DynamicMargin(level=0.99).fit, margin_cube(spots, rng)))
    margin = model.predict(margin_cube(fresh[:, :STATES], rng))
    brute = book.on_dates(partial(brute_margin, rng=rng), TIMES[:-1], fresh[:-1, :STATES])
    found = errors(margin, brute, np.mean(brute**2, axis=1), ".1%")
    table["99% margin, relative RMSE"] = [*found, seconds]
    rows = zip(*table.values(), strict=True)
    publish("pathwise", [dict(zip(table, row, strict=True)) for row in rows])


if __name__ == "__main__":
    main()
