"""A book's grids wait on disk, and its results behave as if they did not."""

import pickle
import re
import tracemalloc
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import condrisk as cr
from condrisk.cli._xva_output import show_book
from condrisk.engine.book._checkpoints import Checkpoints
from condrisk.engine.jobs._revaluing import Revaluing
from condrisk.engine.jobs._xva import XVAJob
from tests.distributed.test_jobs_book import TERMS, assert_same, cube
from tests.engine import test_whole_book as whole

BOOK = {"A": cube(0), "B": cube(1)}
SMAPS = Path("/proc/self/smaps")


def spool_everything(monkeypatch):
    monkeypatch.setattr("condrisk.engine._spool._KEPT_IN_MEMORY", 0)


def test_results_outlive_their_checkpoints_and_their_book(tmp_path, monkeypatch):
    expected = cr.xva_book(BOOK, TERMS)
    spool_everything(monkeypatch)
    fresh, resumed = (cr.xva_book(BOOK, TERMS, checkpoint=tmp_path / "kept") for _ in range(2))
    cr.xva_book(BOOK, replace(TERMS, counterparty_hazard=0.5), checkpoint=tmp_path / "kept")
    assert_same(fresh, expected)
    Checkpoints(tmp_path / "kept").remove(BOOK)
    assert_same(resumed, expected)
    pickled, result = pickle.dumps(fresh), fresh.results["B"]
    del fresh
    assert_same(pickle.loads(pickled), expected)
    cr.save(result, tmp_path / "B")
    np.testing.assert_array_equal(
        cr.load(tmp_path / "B").paths["cva"], expected.results["B"].paths["cva"]
    )


def test_a_spooled_book_is_the_same_whole_and_serves_as_a_base(monkeypatch):
    expected = whole.whole(whole.CUBES).to_frame()
    spool_everything(monkeypatch)
    base = cr.xva_book(whole.CUBES, whole.TERMS, whole_book=True)
    for found in (base.whole, whole.whole(whole.CUBES, base=base)):
        pd.testing.assert_frame_equal(found.to_frame(), expected)


def test_a_set_leaves_less_than_one_grid_in_memory(monkeypatch):
    spool_everything(monkeypatch)
    large = cr.Cube([1, 2, 3], np.tile(cube(0).values, 50), maturity=3)
    cr.xva_book({"A": large}, TERMS)
    tracemalloc.start()
    try:
        outcome = cr.xva_book(dict.fromkeys("ABCDEF", large), TERMS)
        means = [result.profile_frame().cva[0] for result in outcome.results.values()]
        kept = tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
    assert kept < len(means) * large.values.nbytes / 2


def test_a_full_temporary_folder_costs_no_result(monkeypatch):
    def full(**settings):
        raise OSError("No space left on device")

    expected = cr.xva_book(BOOK, TERMS)
    spool_everything(monkeypatch)
    monkeypatch.setattr("tempfile.TemporaryFile", full)
    with pytest.warns(cr.CondriskWarning, match="stay in memory.*No space left"):
        assert_same(cr.xva_book(BOOK, TERMS), expected)


def resident_bytes_of_spools():
    parts = re.findall(
        r"/(?:#\d+|condrisk-\S+) \(deleted\)\n(?:.*\n)+?Rss: +(\d+) kB", SMAPS.read_text()
    )
    assert parts
    return 1024 * sum(map(int, parts))


@pytest.mark.skipif(not SMAPS.exists(), reason="needs Linux's count of a file's pages in memory")
def test_the_files_and_the_report_leave_no_grid_in_memory(tmp_path, monkeypatch):
    spool_everything(monkeypatch)
    monkeypatch.setattr("condrisk.engine.reports._xva._MOST_DRAWN", 1)
    large = cr.Cube([1, 2, 3], np.tile(cube(0).values, 50), maturity=3)
    outcome = cr.xva_book(dict.fromkeys("ABC", large), TERMS, checkpoint=tmp_path / "kept")
    job = XVAJob(tmp_path / "out", 0, revaluing=Revaluing(save_base=tmp_path / "base"))
    show_book(outcome, None, job.write(outcome, None, {}, []), as_json=True)
    assert resident_bytes_of_spools() < large.values.nbytes
    assert not any("paths" in vars(result) for result in outcome.results.values())
    outcome.results["A"].path_frame()
    assert resident_bytes_of_spools() > large.values.nbytes
