"""A book's grids wait on disk, and its results behave as if they did not."""

import pickle
import tracemalloc
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import condrisk as cr
from condrisk.engine.book._checkpoints import Checkpoints
from tests.distributed.test_jobs_book import TERMS, assert_same, cube
from tests.engine import test_whole_book as whole

BOOK = {"A": cube(0), "B": cube(1)}


def spool_everything(monkeypatch):
    monkeypatch.setattr("condrisk.engine.book._spool._KEPT_IN_MEMORY", 0)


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
