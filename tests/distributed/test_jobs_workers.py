"""Workers that die of one netting set, and workers that join a run."""

import os
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from functools import partial
from multiprocessing import get_all_start_methods, get_context

import pytest

import condrisk as cr
from condrisk.engine._cluster import on_workers
from tests.distributed.test_jobs_book import TERMS, cube

HEALTHY = {name: cube(seed) for seed, name in enumerate("ABCDE")}
forking = pytest.mark.skipif("fork" not in get_all_start_methods(), reason="spawning is slow")
forks_threads = pytest.mark.filterwarnings("ignore:This process .* is multi-threaded")


def assert_only_the_killer_failed(outcome, kind):
    assert {name: type(error) for name, error in outcome.failures.items()} == {"killer": kind}
    expected = cr.xva_book(HEALTHY, TERMS).to_frame().cva
    assert outcome.to_frame().cva.dropna().to_dict() == pytest.approx(expected.to_dict())


def test_a_set_that_kills_dask_workers_fails_alone(client):
    from distributed import KilledWorker

    def allow(count, dask_scheduler):
        before, dask_scheduler.allowed_failures = dask_scheduler.allowed_failures, count
        return before

    def killer():
        time.sleep(0.5)  # Another set joins this worker's queue.
        os._exit(1)

    slow = {n: partial(lambda built: time.sleep(0.3) or built, c) for n, c in HEALTHY.items()}
    before = client.run_on_scheduler(allow, 0)  # Each death costs a new process.
    try:
        with pytest.warns(cr.DataWarning, match="'killer' failed: KilledWorker: each worker"):
            outcome = cr.xva_book({"killer": killer} | slow, TERMS, executor=client)
    finally:
        client.run_on_scheduler(allow, before)
    assert_only_the_killer_failed(outcome, KilledWorker)


@forking
@forks_threads
def test_a_set_that_breaks_a_process_pool_fails_alone(tmp_path):
    book = {"killer": partial(os._exit, 1)} | HEALTHY
    with (
        ProcessPoolExecutor(2, get_context("fork")) as pool,
        pytest.warns(cr.CondriskWarning) as caught,
    ):
        outcome = cr.xva_book(book, TERMS, executor=pool, checkpoint=tmp_path)
    assert any("a new pool finished the book" in str(each.message) for each in caught)
    assert_only_the_killer_failed(outcome, BrokenProcessPool)
    assert cr.xva_book(HEALTHY, TERMS, checkpoint=tmp_path).resumed == tuple(HEALTHY)


@forking
@forks_threads
def test_a_pool_that_cannot_start_is_copied_only_once(tmp_path):
    def die():
        (tmp_path / str(os.getpid())).touch()
        os._exit(1)

    with ProcessPoolExecutor(1, get_context("fork"), die) as pool, pytest.warns(cr.DataWarning):
        outcome = cr.xva_book(HEALTHY, TERMS, executor=pool)
    assert list(outcome.failures) == list(HEALTHY)
    assert len(list(tmp_path.iterdir())) == 2


MEETING = threading.Barrier(10)


def meet():
    """Returns only once ten threads are here together."""
    MEETING.wait(timeout=20)
    return HEALTHY["A"]


def book_of_meetings(executor):
    return cr.xva_book(dict.fromkeys("0123456789", meet), TERMS, executor=executor).results


@pytest.mark.parametrize(
    "work",
    [
        book_of_meetings,
        lambda client: book_of_meetings(client.get_executor(pure=False)),
        lambda client: list(on_workers(client, [meet] * 10)),
    ],
    ids=["book", "executor", "simulation"],
)
def test_workers_that_join_an_empty_cluster_are_all_used(work):
    distributed = pytest.importorskip("distributed", reason="needs the dask extra")
    MEETING.reset()
    with (
        ThreadPoolExecutor(1) as caller,
        distributed.LocalCluster(
            n_workers=0,
            threads_per_worker=10,
            processes=False,
            protocol="tcp://",
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        run = caller.submit(work, client)
        while len(cluster.scheduler.tasks) < 4 and not run.done():
            time.sleep(0.01)
        cluster.scale(1)
        assert len(run.result(60)) == 10


def test_workers_keep_no_result(client):
    outcome = cr.xva_book(HEALTHY, TERMS, executor=client)
    deadline = time.monotonic() + 10
    while any(client.has_what().values()) and time.monotonic() < deadline:
        time.sleep(0.02)
    assert list(outcome.results) == list(HEALTHY)
    assert not any(client.has_what().values())
