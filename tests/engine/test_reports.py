import base64
import warnings
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest

import condrisk as cr
from condrisk.engine.reports._backtest import backtest_report
from condrisk.engine.reports._page import cell
from condrisk.engine.reports._tail import tail_report
from condrisk.engine.reports._warnings import recorded_warnings

NAME = '<script>x</script>"$^$ & {{ 7*7 }} 金利_a'


class Page(HTMLParser):
    """A report's text, checked to be self-contained."""

    def __init__(self, html):
        super().__init__()
        self.texts, self.pictures = [], []
        self.feed(html)
        self.text = " ".join(self.texts)

    def handle_starttag(self, tag, attrs):
        attrs = dict(attrs)
        assert tag not in {"script", "link", "iframe", "a"}
        if "src" in attrs:
            png = base64.b64decode(attrs["src"].removeprefix("data:image/png;base64,"))
            assert png.startswith(b"\x89PNG")
            self.pictures.append(attrs["alt"])

    def handle_data(self, data):
        if data.strip():
            self.texts.append(data.strip())

    def after(self, label):
        return self.texts[self.texts.index(label) + 1]


def test_tail_report_has_estimates_diagnostics_settings_and_warnings():
    losses = np.random.default_rng(0).standard_t(4, 1000)
    model = cr.GPDTail().fit(losses)
    estimates = pd.DataFrame({"level": [0.99995], "var": model.value_at_risk([0.99995])})
    settings = {"column": NAME, "seed": 123456, "warnings": [f"about {NAME}"]}
    page = Page(tail_report(losses, model, estimates, settings))
    assert page.after("0.99995") == cell(estimates["var"][0])
    assert (page.after("Column"), page.after("Seed")) == (NAME, "123456")
    assert page.after("Warnings") == f"about {NAME}"
    assert cr.__version__ in page.text
    assert {"Mean excess", "Hill estimate"} < set(page.pictures)


@pytest.mark.parametrize("losses", [[1.0], [1.0, 2.0, 3.0], [0.0] * 500, [1e18] * 50])
def test_a_small_or_tied_sample_still_has_a_report(losses):
    model = cr.EmpiricalTail().fit(losses)
    page = Page(tail_report(losses, model, pd.DataFrame({"level": [0.5], "var": [1.0]}), {}))
    assert "no diagnostics" in page.text
    assert len(page.pictures) == 2


def test_a_series_without_breaches_shows_the_published_kupiec_figure():
    losses, var = np.random.default_rng(0).random(250), np.full(250, 2.0)
    dates = pd.bdate_range("2024-01-01", periods=250)
    page = Page(backtest_report(cr.backtest(losses, var), losses, var, None, {}, dates))
    assert page.after("Kupiec") == "5.025"
    assert "0 of 250" in page.text
    assert "green" in page.text


def test_a_grid_has_rates_by_date_and_factor_and_a_comparison():
    losses, factor = np.random.default_rng(0).standard_normal((2, 4, 2000))
    var, es = np.full(4, 2.326), np.full(4, 2.665)
    result = cr.backtest(losses, var, es, factors={NAME: factor})
    comparison = cr.compare_models(losses, var, var / 2)
    page = Page(backtest_report(result, losses, var, es, {}, ["$^$", *"abc"], comparison))
    assert {NAME, "Breach rate by date"} < set(page.pictures)
    assert f"{(losses > 2.326).sum()} of 8,000" in page.text
    assert "first model is better" in page.text


def test_recorded_warnings_are_still_shown():
    with pytest.warns(cr.DataWarning, match="doubt"), recorded_warnings() as raised:
        warnings.warn("doubt", cr.DataWarning, stacklevel=1)
    assert raised == ["doubt"]
