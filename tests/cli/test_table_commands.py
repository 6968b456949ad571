import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import condrisk
from condrisk.cli import main
from tests.cli.test_margin_command import run

FIT = "fit data.csv --target loss --out m.model --learner linear"


@pytest.fixture(autouse=True)
def data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"Spot Rate": rng.normal(size=400), "vol": rng.normal(size=400)})
    frame["loss"] = 2 * frame["Spot Rate"] - frame.vol + rng.normal(size=400)
    frame.to_csv("data.csv", index=False)
    return frame


@pytest.fixture
def ask(capsys):
    def answer(command):
        capsys.readouterr()
        assert run(*command.split(), "--json") == 0, capsys.readouterr().err
        return json.loads(capsys.readouterr().out, parse_constant=pytest.fail)

    return answer


@pytest.fixture
def refusal(capsys):
    def message(command, status=1):
        def files():
            return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}

        capsys.readouterr()
        before = files()
        assert run(*command.split()) == status
        printed = capsys.readouterr()
        assert (printed.out, printed.err.count("\n")) == ("", 1)
        assert files() == before
        return printed.err

    return message


def save(**columns):
    pd.DataFrame(columns).to_csv("t.csv", index=False)


def test_predict_matches_by_name_and_carries_the_rest(ask, data, capsys):
    assert ask(f"{FIT} --levels 0.9,0.99")["features"] == ["Spot Rate", "vol"]
    save(id="007", VOL=data.vol, spot_rate=data["Spot Rate"], mean="=1+1")
    assert run("predict", "m.model", "t.csv") == 0
    printed = capsys.readouterr()
    result = pd.read_csv(io.StringIO(printed.out), dtype={"id": str})
    expected = condrisk.load("m.model").risk_frame(data.iloc[:, :2])
    np.testing.assert_allclose(result.iloc[:, 4:], expected)
    assert (result.id[0], result["mean"][0], result.columns[4]) == (
        "007",
        "'=1+1",
        "predicted_mean",
    )
    assert "'id', 'mean'" in printed.err


@pytest.mark.parametrize("suffix", ["csv.gz", "parquet", "xlsx"])
def test_predictions_in_each_format_can_be_backtested(ask, data, suffix):
    ask(f"{FIT} --model quantile --level 0.9")
    ask(f"predict m.model data.csv --out p.{suffix}")
    result = ask(f"backtest p.{suffix} --factors vol")
    assert result["level"] == 0.9
    assert result["breaches"] == pytest.approx(40, abs=4)
    assert {row["factor"] for row in result["by_factor"]} == {"VaR", "vol"}


def test_weights_are_used_and_are_not_a_feature(ask):
    save(x=[1] * 3, loss=[1, 2, 3], w=[1, 1, 5])
    assert ask("fit t.csv --target loss --weights w --model mean --out m")["features"] == ["x"]
    assert ask("predict m t.csv")["predictions"][0]["mean"] == pytest.approx(18 / 7)


def test_a_margin_model_takes_a_cube(ask):
    values = np.random.default_rng(0).normal(size=(3, 40)).cumsum(axis=0)
    times = np.arange(1, 4) * 14 / 365
    cube = condrisk.Cube(times=times, values=values)
    model = condrisk.DynamicMargin(method="polynomial").fit(cube)
    condrisk.save(model, "margin.model")
    save(time=np.repeat(times, 40), path=np.tile(range(40), 3), value=values.ravel())
    margins = [row["margin"] for row in ask("predict margin.model t.csv")["predictions"]]
    np.testing.assert_allclose(margins, model.predict(cube).ravel())


def test_predict_refuses_a_tail_a_missing_column_and_its_inputs(ask, refusal, data):
    condrisk.save(condrisk.EmpiricalTail().fit(data.loss), "tail.model")
    assert "condrisk tail" in refusal("predict tail.model data.csv")
    ask(f"{FIT} --model mean")
    save(vol=[1, 2])
    assert "Spot Rate" in refusal("predict m.model t.csv")
    assert "is an input" in refusal("predict m.model data.csv --out data.csv")


def test_a_bad_cell_never_drops_a_column(refusal):
    save(x=[1, "oops", 3], z=[1, 2, 3], loss=[1, 2, 3])
    assert "--ignore 'x'" in refusal("fit t.csv --target loss --out m")
    save(z=[1, 2, 3], loss=[1, "oops", 3])
    assert "oops" in refusal("tail t.csv")


@pytest.mark.parametrize(
    ("command", "status", "cause"),
    [
        ("fit data.csv --out m", 2, "--target"),
        ("tail data.csv --bogus", 2, "--bogus"),
        ("nothing", 2, "nothing"),
        ("tail absent.csv", 1, "absent.csv"),
        (f"{FIT} --level 99", 1, "--level"),
        (f"{FIT} --features loss", 1, "one part"),
        (f"{FIT} --model mean --tail gpd", 1, "--tail"),
        (f"{FIT} --out data.csv", 1, "is an input"),
        ("tail data.csv --column vol", 1, "--kind"),
        ("tail data.csv --column vol --kind prices", 1, "positive"),
        ("tail data.csv --tail empirical --threshold 1", 1, "--threshold"),
        ("backtest data.csv --var vol", 1, "--level"),
    ],
)
def test_mistakes_get_one_line(refusal, command, status, cause):
    assert cause in refusal(command, status)


