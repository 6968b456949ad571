"""NormalTail against Tables 1 and 3 of Pan, Pang and Zhao, "A Simple and Robust Approach for
Expected Shortfall Estimation". Prints each cell that differs in its three printed decimals.

There are 13 figures for each of 15 laws: all but Table 1's column of true VaRs, which enters
through the errors. Of the 195, 160 agree.

Thirty are Table 3's adjusted errors, where `published_shortfall` differs by less than 0.004
percentage points. The cause is the rounding of the printed coefficients: a set that rounds to the
same four decimals reproduces all 30. The other five differ by one in the last digit. Four look
rounded twice, and the lognormal's looks cut.

The factor that NormalTail derives is within 0.001 of both printed curves, on Student laws from 3.3
to 100 degrees of freedom. Regressing it on 3.2 to 30 degrees of freedom, in steps of 0.05, returns
all ten printed coefficients to within 0.015. The paper does not give its own range, and the
coefficients depend on it, so this one was chosen for its agreement. tests/tails/test_normal.py
checks all of this.
"""

import numpy as np
from scipy import special, stats

from benchmarks._common import show
from condrisk.learners.tails import NormalTail

LEVELS = np.array([0.99, 0.995])
MEASURES = (
    "ES",
    "plain ES error",
    "adjusted ES error",
    "plain VaR error",
    "global ES error",
    "global VaR error",
)
COLUMNS = ("skewness", *(f"{name} at {level}" for name in MEASURES for level in LEVELS))
T, GAMMA, LOGN, GPD, WEIBULL = (
    stats.t,
    stats.gamma,
    stats.lognorm,
    stats.genpareto,
    stats.weibull_min,
)
# Tables 1 and 3. Skewness; then at both levels: ES, and in percent the error of the plain ES, of the
# adjusted ES, of the plain VaR, and of the ES and VaR of a normal with the law's mean and variance.
# ruff: noqa: E501
# fmt: off
TABLES = [
    (T(3.5), 7.181, 5.895, 7.290, -4.848, 3.152, -0.028, -0.036, -19.838, -14.716, 30.940, 39.405, 12.489, 22.633),
    (T(5), 3.165, 4.452, 5.250, -0.919, 3.924, -0.003, -0.004, -9.075, -6.054, 22.721, 28.886, 10.747, 17.528),
    (T(8), 2.359, 3.591, 4.083, 0.121, 2.770, -0.001, -0.001, -4.023, -2.380, 14.296, 18.222, 7.258, 11.357),
    (GAMMA(5), 1.998, 13.001, 13.956, 0.225, 0.977, 0.091, 0.142, -0.851, -0.339, 15.699, 17.837, 12.088, 14.565),
    (GAMMA(3), 2.033, 9.639, 10.485, 0.303, 1.332, 0.135, 0.214, -1.225, -0.489, 20.981, 23.618, 16.376, 19.542),
    (GAMMA(0.3), 2.249, 3.494, 4.092, 0.819, 3.954, 0.572, 0.985, -4.947, -1.895, 49.627, 53.956, 40.358, 46.878),
    (LOGN(1), 3.902, 15.228, 18.971, -2.409, 5.598, -0.161, 1.178, -18.511, -11.720, 51.348, 58.364, 34.803, 45.096),
    (LOGN(0.9), 3.416, 11.527, 14.059, -1.316, 5.417, 0.104, 1.116, -14.107, -8.693, 48.269, 54.884, 33.510, 42.769),
    (LOGN(0.3), 2.098, 2.235, 2.391, 0.225, 1.237, 0.091, 0.158, -1.179, -0.564, 14.911, 17.420, 10.786, 13.521),
    (GPD(0.3), 11.225, 15.624, 20.006, -7.747, 2.547, -0.689, 0.065, -29.377, -21.385, 52.326, 60.208, 32.743, 44.274),
    (GPD(0.2), 3.674, 10.699, 13.034, -1.726, 4.933, 0.062, 0.672, -14.187, -9.154, 48.118, 54.604, 33.803, 42.646),
    (GPD(0.1), 2.571, 7.610, 8.874, 0.179, 4.121, 0.274, 0.652, -6.576, -3.584, 41.892, 46.994, 31.594, 38.296),
    (WEIBULL(0.6), 2.673, 17.990, 21.773, 0.339, 5.711, 0.610, 1.526, -10.158, -4.972, 52.448, 57.955, 39.923, 48.344),
    (WEIBULL(0.9), 2.192, 6.801, 7.739, 0.584, 2.936, 0.352, 0.612, -3.347, -1.386, 38.632, 42.637, 30.791, 36.193),
    (WEIBULL(1.4), 1.967, 3.415, 3.714, 0.262, 1.005, 0.114, 0.166, -0.859, -0.290, 21.839, 24.100, 17.831, 20.660),
]
# fmt: on
DEPTHS, MASSES = special.roots_laguerre(60)


def fit_law(law, threshold_level=0.95, **options):
    """Fit to quadrature nodes, whose weighted moments are those of the law itself."""
    rate = 1 - threshold_level
    losses = law.isf(rate * np.exp(-np.append(0, DEPTHS)))
    weights = np.append(threshold_level, rate * MASSES)
    return NormalTail(threshold_level, **options).fit(losses, weights)


def shortfall(law, levels):
    return law.isf(np.outer(1 - np.asarray(levels), np.exp(-DEPTHS))) @ MASSES


def table_row(law):
    plain, es, var = fit_law(law, adjusted=False), shortfall(law, LEVELS), law.ppf(LEVELS)
    whole = stats.norm(law.mean(), law.std())
    ratios = [
        plain.expected_shortfall(LEVELS) / es,
        [plain.published_shortfall(level) for level in LEVELS] / es,
        plain.value_at_risk(LEVELS) / var,
        shortfall(whole, LEVELS) / es,
        whole.ppf(LEVELS) / var,
    ]
    return np.r_[plain.skewness_, es, 100 * (1 - np.ravel(ratios))]


def main():
    rows = [
        {
            "Law": f"{law.dist.name}({law.args[0]})",
            "Figure": name,
            "Printed": f"{theirs:.3f}",
            "Computed": f"{ours:.5f}",
        }
        for law, *printed in TABLES
        for name, theirs, ours in zip(COLUMNS, printed, table_row(law), strict=True)
        if abs(ours - theirs) > 0.0005
    ]
    show(rows)
    print(f"{len(rows)} of {len(TABLES) * len(COLUMNS)} cells differ")


if __name__ == "__main__":
    main()
