"""Price and return files as their vendors write them."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import condrisk
from condrisk.cli.tabular._columns import Columns
from condrisk.cli.tabular._series import read_series
from condrisk.errors import DataWarning, InputError
from tests.cli.test_table_commands import ask, data, refusal, save  # noqa: F401

N = 120
PRICES = np.round(100 * np.cumprod(1 + 0.01 * np.random.default_rng(0).normal(size=N)), 4)
FALLS = 1 - PRICES[1:] / PRICES[:-1]
DAYS = pd.bdate_range("2021-11-01", periods=N)
MONTHS = pd.date_range("1965-01-01", periods=N, freq="MS")
QUARTERS = pd.period_range("1985Q1", periods=N, freq="Q")
HOURS = pd.date_range("2023-11-03 08:00", periods=N, freq="h")
NEW_YORK = HOURS.tz_localize("UTC").tz_convert("America/New_York")
SECONDS = DAYS.astype("datetime64[s]").astype("int64").to_numpy()
SERIALS = SECONDS // 86400 + 25569
ROWS = "".join(f"{day:%Y-%m-%d},{price}\n" for day, price in zip(DAYS, PRICES, strict=True))
LABELS = {
    "months": {"Month": MONTHS.strftime("%Y-%m")},
    "months with M": {"obs": MONTHS.strftime("%YM%m")},
    "month names": {"": MONTHS.strftime("%b %Y")},
    "short years through 1969": {"Date": MONTHS.strftime("%b-%y")},
    "month dot year": {"date": MONTHS.strftime("%m.%Y")},
    "year dot month": {"Date": MONTHS.strftime("%Y.%m")},
    "YYYYMM": {"": MONTHS.strftime("%Y%m")},
    "quarters": {"period": QUARTERS.astype(str)},
    "quarter first": {"when": QUARTERS.strftime("Q%q %Y")},
    "weeks": {"week": pd.date_range("2019-06-03", periods=N, freq="7D").strftime("%G-W%V")},
    "years": {"Year": np.arange(1900, 1900 + N)},
    "YYYYMMDD": {"": DAYS.strftime("%Y%m%d")},
    "DDMMYYYY": {"date": DAYS.strftime("%d%m%Y")},
    "YYMMDD": {"date": pd.bdate_range("1999-11-01", periods=N).strftime("%y%m%d")},
    "seconds": {"unix": SECONDS},
    "milliseconds": {"open_time": 1000 * SECONDS, "close_time": 1000 * SECONDS + 999},
    "mixed units": {"timestamp": np.where(np.arange(N) < 50, 1000 * SECONDS, SECONDS)},
    "serials": {"Date": SERIALS},
    "unnamed serials": {"": SERIALS},
    "hours": {"Datetime": HOURS},
    "twelve-hour clock": {"time": HOURS.strftime("%b %d, %Y %I:%M %p")},
    "packed clock": {"t": HOURS.strftime("%Y%m%d %H%M%S")},
    "offsets as clocks go back": {"Datetime": NEW_YORK},
    "zones as clocks go back": {"Datetime": NEW_YORK.strftime("%Y-%m-%d %H:%M %Z")},
    "times of day": {"time": HOURS.strftime("%H:%M")},
    "HHMM": {"time": HOURS.strftime("%H%M")},
    "ctime": {"when": HOURS.strftime("%a %b %d %H:%M:%S %Y")},
    "date and time": {"Date": HOURS.strftime("%Y.%m.%d"), "Time": HOURS.strftime("%H:%M")},
    "Stooq": {"<DATE>": HOURS.strftime("%Y%m%d"), "<TIME>": 10000 * HOURS.hour},
    "date and hour": {"date": HOURS.date, "hour": HOURS.hour},
    "year and month": {"Year": MONTHS.year, "Month": MONTHS.strftime("%B")},
    "year, month and day": {"year": DAYS.year, "month": DAYS.month, "day": DAYS.day},
}


def series(text=None, column=None, date=None, kind="auto"):
    if text is not None:
        Path("t.csv").write_text(text, encoding="utf-8")
    return read_series(Columns(Path("t.csv"), {}), column, date, kind, in_time=True)


@pytest.mark.parametrize("step", [1, -1])
@pytest.mark.parametrize("labels", LABELS)
def test_any_label_of_time_orders_the_rows(labels, step):
    frame = pd.DataFrame(LABELS[labels] | {"close": PRICES})
    np.testing.assert_allclose(series(frame[::step].to_csv(index=False)).losses, FALLS)


@pytest.mark.parametrize(
    "index",
    [pd.Index(*own.values(), name=next(iter(own))) for own in LABELS.values() if len(own) == 1]
    + [QUARTERS, pd.Index(DAYS.date), pd.Index(HOURS.time), HOURS - HOURS[0]]
    + [pd.MultiIndex.from_arrays([MONTHS.year, MONTHS.month], names=["year", "month"])],
    ids=lambda index: str(index[0]),
)
def test_a_series_in_python_is_never_read_backwards(index):
    losses = pd.Series(np.append(FALLS, 0), index=index)
    var = 0.005 + losses.shift(fill_value=0).abs() / 2
    condrisk.extremal_index(losses, 0.005)
    with pytest.raises(InputError, match="oldest to newest"):
        condrisk.extremal_index(losses[::-1], 0.005)
    right = condrisk.backtest(losses.to_numpy(), var.to_numpy(), level=0.8).dynamic_quantile
    with pytest.warns(DataWarning, match="sorted"):
        assert condrisk.backtest(losses[::-1], var[::-1], level=0.8).dynamic_quantile == right


def test_shuffled_dates_do_not_change_a_comparison():
    losses = pd.Series(FALLS, index=DAYS[1:].strftime("%d/%m/%Y"))
    right = condrisk.compare_models(losses, 0.01, 0.02, level=0.9)
    mixed = losses.sample(frac=1, random_state=0)
    with pytest.warns(DataWarning, match="sorted"):
        assert condrisk.compare_models(mixed, 0.01, 0.02, level=0.9).stat == right.stat


def test_row_numbers_that_count_down_are_not_times():
    backwards = pd.Series(FALLS)[::-1]
    right = condrisk.backtest(FALLS[::-1], 0.01, level=0.8).dynamic_quantile
    assert condrisk.backtest(backwards, 0.01, level=0.8).dynamic_quantile == right
    text = pd.DataFrame({"close": PRICES}, index=range(N)[::-1]).to_csv()
    with pytest.raises(InputError, match="--date none"):
        series(text)
    np.testing.assert_allclose(series(date="none").losses, FALLS)


def test_labels_that_are_not_understood_are_not_read_backwards():
    labels = [f"mois {month.month} de {month.year}" for month in MONTHS]
    text = pd.DataFrame({"libellé": labels, "close": PRICES})[::-1].to_csv(index=False)
    with pytest.raises(InputError, match="--date reversed"):
        series(text)
    np.testing.assert_allclose(series(date="reversed").losses, FALLS)


def test_periods_in_parquet_order_the_rows():
    pd.DataFrame({"close": PRICES}, index=QUARTERS)[::-1].to_parquet("t.csv")
    np.testing.assert_allclose(series().losses, FALLS)


def doubled(rows):
    return "".join(f"{row},7\n" for row in rows.splitlines())


@pytest.mark.parametrize(
    ("text", "column"),
    [
        ("Price,Close\nTicker,ZZZ\nDate,\n" + ROWS, None),
        ("Price,Close,Volume\nTicker,600519,600519\nDate,,\n" + doubled(ROWS), None),
        ("Ticker,ZZZ,ZZZ\nPrice,Close,Volume\nDate,,\n" + doubled(ROWS), "close"),
        ("Price,Close,Close\nTicker,ZZZ,YYY\nDate,,\n" + doubled(ROWS), "Close ZZZ"),
        ("Date,Close,Volume\n,ZZZ,ZZZ\n" + doubled(ROWS), None),
        (",ZZZ,YYY\nDate,Close,Close\n" + doubled(ROWS), "Close ZZZ"),
        ("Security,ZZZ Index\nStart Date,1/11/2021\nPeriod,D\n\nDate,PX_LAST\n" + ROWS, None),
        ("Series,A rate\nUnit:,Currency\nMultiplier:,1\nTime Period,RXI\n" + ROWS, "RXI"),
        ("Made by us, from our data\nIt has prices, daily\n\n,Close\n" + ROWS, None),
        ("Date,Close\n" + ROWS + "\nSource: one, two, and three\nAll rights reserved\n", None),
        ("Date,Close\n" + ROWS + "\nHighest:,120\nLowest:,80\n", None),
        ("Date,Close\n" + ROWS + "\nAnnual\nDate,Close\n2021,1\n2022,2\n\nCopyright\n", None),
        ("Date,Close\n" + ROWS + "\nAnother fund\nDate,Close\n" + ROWS, None),
        ("Date,Close\n" + ROWS + "\nDividends\nDate,Paid,Tax\n" + doubled(ROWS), None),
        ("Date,Close,Volume\n" + ROWS, None),
        ("Date,Close\n" + ROWS + "Year,Mean\n2021,1\n2022,2\n", None),
        ('"' + ("Date,Close\n" + ROWS).replace(",", ',""').replace("\n", '"""\n"')[:-1], None),
    ],
    ids=lambda value: str(value)[:20],
)
def test_headers_preambles_and_what_follows_the_table(text, column):
    np.testing.assert_allclose(series(text, column).losses, FALLS)


