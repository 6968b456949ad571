"""Nested simulation, books and commands on worker processes."""

import json
import os
import socket
import traceback
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
import pytest

import condrisk as cr
from condrisk.cli._workers import Cluster
from tests.cli.test_margin_command import run
from tests.distributed.test_jobs_book import TERMS, assert_same, cube, read
from tests.scenarios.ore_writer import write_run


def simulation(inner=None, **settings):
    inner = inner or (lambda states, rng: states[:, 0] + rng.normal(size=len(states)))
    return cr.NestedSimulation(
        lambda n, rng: rng.normal(size=(n, 2)), inner, 7, batch=1000, **settings
    )


def everything(nested):
    brute = nested.brute_force(np.eye(2), 2000)
    parts = *nested.sample(3000, 2), brute.es, [nested.risk_of_mean(0.9, 20_000).es]
    return np.concatenate([np.ravel(part) for part in parts])


def dying_once(marker):
    """A function that ends the first worker process to call it."""
    caller = os.getpid()

    def die():
        assert os.getpid() != caller
        try:
            marker.touch(exist_ok=False)
        except FileExistsError:
            return
        os._exit(1)

    return die


def executors(client):
    first = min(client.nthreads())
    with ThreadPoolExecutor(3) as threads:
        yield from (client, client.get_executor(workers=[first], pure=False), threads)


def test_nested_results_do_not_depend_on_the_workers(client):
    expected = everything(simulation())
    for executor in executors(client):
        np.testing.assert_array_equal(everything(simulation(executor=executor)), expected)


def test_both_functions_run_on_the_workers(client):
    nested = cr.NestedSimulation(
        lambda n, rng: np.full((n, 1), os.getpid()),
        lambda states, rng: np.full(len(states), os.getpid()),
        batch=10,
        executor=client,
    )
    assert set(np.ravel(nested.sample(200))) == set(client.run(os.getpid).values())


def test_a_simulators_error_has_its_own_traceback(client):
    def broken_pricer(states, rng):
        raise ZeroDivisionError("no volatility")

    with pytest.raises(ZeroDivisionError, match="no volatility") as caught:
        simulation(broken_pricer, executor=client).sample(3000)
    assert traceback.extract_tb(caught.tb)[-1].name == "broken_pricer"


def test_a_simulators_warning_arrives_once(client):
    def doubtful(states, rng):
        warnings.warn("stale curve", FutureWarning, stacklevel=1)
        return states[:, 0]

    with pytest.warns(FutureWarning, match="stale curve") as caught:
        simulation(doubtful, executor=client).sample(3000)
    assert len(caught) == 1


def test_a_job_does_not_depend_on_the_workers(client, tmp_path):
    job = read(tmp_path)
    expected = cr.xva_book(job)
    for executor in executors(client):
        assert_same(cr.xva_book(job, executor=executor), expected)


def test_a_bad_set_and_a_warning_are_named_and_the_rest_resume(client, tmp_path):
    good = cube(1)

    def broken_feed():
        raise KeyError("EUR")

    def doubtful():
        warnings.warn("stale curve", cr.TailWarning, stacklevel=1)
        return good

    book = {"A": good, "B": broken_feed, "C": doubtful}
    for resumed in ((), ("A", "C")):
        with pytest.warns(cr.CondriskWarning) as caught:
            outcome = cr.xva_book(book, TERMS, executor=client, checkpoint=tmp_path)
        assert [(w.category, str(w.message)) for w in caught] == [
            (cr.TailWarning, "netting set 'C': stale curve"),
            (cr.DataWarning, "netting set 'B' failed: KeyError: 'EUR'"),
        ]
        assert outcome.resumed == resumed
        assert [r.cva for r in outcome.results.values()] == [cr.xva(good, TERMS).cva] * 2
        assert traceback.extract_tb(outcome.failures["B"].__traceback__)[-1].name == "broken_feed"


def test_another_version_on_the_workers_is_refused(client, monkeypatch):
    monkeypatch.setattr("condrisk._version.__version__", "0.0.0")
    with pytest.raises(cr.InputError, match="same version"):
        simulation(executor=client).sample(10)


@pytest.mark.parametrize(
    ("command", "flags", "file"),
    [("xva", ["--counterparty-hazard", 0.1], "xva_by_date.csv"), ("margin", [], "margin.csv")],
)
def test_commands_give_the_local_files_on_a_scheduler(client, tmp_path, command, flags, file):
    write_run(tmp_path / "ore")
    given = command, tmp_path / "ore", *flags, "--netting-set", "A", "--out"
    assert run(*given, tmp_path / "here") == 0
    assert run(*given, tmp_path / "there", "--scheduler", client.scheduler.address) == 0
    pd.testing.assert_frame_equal(*(pd.read_csv(tmp_path / d / file) for d in ("here", "there")))


def test_killing_a_worker_changes_no_simulation(client, tmp_path):
    die = dying_once(tmp_path / "died")

    def inner(states, rng):
        die()
        return states[:, 0] + rng.normal(size=len(states))

    found = simulation(inner, executor=client).sample(8000)
    assert (tmp_path / "died").exists()
    np.testing.assert_array_equal(np.hstack(found), np.hstack(simulation().sample(8000)))


def test_killing_a_worker_changes_no_book(client, tmp_path):
    die, cubes = dying_once(tmp_path / "died"), {name: cube(i) for i, name in enumerate("ABCD")}
    book = cubes | {"C": partial(lambda built: die() or built, cubes["C"])}
    assert_same(cr.xva_book(book, TERMS, executor=client), cr.xva_book(cubes, TERMS))
    assert (tmp_path / "died").exists()


def test_workers_flag_listens_on_loopback_only(tmp_path, capsys, monkeypatch):
    pytest.importorskip("distributed", reason="needs the dask extra")
    psutil, hosts, started = pytest.importorskip("psutil"), set(), Cluster._started

    def watched(self, distributed):
        cluster, here = started(self, distributed), psutil.Process()
        for process in (here, *here.children()):
            hosts.update(c.laddr.ip for c in process.net_connections() if c.status == "LISTEN")
        return cluster

    monkeypatch.setattr(Cluster, "_started", watched)
    job = read(tmp_path)
    assert run("xva", job.path, "--workers", 1, "--json", "--out", tmp_path / "out") == 0
    sets = json.loads(capsys.readouterr().out)["netting_sets"]
    assert sets["B"]["today"]["cva"]["value"] == pytest.approx(cr.xva_book(job).results["B"].cva)
    assert hosts == {"127.0.0.1"}


def test_an_unreachable_scheduler_gets_one_line(tmp_path, capsys):
    dask = pytest.importorskip("dask", reason="needs the dask extra")
    with socket.socket() as deaf, dask.config.set({"distributed.comm.timeouts.connect": "0.3s"}):
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        assert run("xva", read(tmp_path).path, "--scheduler", address, "--out", tmp_path / "o") == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert f"cannot reach --scheduler {address}" in line
    assert not (tmp_path / "o").exists()


def test_the_whole_book_does_not_depend_on_the_workers(client, tmp_path):
    job = read(tmp_path)
    here, there = (cr.xva_book(job, whole_book=True, executor=e).whole for e in (None, client))
    assert there.fva > 0
    pd.testing.assert_frame_equal(there.share_frame(), here.share_frame())
