"""A fitted model without one of its folds: for out-of-fold predictions, and for standard errors.

Each form keeps the move of its parameters that leaving out each fold would make. A model follows
those moves to first order, since a whole step can take a net anywhere.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from condrisk._backend import Array, namespace, to_host
from condrisk.learners._contracts import Surface
from condrisk.learners.forms._regression import Regression
from condrisk.learners.selection._blend import FOLDS, NUDGE
from condrisk.learners.solvers._scoring import FittedForm

_FURTHEST = 20.0  # in standard units, or as a logarithm whose exponential must not overflow
_LINKS = ("model", "surface", "stages", "blend", "parts")


def _children(node: Any) -> dict[str, Any]:
    return {name: getattr(node, name) for name in _LINKS if name in getattr(node, "__dict__", ())}


def _leaves(node: Any) -> Iterator[Any]:
    inner = node if isinstance(node, tuple) else tuple(_children(node).values())
    yield from (leaf for each in inner for leaf in _leaves(each)) if inner else (node,)


def has_folds(model: Any) -> bool:
    """Whether every function of the model that varies knows how each fold would move it."""
    leaves = list(_leaves(model))
    return any(getattr(leaf, "fold_moves", None) is not None for leaf in leaves) and all(
        getattr(leaf, "fold_moves", None) is not None or _is_flat(leaf) for leaf in leaves
    )


def _is_flat(leaf: Any) -> bool:
    return isinstance(leaf, FittedForm) and leaf.term.size == 1


def nudged(node: Any, fold: int) -> Any:
    """A model or a part of one, `NUDGE` of the way to what it would be without one fold."""
    if isinstance(node, tuple):
        return tuple(nudged(each, fold) for each in node)
    if isinstance(node, FittedForm) and node.fold_moves is not None:
        return replace(node, theta=node.theta + NUDGE * node.fold_moves[fold])
    inner = {name: nudged(child, fold) for name, child in _children(node).items()}
    return replace(node, **inner) if inner else node


def out_of_fold(surface: Surface, rows: Regression) -> np.ndarray:
    """The outputs on training rows, each as if its fold had been left out, (n, k)."""
    xp = namespace(rows.Z)
    Z = xp.astype(rows.Z, xp.float64)
    outputs = np.array(to_host(surface(Z)))
    for k, fold in rows.folds(FOLDS).items():
        there = to_host(nudged(surface, k)(Z[fold, :]))
        outputs[fold] = further(outputs[fold], there, 1.0)
    return outputs


def further(here: Array, there: Array, share: float) -> Array:
    """The outputs a `share` of the whole way, given those of the model and of the `nudged` one."""
    return here + namespace(here).clip((there - here) * (share / NUDGE), -_FURTHEST, _FURTHEST)
