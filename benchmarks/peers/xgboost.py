"""XGBoost with early stopping."""

from functools import partial

import xgboost

from benchmarks.peers._shared import PATIENCE, RATE, ROUNDS, split, two_step


def _boost(X, y, level, least, seed):
    loss = {} if level is None else {"objective": "reg:quantileerror", "quantile_alpha": level}
    train, held = split(len(y), seed)
    model = xgboost.XGBRegressor(
        n_estimators=ROUNDS,
        early_stopping_rounds=PATIENCE,
        learning_rate=RATE,
        max_depth=4,
        min_child_weight=least,
        n_jobs=1,
        random_state=seed,
        **loss,
    )
    return model.fit(X[train], y[train], eval_set=[(X[held], y[held])], verbose=False).predict


fit = partial(two_step, _boost)
