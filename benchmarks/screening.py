"""How often the guards on training rows and queries fire on honest data."""

import numpy as np

from benchmarks._common import publish
from condrisk.learners.data._extent import Extent, ends
from condrisk.learners.data._limits import Limits
from condrisk.learners.data._outliers import INPUT_GAP, TARGET_GAP, outliers

SIZES, SAMPLES, FRESH, CALLS = (100, 300, 3_000), 4_000, 1_000_000, 20
LAWS = {
    "Normal": lambda rng, size: rng.normal(size=size),
    "Student, 4": lambda rng, size: rng.standard_t(4, size),
    "Student, 2.5": lambda rng, size: rng.standard_t(2.5, size),
    "Lognormal, 1": lambda rng, size: rng.lognormal(0, 1, size),
    "Lognormal, 2": lambda rng, size: rng.lognormal(0, 2, size),
    "Payoff on 1% of rows": lambda rng, size: np.maximum(rng.lognormal(0, 1, size) - 10, 0),
    "Poisson, 0.3": lambda rng, size: 1.0 * rng.poisson(0.3, size),
}


def false_alarms(law, n, calls, rng):
    """The shares of samples that lose a stray, are winsorised, and find a fresh call far."""
    columns = law(rng, (n, SAMPLES))
    extent = Extent.of(columns)
    found = [len(outliers(columns, extent, None, gap)) for gap in (INPUT_GAP, TARGET_GAP)]
    far = 0
    for part, fresh in zip(np.split(columns, CALLS, axis=1), calls, strict=True):
        # A call's ends and a few hundred of its rows decide, so the rest need not be read again.
        rows = np.broadcast_to(fresh, (FRESH, part.shape[1]))
        far += len(Limits.of(Extent.of(part)).far(rows, ends(fresh).repeat(part.shape[1], axis=1)))
    return " / ".join(f"{100 * count / SAMPLES:.2g}" for count in (*found, far))


def main():
    rng, rows = np.random.default_rng(0), []
    for name, law in LAWS.items():
        calls = [law(rng, (FRESH, 1)) for _ in range(CALLS)]
        rows.append(
            {"Law": name} | {f"{n:,} rows": false_alarms(law, n, calls, rng) for n in SIZES}
        )
    publish("false_alarms", rows)


if __name__ == "__main__":
    main()
