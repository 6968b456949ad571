"""Reading an ORE run with every check, against pandas.read_csv alone on the same files."""

import time

import numpy as np
import pandas as pd

import condrisk as cr
from benchmarks._common import have_ore, ore_run
from benchmarks._race import race, row
from condrisk.scenarios.ore._files import RunFiles
from condrisk.scenarios.ore._settings import OreSettings

BOOKS = ("options", "options_test")


def parse(files):
    return {kind: pd.read_csv(path, comment="#", header=None) for kind, path in files.items()}


def with_cpu(work):
    """`work`, giving its processor time too: `read_ore` has a thread to a file, and pandas one."""

    def run():
        start = time.process_time()
        return work(), time.process_time() - start

    return run


def gap(cube, table):
    """How far the deflated values are from the sum of pandas' rows, over the largest value."""
    _, date, sample, depth, value = (table[column].to_numpy() for column in table)
    used = (date > 0) & (depth == 0)
    total = np.zeros(cube.values.shape)
    np.add.at(total, (date[used] - 1, sample[used]), value[used])
    return np.abs(cube.values / cube.numeraire - total).max() / np.abs(total).max()


def book_row(book, quick):
    folder = ore_run(book)
    files = RunFiles.find(folder, OreSettings()).cubes
    files.pop("dim_cube", None)
    trades = None if "rawcube" in files else cr.read_ore(folder.with_name(BOOKS[0])).trades
    ((cube, our_cpu), ours), ((tables, their_cpu), theirs) = race(
        with_cpu(lambda: cr.read_ore(folder, trades=trades)),
        with_cpu(lambda: parse(files)),
        rounds=1 if quick else 7,
    )
    lines, error = sum(map(len, tables.values())), gap(cube, tables["cube"])
    work = f"Reading an ORE run, checks included: {len(files)} gzipped files, {lines:,} rows"
    accuracy = f"values differ by {error:.0e} of the largest"
    line = row(work, "`pandas.read_csv` alone", ours, theirs, accuracy)
    line["Speed-up"] += f"; {their_cpu / our_cpu:.1f}x in processor time"
    return line


def rows(quick):
    return [book_row(book, quick) for book in BOOKS] if have_ore(*BOOKS) else []
