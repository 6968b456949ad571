"""Books, checkpoints and failed sets, none of which needs Dask."""

import json
import subprocess
import sys
import zipfile
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import condrisk as cr
from condrisk.engine.book._task import ValuationTask
from tests.cli.test_margin_command import run

TERMS = cr.Terms(counterparty_hazard=0.02)
JOB = """
market.rates.EUR = { curve = 0.02, mean_reversion = 0.03, volatility = 0.008 }
simulation = { paths = 200, horizon = 3, dates = 4, seed = 1 }
terms = { counterparty_hazard = 0.05, funding_spread = 0.01 }
[netting_sets.A]
trades = [{ type = "swap", currency = "EUR", fixed_rate = 0.021, maturity = 3, kind = "payer" }]
[netting_sets.B]
trades = [{ type = "swap", currency = "EUR", fixed_rate = 0.019, maturity = 3, kind = "payer" }]
"""
# Its payments fall on no date that the job has.
ODD = '{ type = "swap", currency = "EUR", fixed_rate = 0.02, maturity = 2.37, kind = "receiver" }'


def read(folder, text=JOB):
    (folder / "job.toml").write_text(text)
    return cr.read_job(folder / "job.toml")


def cube(seed):
    values = np.random.default_rng(seed).normal(size=(3, 200)).cumsum(axis=0)
    return cr.Cube([1, 2, 3], values, dates=["2031-01-01", "2032-01-01", "2033-01-01"], maturity=3)


def watch_simulations(monkeypatch):
    """A list that grows with the name of each set that is simulated."""
    names, simulate = [], ValuationTask._simulated

    def watched(task, job):
        names.extend(job.netting_sets)
        return simulate(task, job)

    monkeypatch.setattr(ValuationTask, "_simulated", watched)
    return names


def assert_same(found, expected):
    assert not found.failures
    pd.testing.assert_frame_equal(found.to_frame(), expected.to_frame(), rtol=1e-10)
    for name, result in expected.results.items():
        for table in (cr.XVAResult.path_frame, cr.XVAResult.profile_frame):
            pd.testing.assert_frame_equal(table(found.results[name]), table(result), rtol=1e-10)


def test_each_set_is_what_xva_gives(tmp_path):
    job = read(tmp_path)
    outcome = cr.xva_book(job, random_state=3)
    alone = cr.xva(job.cube("B"), cr.Terms(**job.terms("B")), random_state=3)
    pd.testing.assert_frame_equal(outcome.results["B"].path_frame(), alone.path_frame())
    assert outcome.to_frame().fva["B"] == alone.fva > 0
    assert "2 valued (0 resumed), 0 failed" in repr(outcome)


def test_a_killed_run_resumes_in_another_process(tmp_path, monkeypatch):
    job = read(tmp_path)
    script = """
import os, sys, condrisk as cr
from condrisk.engine.book._task import ValuationTask as Task
simulate = Task._simulated
Task._simulated = lambda t, job: simulate(t, job) if job.netting_sets == ("A",) else os._exit(9)
job = cr.read_job(sys.argv[1])
assert cr.xva_book and not {"dask", "distributed"} & set(sys.modules)
cr.xva_book(job, checkpoint=sys.argv[2])
"""
    assert subprocess.run([sys.executable, "-c", script, job.path, tmp_path]).returncode == 9
    expected = cr.xva_book(job)
    simulated = watch_simulations(monkeypatch)
    outcome = cr.xva_book(job, checkpoint=tmp_path)
    assert (outcome.resumed, simulated) == (("A",), ["B"])
    assert_same(outcome, expected)


@pytest.mark.parametrize(
    ("old", "new", "resumed"),
    [
        ("[netting_sets.B]", "[netting_sets.B] # a comment", ("A", "B")),
        ("0.019", "0.018", ("A",)),
        ("[netting_sets.B]", "[netting_sets.B]\nterms.own_hazard = 0.1", ("A",)),
        ("[netting_sets.B]", "[netting_sets.B]\ncsa = {}", ("A",)),
        ("[netting_sets.B]\ntrades = [", f"[netting_sets.B]\ntrades = [{ODD}, ", ("A",)),
        ("[netting_sets.A]", f"[netting_sets.N]\ntrades = [{ODD}]\n[netting_sets.A]", ("A", "B")),
        ("0.008", "0.009", ()),
        ("curve = 0.02", "curve = 0.03", ()),
        ("seed = 1", "seed = 2", ()),
        ("paths = 200", "paths = 201", ()),
    ],
)
def test_a_changed_job_is_redone(tmp_path, old, new, resumed):
    cr.xva_book(read(tmp_path), checkpoint=tmp_path)
    job = read(tmp_path, JOB.replace(old, new))
    outcome = cr.xva_book(job, checkpoint=tmp_path)
    assert outcome.resumed == resumed
    assert_same(outcome, cr.xva_book(job))


