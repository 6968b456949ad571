"""LightGBM with early stopping."""

from functools import partial

import lightgbm

from benchmarks.peers._shared import PATIENCE, RATE, ROUNDS, split, two_step


def _boost(X, y, level, least, seed):
    loss = {"objective": "l2"} if level is None else {"objective": "quantile", "alpha": level}
    settings = {"learning_rate": RATE, "num_leaves": 15, "min_data_in_leaf": least, "seed": seed}
    train, held = (lightgbm.Dataset(X[rows], y[rows]) for rows in split(len(y), seed))
    model = lightgbm.train(
        loss | settings | {"num_threads": 1, "force_col_wise": True, "verbose": -1},
        train,
        ROUNDS,
        valid_sets=[held],
        callbacks=[lightgbm.early_stopping(PATIENCE, verbose=False)],
    )
    return partial(model.predict, num_threads=1)


fit = partial(two_step, _boost)