def test_a_short_table_above_a_longer_and_wider_one():
    text = "Date,Close\n" + "".join(ROWS.splitlines(True)[:9]) + "\nDate,A,B\n" + doubled(ROWS)
    np.testing.assert_allclose(series(text).losses, FALLS[:8])


def test_a_table_that_goes_on_under_a_title_is_not_cut_short():
    lines = ROWS.splitlines(True)
    text = "".join(["Date,Close\n", *lines[:60], "\nPage two\nDate,Close\n", *lines[60:]])
    np.testing.assert_allclose(series(text).losses, FALLS)


def test_years_below_months_are_another_table():
    months = pd.DataFrame({"": MONTHS.strftime("%Y%m"), "close": PRICES}).to_csv(index=False)
    np.testing.assert_allclose(series(months + "Annual\n1965,1\n1966,2\n").losses, FALLS)


@pytest.mark.parametrize("mark", ["", ".", "N/A", "#N/A N/A", "#N/A", "null", "NaN", "ND", "-"])
def test_a_loss_runs_across_a_holiday(mark):
    shut = np.arange(N) % 30 == 7
    save(date=DAYS[::-1], close=np.where(shut, mark, PRICES.astype(str))[::-1])
    found = series()
    np.testing.assert_allclose(found.losses, 1 - PRICES[~shut][1:] / PRICES[~shut][:-1])
    assert found.skipped == 4