@pytest.mark.filterwarnings("ignore:.*no close-out values")
def test_changed_data_settings_or_version_are_redone(tmp_path, monkeypatch):
    given = {"book": {"../A": cube(0)}, "terms": TERMS, "checkpoint": tmp_path}
    cr.xva_book(**given)
    for change in (
        {"book": {"../A": lambda: cube(1)}},
        {"book": {"../A": replace(cube(1), numeraire=[1, 1, 1.01])}},
        {"random_state": 1},
        {"learner": cr.Polynomial(2)},
        {"learner": cr.Polynomial(3)},
        {"margin": cr.DynamicMargin(method="polynomial")},
        {"margin": cr.DynamicMargin(0.9, method="polynomial")},
    ):
        given |= change
        fresh, again = cr.xva_book(**given), cr.xva_book(**given)
        assert (fresh.resumed, again.resumed) == ((), ("../A",))
        assert_same(again, fresh)
    monkeypatch.setattr("condrisk._version.__version__", "99")
    assert cr.xva_book(**given).resumed == ()


@pytest.mark.parametrize("share", [0, 0.01, 0.5, 0.9])
@pytest.mark.parametrize("rest", [False, True])
def test_a_damaged_checkpoint_is_redone(tmp_path, share, rest):
    given = {"book": {"A": cube(0)}, "terms": TERMS, "checkpoint": tmp_path}
    expected = cr.xva_book(**given)
    (path,) = tmp_path.iterdir()
    data = path.read_bytes()
    at = int(share * len(data))
    path.write_bytes(data[:at] + rest * (bytes([data[at] ^ 1]) + data[at + 1 :]))
    outcome = cr.xva_book(**given)
    assert outcome.resumed == ()
    assert_same(outcome, expected)
    assert path.read_bytes() == data


def test_a_checkpoint_of_the_first_release_is_redone(tmp_path):
    """Its figures are of other definitions, whatever its fingerprint says."""
    given = {"book": {"A": cube(0)}, "terms": TERMS, "checkpoint": tmp_path}
    expected = cr.xva_book(**given)
    (path,) = tmp_path.iterdir()
    with zipfile.ZipFile(path) as archive:
        entries = {name: archive.read(name) for name in archive.namelist()}
    index = json.loads(entries["model.json"])
    for form, resumed in ((index["format"], ("A",)), ("condrisk checkpoint 1", ())):
        with zipfile.ZipFile(path, "w") as archive:
            for name, data in (
                entries | {"model.json": json.dumps(index | {"format": form})}
            ).items():
                archive.writestr(name, data)
        outcome = cr.xva_book(**given)
        assert outcome.resumed == resumed
        assert_same(outcome, expected)


def test_a_full_disk_costs_no_result(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError("No space left on device")

    monkeypatch.setattr("os.fsync", full)
    with pytest.warns(cr.CondriskWarning, match="No space left"):
        outcome = cr.xva_book({"A": cube(0)}, TERMS, checkpoint=tmp_path)
    assert (list(outcome.results), list(tmp_path.iterdir())) == (["A"], [])


class Own(cr.Linear):
    pass


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"book": {}}, "book"),
        ({"book": {1: None}}, "strings"),
        ({"terms": None}, "terms"),
        ({"terms": {}}, "'A'"),
        ({"terms": {"A": TERMS, "Z": TERMS}}, "'Z'"),
        ({"executor": 2}, "executor"),
        ({"margin": np.ones(3)}, "margin"),
        ({"checkpoint": True}, "checkpoint"),
        ({"checkpoint": "unused", "learner": Own()}, "Own"),
    ],
)
def test_bad_arguments_are_refused_by_name(change, named):
    with pytest.raises(cr.InputError, match=named):
        cr.xva_book(**{"book": {"A": cube(0)}, "terms": TERMS} | change)


def test_the_command_names_a_failed_set_and_then_resumes(tmp_path, capsys, monkeypatch):
    out = tmp_path / "out"
    job = read(tmp_path, JOB + 'terms.own_hazard = "absent"')
    assert run("xva", job.path, "--out", out, "--json") == 3
    printed = capsys.readouterr()
    assert "absent" in json.loads(printed.out)["failed"]["B"]
    assert "error: netting set 'B' failed" in printed.err
    assert "netting set &#39;B&#39; failed" in (out / "report.html").read_text()
    assert set(pd.read_csv(out / "xva.csv").netting_set) == {"A"}
    (out / ".checkpoint" / ".partial-left").mkdir()
    valued = watch_simulations(monkeypatch)
    assert run("xva", read(tmp_path).path, "--out", out, "--json") == 0
    assert json.loads(capsys.readouterr().out)["resumed"] == ["A"]
    assert valued == ["B"]
    assert not (out / ".checkpoint").exists()


@pytest.mark.parametrize("command", ["xva", "margin"])
@pytest.mark.parametrize(
    ("flags", "named"),
    [
        (["--workers", 2], "condrisk[dask]"),
        (["--workers", 2, "--scheduler", "x"], "not both"),
        (["--scheduler", ""], "address"),
    ],
)
def test_cluster_mistakes_get_one_line(tmp_path, capsys, monkeypatch, command, flags, named):
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert run(command, tmp_path, "--out", tmp_path / "out", *flags) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert named in line
