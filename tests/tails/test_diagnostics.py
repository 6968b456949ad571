"""The diagnostic tables against their definitions."""

import io

import numpy as np
import pytest
from numpy.testing import assert_allclose

from condrisk.errors import InputError
from condrisk.learners.tails import GPDTail, tail_diagnostics

LOSSES = 1 + np.random.default_rng(0).pareto(4, 20_000)


def test_definitions():
    losses = LOSSES.round(2)
    result = tail_diagnostics(losses, 2.0)
    for row in result.mean_excess.itertuples():
        above = losses[losses > row.threshold]
        assert row.n_exceedances == above.size
        assert row.estimate == pytest.approx(above.mean() - row.threshold)
    for row in result.hill.itertuples():
        logs = np.log(losses[losses > row.threshold] / row.threshold)
        assert row.estimate == pytest.approx(logs.mean())
    for row in result.shape_stability[::10].itertuples():
        fit = GPDTail(row.threshold).fit(losses)
        assert_allclose(
            [row.estimate, row.upper], fit.shape_ + np.r_[0, 1.96] * fit.shape_se_, 1e-4
        )
    assert result.qq["observed"].iloc[-1] == pytest.approx(losses.max())
    assert_allclose(result.qq["fitted"][:50], result.qq["observed"][:50], rtol=0.05)


def test_size_is_bounded():
    result = tail_diagnostics(1 + np.random.default_rng(1).pareto(4, 500_000), max_points=25)
    for table in (result.mean_excess, result.shape_stability, result.hill, result.qq):
        assert 15 < len(table) <= 25
    for table in (result.shape_stability, result.hill):
        assert table["estimate"][0] == pytest.approx(0.25, abs=0.01)


@pytest.mark.parametrize("shift", [0, -1e6])
def test_plot(shift):
    result = tail_diagnostics(LOSSES + shift, n_exceedances=500)
    assert result.hill.empty == (shift < 0)
    assert result.to_frame()["estimate"].dtype == float
    figure = result.plot()
    figure.savefig(io.BytesIO(), dpi=30)
    assert figure.canvas.manager is None
    assert_allclose(figure.axes[3].lines[1].get_ydata(), result.qq["observed"])


@pytest.mark.parametrize("options", [{"confidence": 95}, {"max_points": 1}, {"threshold": 1e9}])
def test_bad_input(options):
    with pytest.raises(InputError, match=next(iter(options))):
        tail_diagnostics(LOSSES, **options)