def test_no_loss_runs_across_a_long_gap_and_all_is_reported(ask):  # noqa: F811
    save(date=DAYS, close=np.where((np.arange(N) >= 50) & (np.arange(N) < 80), np.nan, PRICES))
    with pytest.warns(DataWarning, match="spans 30 rows"):
        np.testing.assert_allclose(series().losses, np.delete(FALLS, range(49, 80)))
    result = ask("tail t.csv --tail empirical --level 0.9")
    page = Path("condrisk-output/tail.html").read_text(encoding="utf-8")
    assert result["skipped_rows"] == 30
    assert "Skipped 30 of 120" in page
    assert "spans 30 rows" in page


def test_a_code_for_no_value_is_no_loss():
    save(date=DAYS, ret=np.append([-99.99, -99.99], -100 * FALLS[1:]))
    with pytest.warns(DataWarning, match="-99.99 2 times"):
        np.testing.assert_allclose(series().losses, 100 * FALLS[1:])


@pytest.mark.parametrize("cell", ["#DIV/0!", "inf", "1.2x"])
def test_a_fault_is_not_skipped(cell):
    with pytest.raises(InputError, match="line 2"):
        series(f"date,close\n2021-01-04,{cell}\n{ROWS}")
    with pytest.raises(InputError, match="line 122"):
        series(f"date,close\n{ROWS}2023-01-02,{cell}\n")