def test_ctrl_c_while_saving_keeps_the_earlier_model(ask, refusal, monkeypatch):
    def interrupted(model, path):
        path.write_text("half")
        raise KeyboardInterrupt

    ask(f"{FIT} --model mean")
    monkeypatch.setattr("condrisk.cli.tabular._fit.save", interrupted)
    assert "interrupted" in refusal(f"{FIT} --model mean", 130)


@pytest.mark.parametrize(
    ("name", "kind"), [("Loss", "losses"), ("Daily P&L", "returns"), ("ACME", "prices")]
)
def test_each_kind_of_series_gives_the_same_tail(ask, name, kind):
    losses = np.random.default_rng(1).normal(0, 0.01, 201)
    values = {"losses": losses[1:], "returns": -losses[1:], "prices": np.cumprod(1 - losses)}[kind]
    save(**{name: values[::-1]}, Date=pd.date_range("2020-01-01", periods=len(values))[::-1])
    result = ask("tail t.csv --tail empirical --level 0.95")
    assert (result["kind"], result["losses"]) == (kind, 200)
    assert result["estimates"][0]["var"] == pytest.approx(np.sort(losses[1:])[189])
    assert result["reason"] in Path("condrisk-output/tail.html").read_text(encoding="utf-8")


def test_intervals_and_an_infinite_shortfall_are_strict_json(ask):
    losses = np.random.default_rng(2).pareto(0.6, 500)
    save(claim=losses)
    result = ask("tail t.csv --exceedances 100 --levels 0.5,0.99")
    body, tail = result["estimates"]
    bounds = condrisk.GPDTail(n_exceedances=100).fit(losses).value_at_risk_interval(0.99)
    assert (tail["var_lower"], tail["var_upper"]) == pytest.approx(bounds)
    assert (body["var_lower"], tail["es"]) == (None, None)


def test_no_breach_in_250_days(ask, capsys):
    save(PnL=np.sin(np.arange(250)), **{"VaR 99%": 2.0})
    kupiec = ask("backtest t.csv")["kupiec"]
    assert (kupiec["stat"], kupiec["pvalue"]) == pytest.approx((5.025, 0.025), abs=5e-4)
    assert run("backtest", "t.csv") == 0
    assert "5.025" in capsys.readouterr().out


def test_shuffled_paths_give_the_grids_result(ask, refusal):
    losses = np.random.default_rng(3).normal(size=(4, 200))
    day, path = np.indices(losses.shape).reshape(2, -1)
    frame = pd.DataFrame({"time": day, "path": path, "loss": losses.ravel(), "var": 1.28, "b": 3})
    frame.sample(frac=1, random_state=0).to_csv("t.csv", index=False)
    result = ask("backtest t.csv --level 0.9 --compare-var b")
    expected = condrisk.backtest(losses, 1.28, level=0.9).to_dict()
    assert result["kupiec"] == pytest.approx(expected["kupiec"])
    assert (result["paths"], result["comparison"][0]["better"]) == (200, "var")
    frame.drop(205).to_csv("t.csv", index=False)
    assert "path '5' has no row at 1" in refusal("backtest t.csv --level 0.9")
    pd.concat([frame, frame.loc[[205]]]).to_csv("t.csv", index=False)
    assert "path '5' has more than one row at 1" in refusal("backtest t.csv --level 0.9")


def test_no_arguments_lists_the_commands(capsys):
    with pytest.raises(SystemExit, match="0"):
        main([])
    assert {"fit", "predict", "tail", "backtest"} <= set(capsys.readouterr().out.split())


def test_text_columns_are_categories_and_slips_are_refused(ask, refusal, data):
    desk, csa = np.array(["rates", "NA", "fx", "fx"] * 100), np.arange(400) % 3 == 0
    table = data.assign(desk=desk, csa=csa, loss=data.vol + 5 * (desk == "NA") + 2 * csa)
    table.to_csv("data.csv", index=False)
    ask(FIT)
    ask("predict m.model data.csv --out p.csv")
    found = pd.read_csv("p.csv", keep_default_na=False)
    np.testing.assert_allclose(found["mean"], table.loss, atol=1e-4)
    assert found[["desk", "csa"]].equals(table[["desk", "csa"]])
    for name, cell, command in [
        ("desk", "equity", "predict m.model t.csv"),
        ("desk", "", "fit t.csv --target loss --out m"),
        ("vol", "1.2x", "fit t.csv --target loss --out m"),
        ("csa", "Ture", "fit t.csv --target loss --out m"),
    ]:
        slip = table[name].astype(object).mask(table.index == 7, cell)
        table.assign(**{name: slip}).to_csv("t.csv", index=False)
        assert f"line 9, column {name!r}" in refusal(command)
    table.assign(id=[f"T{k}" for k in range(400)]).to_csv("t.csv", index=False)
    assert "--ignore 'id'" in refusal("fit t.csv --target loss --out m")


def test_categories_that_look_alike(capsys, data):
    data.assign(desk=["Cr\u00e9dit", "Cre\u0301dit", "Rates", "RATES"] * 100).to_csv(
        "data.csv", index=False
    )
    assert run(*FIT.split()) == 0
    assert "'RATES', 'Rates', which" in " ".join(capsys.readouterr().err.split())
    assert condrisk.load("m.model")._columns.categories == {2: ("Cr\u00e9dit", "RATES", "Rates")}
    assert run("predict", "m.model", "data.csv") == 0
