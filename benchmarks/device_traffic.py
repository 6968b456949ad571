"""What a default fit on 200,000 x 10 asks of a GPU, counted on the tests' stand-in for CuPy."""

import condrisk as cr
from benchmarks._common import publish
from tests.gpu import stand_in
from tests.gpu.traffic import counted


def main() -> None:
    stand_in.install()
    rows = []
    for estimator in (cr.MeanRegressor, cr.RiskRegressor):
        found = counted(estimator, 200_000)
        rows.append(
            {
                "Fit": f"`{estimator.__name__}()`",
                "Calls": f"{found['calls']:,}",
                "Blocking reads": f"{found['reads']:,}",
                "MB read": f"{found['bytes read'] / 1e6:.0f}",
                "Uploads": f"{found['uploads']:,}",
                "MB uploaded": f"{found['bytes uploaded'] / 1e6:.0f}",
            }
        )
    publish("device-traffic", rows)


if __name__ == "__main__":
    main()