@pytest.mark.parametrize(
    ("name", "values", "kind"),
    [
        ("Total Return Index", PRICES, "prices"),
        ("Index Return", FALLS, "returns"),
        ("price_return", FALLS, "returns"),
        ("Change %", 100 * FALLS, "returns"),
        ("Index level", np.sort(PRICES), "prices"),
        ("claims", np.sort(np.abs(FALLS)), "losses"),
        ("Total Return", PRICES, None),
        ("return", 1 + FALLS, None),
        ("P&L", PRICES - 100, None),
        ("loss", PRICES, None),
        ("loss", -np.abs(FALLS), None),
        ("price", np.abs(FALLS), None),
        ("Gain/Loss", np.abs(FALLS), None),
        ("neg_return", FALLS, None),
    ],
    ids=lambda value: "" if isinstance(value, np.ndarray) else None,
)
def test_a_name_is_weighed_against_its_values(name, values, kind):
    save(date=DAYS[: len(values)], **{name: values})
    if kind:
        assert series().kind == kind
    else:
        with pytest.raises(InputError, match="--kind"):
            series()
        np.testing.assert_allclose(series(kind="losses").losses, values)


def test_a_rolling_forecast_starts_late(ask, refusal):  # noqa: F811
    losses = pd.Series(FALLS)
    var = losses.rolling(20).max().shift()
    frame = pd.DataFrame({"time": HOURS[1:], "gain/loss": -losses, "var_0.9": var})
    frame[::-1].to_csv("t.csv", index=False)
    assert "--kind" in refusal("backtest t.csv")
    result = ask("backtest t.csv --kind returns")
    right = condrisk.backtest(losses[20:], var[20:], level=0.9).to_dict()
    assert (result["skipped_rows"], result["warnings"]) == (20, [])
    assert result["dynamic_quantile"] == pytest.approx(right["dynamic_quantile"])
    frame.assign(**{"var_0.9": var.mask(var.index == 60)}).to_csv("t.csv", index=False)
    assert "1 row(s) amid" in ask("backtest t.csv --kind returns")["warnings"][0]


@pytest.mark.parametrize("name", ["month", "period", "cohort"])
def test_labels_of_groups_do_not_reorder_a_backtest(ask, name):  # noqa: F811
    values = {"month": range(1, 13), "period": ["train", "test"], "cohort": ["2020Q1", "2020Q2"]}
    save(**{name: np.random.default_rng(0).choice(values[name], N - 1)}, loss=FALLS, var=0.01)
    right = condrisk.backtest(FALLS, 0.01, level=0.8).to_dict()["independence"]
    assert ask("backtest t.csv --level 0.8")["independence"] == pytest.approx(right)


def test_fit_leaves_out_row_numbers_and_rows_with_no_lag(ask, refusal):  # noqa: F811
    frame = pd.DataFrame({"lag": pd.Series(FALLS).shift()}).assign(gain_loss=lambda f: 2 * f.lag)
    frame.reset_index().to_csv("t.csv")
    fit = "fit t.csv --target gain_loss --learner linear --out m"
    assert "--kind" in refusal(fit)
    result = ask(f"{fit} --kind returns --model mean")
    assert (result["features"], result["rows"], result["skipped_rows"]) == (["lag"], N - 2, 1)
    means = [row["mean"] for row in ask("predict m t.csv")["predictions"]]
    assert means[0] is None
    np.testing.assert_allclose(means[1:], -2 * FALLS[:-1], atol=1e-6)
