"""The hidden layers that are tried: bases on the derivatives' leading directions, and a net."""

from dataclasses import replace

import numpy as np

from condrisk.learners._contracts import SolverReport
from condrisk.learners.features import RBF, Polynomial, Spline
from condrisk.learners.features._base import Basis, HiddenLayer
from condrisk.learners.features._projected import ProjectedLayer
from condrisk.learners.methods.differential._sample import Sample, Trust
from condrisk.learners.neural._losses import Differential
from condrisk.learners.neural._mlp import MLP

_RANKS = (1, 2, 3, 5, 8)
_MOST_ADDITIVE_UNITS, _MOST_QUADRATIC = 600, 12
_NET_STEPS, _NET_BATCHES = 1500, 16


def default_layers(sample: Sample, rng: np.random.Generator) -> dict[str, HiddenLayer]:
    """The default's candidates, but for its net."""
    rows, leading = sample.rows(), sample.directions()[0]
    layers = {"linear": HiddenLayer(rows.d)}
    if (knots := min(6, _MOST_ADDITIVE_UNITS // rows.d - 1)) > 0:
        layers["additive"] = Spline(knots)._layer(rows, rng)
    wanted = [(Spline(10), 1), (RBF(40), 2), (RBF(80), 4), (Polynomial(2), _MOST_QUADRATIC)]
    for basis, rank in wanted if leading.size else ():
        if isinstance(basis, RBF) or sample.flags.sum() <= _MOST_QUADRATIC:
            layers |= _projected(basis, sample, leading[:, :rank], rng)
    return layers


def basis_layers(basis: Basis, sample: Sample, rng: np.random.Generator) -> dict[str, HiddenLayer]:
    """The basis on the inputs, and on each of several numbers of leading directions."""
    whole = basis._layer(sample.rows(), rng)
    layers, leading = {type(basis).__name__: whole}, sample.directions(whole.linear > 0)[0]
    for rank in _RANKS if whole.units else ():
        if rank <= leading.shape[1] and rank < np.sum(~sample.flags):
            layers |= _projected(basis, sample, leading[:, :rank], rng)
    return layers


def _projected(
    basis: Basis, sample: Sample, leading: np.ndarray, rng: np.random.Generator
) -> dict[str, HiddenLayer]:
    directions, rank = sample.with_flags(leading), leading.shape[1]
    inner = basis._layer(sample.rows(directions), rng)
    name = f"{type(basis).__name__} on {rank} direction{'s' * (rank > 1)}"
    return {name: ProjectedLayer(len(directions) if inner.linear else 0, directions, inner)}


def default_net(n: int) -> MLP:
    """A small net, with a number of steps that grows slowly with the rows."""
    batch = int(np.clip(n // _NET_BATCHES, 128, 1024))
    epochs = max(12, _NET_STEPS * batch // max(n, 4 * batch))
    return MLP((48, 24), epochs=epochs, batch_size=batch, learning_rate=0.02)


def trained_layer(
    spec: MLP, sample: Sample, trust: Trust, penalty: float | str, rng: np.random.Generator
) -> tuple[HiddenLayer, SolverReport] | None:
    """The hidden layers of a net that is trained on values and derivatives, if these vary.

    Its inputs are the directions, each in proportion to how much the derivatives vary along it.
    """
    from condrisk.learners.neural._training import train

    leading, sizes = sample.directions(bool(spec.direct_link))
    if not sizes.size:
        return None
    directions = sample.with_flags(leading * np.sqrt(sizes / sizes.mean()))
    if spec.direct_link:  # The directions leave out the common slope, which the readout restores.
        slope = sample.mean(sample.derivatives)
        sample = replace(
            sample, y=sample.y - sample.Z @ slope, derivatives=sample.derivatives - slope
        )
    targets = np.column_stack(
        [sample.y, trust.values, trust.slopes, sample.derivatives @ trust.root]
    )
    split = np.flatnonzero(sample.folds > 0), np.flatnonzero(sample.folds == 0)
    loss = Differential(directions.T @ trust.root)
    net, report = train(spec, sample.rows(directions), targets, loss, penalty, rng, split=split)
    return ProjectedLayer(
        len(directions) if spec.direct_link else 0, directions, net.layers
    ), report
