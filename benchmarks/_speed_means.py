"""The least-squares rows of the speed table."""

import numpy as np
from sklearn.cluster import KMeans
from sklearn.linear_model import Ridge
from sklearn.metrics.pairwise import euclidean_distances

import condrisk as cr
from benchmarks._common import nrmse, sized, timed
from benchmarks._race import on_threads, race, row
from benchmarks.reference_problems import call_portfolio
from condrisk._backend import spans
from condrisk.kernels._threads import thread_limit


def _fit(learner, X, y, device):
    return cr.MeanRegressor(learner, device=device, random_state=0).fit(X, y)


def _plain_ridge(model, X, y, units):
    """scikit-learn's Ridge at `model`'s penalty on [Z, units(Z)], in float64; a predictor."""
    scaler, alpha = model._fitted.scaler, len(X) * model.solves_.penalty[0]

    def features(X):
        Z = (X - scaler.centre) / scaler.scale
        return np.hstack([Z, units(Z)])

    ridge = Ridge(alpha, solver="cholesky", copy_X=False).fit(features(X), y)
    return lambda X: ridge.predict(features(X))


def _plain_elm(model, X, y):
    """The peer is handed our weights and penalty, so it is also the float64 solve."""
    weights = model._fitted.model.layer.weights

    def units(Z):
        H = Z @ weights[:, 1:].T
        H += weights[:, 0]
        bent = np.minimum(H, 0)
        np.exp(bent, out=bent)
        bent -= 1
        return np.maximum(H, bent, out=H)

    return _plain_ridge(model, X, y, units)


def _plain_rbf(model, X, y):
    """The same kernel, width and penalty, on scikit-learn's centres."""
    layer = model._fitted.model.layer
    centres = KMeans(layer.units, random_state=0).fit(model._fitted.scaler(X)).cluster_centers_

    def units(Z):
        return np.sqrt(1 + euclidean_distances(Z, centres, squared=True) / layer.radius**2)

    return _plain_ridge(model, X, y, units)


def _bare_gram(n, width):
    """The float32 Gram product alone, in blocks that stay in the cache."""
    block = np.random.default_rng(0).standard_normal((2000, width), dtype=np.float32)

    def work():
        for span in spans(n, len(block)):
            part = block[: span.stop - span.start]
            np.matmul(part.T, part)

    return work


def _elm_row(device, n, d, units, rounds):
    case = call_portfolio(n, d, 0)
    model = _fit(cr.ELM(units), case.X, case.y, device)
    (_, ours), (_, floor), (peer, theirs) = race(
        lambda: _fit(cr.ELM(units), case.X, case.y, device),
        _bare_gram(n, units + d),
        lambda: _plain_elm(model, case.X, case.y),
        rounds=rounds,
    )
    gap = np.abs(model.predict(case.X_test) - peer(case.X_test)).max() / case.y.std()
    threads = "one thread" if thread_limit() == 1 else f"{thread_limit()} threads"
    work = f"ELM({units}) mean, {n:,} x {d}, {threads}"
    accuracy = f"at most {gap:.0e} sd from float64"
    line = row(work, "NumPy features + Ridge", ours, theirs, accuracy)
    line["Seconds"] += f"; {ours / floor:.2f}x a bare Gram product"
    return line


def elm(device, quick):
    tall, wide = (sized(500_000, quick), 10, 200, 3), (sized(20_000, quick), 40, 600, 5)
    runs = ((1, tall), (2, tall), (1, wide))[: 1 if quick else None]
    return [on_threads(count, _elm_row, device, *case) for count, case in runs]


def rbf(device, quick):
    case = call_portfolio(sized(50_000, quick), 10, 0)
    model = _fit(cr.RBF(200), case.X, case.y, device)
    (_, ours), (peer, theirs) = race(
        lambda: _fit(cr.RBF(200), case.X, case.y, device),
        lambda: _plain_rbf(model, case.X, case.y),
    )
    error, rival = (nrmse(f(case.X_test), case.mean) for f in (model.predict, peer))
    work, accuracy = "RBF(200) mean, 50,000 x 10", f"NRMSE {error:.4f}; peer {rival:.4f}"
    return [row(work, "KMeans + kernel + Ridge", ours, theirs, accuracy)]


def netting_sets(device, quick):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((sized(50_000, quick), 10))
    Y = np.maximum((X + 0.5 * rng.standard_normal(X.shape)) @ rng.normal(size=(10, 100)), 0)
    columns = Y.T.copy()
    (joint, ours), (separate, theirs) = race(
        lambda: _fit(cr.ELM(200), X, Y, device),
        lambda: [_fit(cr.ELM(200), X, y, device) for y in columns],
        rounds=2,
    )
    singly = np.column_stack([model.predict(X[:1000]) for model in separate])
    gap = np.abs((joint.predict(X[:1000]) - singly) / Y.std(axis=0)).max()
    work, accuracy = "100 netting sets, ELM(200), 50,000 x 10", f"at most {gap:.0e} sd apart"
    return [row(work, "100 separate fits", ours, theirs, accuracy)]


def one_row(device, quick):
    case, rows = call_portfolio(sized(10_000, quick), 10, 0), []
    for learner in (cr.ELM(200), cr.RBF(200)):
        model, X = _fit(learner, case.X, case.y, device), case.X_test[:200]
        singly, seconds = timed(lambda m=model, X=X: [m.predict(x[None])[0] for x in X], 5)
        gap = np.abs(singly - model.predict(X)).max() / case.y.std()
        rows.append(
            {
                "Work": f"Predicting one row, {type(learner).__name__}(200)",
                "Seconds": f"{seconds / len(X):.5f}",
                "Accuracy": f"at most {gap:.0e} sd from a batch",
            }
        )
    return rows
