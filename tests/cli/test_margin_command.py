import subprocess
import sys

import pandas as pd
import pytest

from condrisk.cli import main
from tests.scenarios.ore_writer import write_run


def run(*arguments):
    with pytest.raises(SystemExit) as caught:
        main([str(argument) for argument in arguments])
    return caught.value.code


@pytest.mark.parametrize("with_test", [False, True])
def test_margin_reports_what_it_writes(tmp_path, capsys, with_test):
    write_run(tmp_path / "fit", sets=("[red]$^$",) * 2)
    write_run(tmp_path / "test", seed=1)
    extra = ["--test", tmp_path / "test"] * with_test
    assert run("margin", tmp_path / "fit", "--level", 0.9, "--out", tmp_path / "out", *extra) == 0
    tested = pd.read_csv(tmp_path / "out/margin.csv").query("set == 'test'")
    assert len(tested) == 4 * (80 if with_test else 20)
    printed = capsys.readouterr().out
    assert f"{(tested.loss > tested.learned_margin).mean():.2%}" in printed
    assert "[red]$^$" in printed
    assert (tmp_path / "out/margin.png").read_bytes().startswith(b"\x89PNG")


def test_bad_file_gives_one_line_and_no_output(tmp_path, capsys):
    write_run(tmp_path)
    (tmp_path / "market.csv").unlink()
    assert run("margin", tmp_path, "--out", tmp_path / "out") == 1
    printed = capsys.readouterr()
    assert (printed.out, printed.err.count("\n")) == ("", 1)
    assert "scenario data" in printed.err
    assert not (tmp_path / "out").exists()


def test_help_loads_nothing_heavy():
    code = "import sys, condrisk.cli; print({'sklearn', 'pandas', 'torch'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
