"""The one training loop: Adam, averaged weights, and a rate that is cut when the loss stalls."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from condrisk._backend import Array
from condrisk._checks import check_number
from condrisk._progress import report
from condrisk.learners._contracts import SolverReport
from condrisk.learners.data._rows import Rows
from condrisk.learners.neural._backprop import Adam, Weights
from condrisk.learners.neural._losses import Differential, Loss, Squared
from condrisk.learners.neural._mlp import MLP, Hyperparameters, held_out_share
from condrisk.learners.neural._network import Network
from condrisk.learners.neural._start import cold_start
from condrisk.learners.neural._tensor_rows import TensorRows
from condrisk.learners.neural._twin import Twin

_STALLS = 3
_RATE_CUT = 0.3
_LATE = (0.6, 0.85)
_SMALLEST_GAIN = 1e-4
_SETTLED_GAIN = 1e-3
_NEGLIGIBLE = 1e-7
_PROBE_ROWS = 2048
_DECAY = 0.05
_PENALTY_RAMP = 1000


def train(
    spec: MLP,
    rows: Rows,
    targets: Array,
    loss: Loss,
    penalty: float | str,
    rng: np.random.Generator,
    *,
    start: Network | None = None,
    split: tuple[np.ndarray, np.ndarray] | None = None,
) -> tuple[Network, SolverReport]:
    """Minimise the weighted mean of `loss` plus `penalty` times the sum of squared weights.

    Parameters
    ----------
    spec : MLP
        The architecture and the settings of training.
    rows : Rows
        The inputs, with their weights and groups.
    targets : array of shape (n, m)
        Of unit scale.
    loss : Loss
        What to minimise.
    penalty : float or "auto"
        "auto" is decoupled weight decay instead, and is reported as 0.
    rng : Generator
        Draws the held-out rows, the first weights and the batches.
    start : Network, optional
        Where to start. One of another architecture is not used.
    split : tuple of ndarray, optional
        The rows to train on and those to hold out, in place of a share that is drawn.

    Returns
    -------
    network : Network
        The weights that had the lowest validation loss.
    report : SolverReport
        It counts epochs. If they ran out before the last stall, its gap is the relative gain of the
        last tenth of them.
    """
    kept, held = split or rows.split(held_out_share(spec, rows.n), rng)
    settings = Hyperparameters.of(spec, kept.size)
    auto = isinstance(penalty, str) and penalty == "auto"
    l2 = 0.0 if auto else check_number(penalty, "penalty", at_least=0)
    with torch.inference_mode():
        training = TensorRows.of(rows, targets, kept)
        validation = TensorRows.of(rows, targets, held) if held.size else training
        with torch.autocast(training.Z.device.type, enabled=False):
            if start is not None and _suits(
                start, settings, rows.d, loss.outputs(targets.shape[1])
            ):
                net, ramp = Weights.of(start, training.Z.device), 1
            else:
                net, loss = _first_weights(settings, training, validation, loss, rng)
                steps = settings.epochs * math.ceil(training.n / settings.batch_size)
                ramp = min(_PENALTY_RAMP, 1 + steps // 4)
            optimiser = Optimiser(
                net, l2, _DECAY if auto else 0.0, ramp, settings.slows_later_layers
            )
            best, outcome = _run(optimiser, settings, training, validation, loss, rng)
            return best.network(), outcome


def _first_weights(
    settings: Hyperparameters,
    training: TensorRows,
    validation: TensorRows,
    loss: Loss,
    rng: np.random.Generator,
) -> tuple[Weights, Loss]:
    """A cold start, and the loss on its device. A loss on derivatives takes a twin network."""
    if not isinstance(loss, Differential):
        return cold_start(settings, training, validation, loss, rng), loss
    training, validation = (replace(r, targets=r.targets[:, :1]) for r in (training, validation))
    net = cold_start(settings, training, validation, Squared(), rng)
    twin = Twin(net.flat, net.sizes, net.activation, net.linked)
    return twin, Differential(net.flat.new_tensor(loss.root))


class Optimiser:
    """Weights in training, and their moving average, which is rid of most mini-batch noise."""

    def __init__(self, net: Weights, l2: float, decay: float, ramp: int, slowed: bool) -> None:
        self.net, self.l2, self.decay, self.ramp = net, l2, decay, ramp
        self.average, self.gradient = net.copy(), net.copy()
        self.adam = Adam(net.flat, net.slowing() if slowed else 1.0)

    def step(self, batch: tuple[Tensor, ...], loss: Loss, rate: float, memory: float) -> None:
        """One update; the average reaches back about `memory` steps."""
        Z, targets, weights = batch
        activations: list[tuple[Tensor, Tensor]] = []
        slope = (
            loss.derivative(self.net.forward(Z, activations), targets)
            .mul_(weights)
            .div_(Z.shape[0])
        )
        self.net.backward(Z, activations, slope, self.gradient)
        if self.l2:
            # At full strength from the start, it would empty the layers before they are of use.
            strength = 2 * self.l2 * min(1, self.adam.steps / self.ramp) ** 2
            self.gradient.penalised.add_(self.net.penalised, alpha=strength)
        if self.decay:
            self.net.nonlinear.mul_(math.exp(-rate * self.decay))
        self.adam.step(self.gradient.flat, rate)
        self.average.flat.lerp_(self.net.flat, max(5 / (self.adam.steps + 4), 1 / memory))

    def restart(self, weights: Weights) -> None:
        self.net.flat.copy_(weights.flat)
        self.average.flat.copy_(weights.flat)
        self.adam = Adam(self.net.flat, self.adam.slowing)

    def objective(self, sample: TensorRows, loss: Loss, penalised: bool) -> float:
        value = sample.mean_loss(sample.outputs(self.average), loss)
        if penalised and self.l2:
            value += self.l2 * float(self.average.penalised.square().sum())
        return value


def _run(
    optimiser: Optimiser,
    settings: Hyperparameters,
    training: TensorRows,
    validation: TensorRows,
    loss: Loss,
    rng: np.random.Generator,
) -> tuple[Weights, SolverReport]:
    """Train epoch by epoch. A *stall* is `patience` epochs with no gain, and cuts the rate."""
    best = optimiser.net.copy()
    lows = [optimiser.objective(validation, loss, validation is training)]
    steps = math.ceil(training.n / settings.batch_size)
    memory = 2 * steps if steps > 1 else 1
    probe = slice(None, None, max(1, training.n // _PROBE_ROWS))
    stalls = waited = overflows = 0
    while len(lows) <= settings.epochs and stalls < _STALLS and training.Z.shape[1]:
        report(f"epoch {len(lows):,} of at most {settings.epochs:,}")
        # A fit that is running out of epochs moves on without waiting for its stalls.
        stage = max(stalls, sum(len(lows) - 1 >= share * settings.epochs for share in _LATE))
        cuts = overflows + (0 if settings.patience is None else stage)
        loss = loss.adapted(
            optimiser.average.forward(training.Z[probe]), training.targets[probe], stage
        )
        rate = settings.learning_rate * _RATE_CUT**cuts
        for batch in training.batches(settings.batch_size, rng):
            optimiser.step(batch, loss, rate, memory)
        value, low = optimiser.objective(validation, loss, validation is training), lows[-1]
        lows.append(value if value < low else low)
        if value < low:
            best.flat.copy_(optimiser.average.flat)
        if not math.isfinite(value):
            optimiser.restart(best)
            overflows += 1
            continue
        waited = 0 if _gain(low, value) > _SMALLEST_GAIN else waited + 1
        if settings.patience is not None and waited >= settings.patience:
            stalls, waited = stalls + 1, 0
    epochs = len(lows) - 1
    gap = 0.0 if stalls == _STALLS else _gain(lows[epochs * 9 // 10], lows[-1])
    sound = math.isfinite(lows[-1]) and (overflows == 0 or lows[-1] < lows[0])
    return best, SolverReport("adam", optimiser.l2, epochs, gap, sound and gap <= _SETTLED_GAIN)


def _gain(before: float, after: float) -> float:
    """The relative fall in a loss. One that is all but zero has nothing left to gain."""
    return (before - after) / max(abs(before), _NEGLIGIBLE / _SMALLEST_GAIN)


def _suits(network: Network, settings: Hyperparameters, inputs: int, outputs: int) -> bool:
    return (
        inputs > 0
        and network.sizes == (inputs, *settings.hidden, outputs)
        and network.layers.activation == settings.activation
        and (network.layers.linear > 0) == settings.direct_link
    )
