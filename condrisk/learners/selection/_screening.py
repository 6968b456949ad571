"""Score tests that pick a few inputs, or pairs of them, before any form is fitted.

`pulls` are the slopes of the loss at the fit so far, one to a row. A feature is worth a try if it
is correlated with them by more than the search among so many features explains.
"""

import numpy as np

_FIRST_BATCH = 4


def forward_selection(Z: np.ndarray, pulls: np.ndarray, most: int) -> np.ndarray:
    """Inputs whose slope or bend matters, given those picked before; at least one, in order.

    Correlated inputs all pass the test alone, so each batch is regressed out before the next.
    """
    d, features = Z.shape[1], np.hstack([Z, Z * Z])
    features -= features.mean(axis=0)
    squares, chosen = features * features, np.zeros(0, dtype=np.int64)
    left = pulls = pulls - pulls.mean()
    while chosen.size < most:
        scores = (left @ features) ** 2 / (left**2 @ squares + 1e-30)
        scores = scores[:d] + scores[d:]
        scores[chosen] = 0
        batch = np.argsort(-scores, kind="stable")[: max(_FIRST_BATCH, chosen.size)]
        passed = batch[scores[batch] > 2 * np.log(d) + 2][: most - chosen.size]
        if not passed.size:
            return np.sort(chosen) if chosen.size else batch[:1]
        chosen = np.append(chosen, passed)
        design = features[:, np.r_[chosen, d + chosen]]
        gram = (design.T @ design).astype(np.float64)
        coef = np.linalg.solve(gram + 1e-4 * len(Z) * np.eye(len(gram)), pulls @ design)
        left = pulls - design @ coef.astype(design.dtype)
    return np.sort(chosen)


def gated_pairs(
    Z: np.ndarray, pulls: np.ndarray, inputs: np.ndarray, gates: np.ndarray, most: int
) -> tuple[np.ndarray, np.ndarray]:
    """The pairs of an input and a gate for which a curve in the one, times the other, matters.

    The curve is four Chebyshev polynomials of the input, squeezed into (-1, 1).
    """
    first = np.tanh(0.7 * np.array(Z[:, inputs].T, order="C"))
    second = 2 * first * first - 1
    shapes = np.stack([first, second, first * (2 * second - 1), 2 * second * second - 1])
    shapes -= shapes.mean(axis=2, keepdims=True)
    gated = Z[:, gates] * pulls[:, None]
    scores = np.sum((shapes @ gated) ** 2 / (shapes**2 @ gated**2 + 1e-30), axis=0)
    scores[inputs[:, None] == gates] = 0
    best = np.argsort(-scores, axis=None, kind="stable")[:most]
    best = best[scores.flat[best] > 8 + 3 * np.log(scores.size)]
    return inputs[best // gates.size], gates[best % gates.size]
