"""The multilayer perceptron's settings, and what "auto" means for each."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from condrisk._checks import check_choice, check_count, check_flag, check_number
from condrisk._schema import saved_as
from condrisk.errors import InputError
from condrisk.learners._contracts import Learner
from condrisk.learners.features._activations import ACTIVATIONS

_FEWEST_ROWS_TO_HOLD_OUT = 50


@saved_as("MLP")
class MLP(Learner):
    """A fully connected network, trained by Adam. The weights with the lowest loss are kept.

    Parameters
    ----------
    hidden : int or sequence of int, default (64, 64)
        The width of each hidden layer; one number means one layer.
    activation : {"softplus", "elu", "relu", "sigmoid", "tanh"}, default "softplus"
        The nonlinearity of every hidden unit.
    direct_link : bool, default True
        Add a linear term from the inputs straight to the output.
    epochs : int or "auto", default "auto"
        The most passes over the training rows.
    batch_size : int, "full", "auto" or None, default "auto"
        Rows to a step; None or "full" for all of them.
    learning_rate : float or "auto", default "auto"
        Adam's first step size. It is cut each time the loss stalls. A number holds for every layer;
        "auto" slows the layers after the first, on mini-batches.
    validation : float or "auto", default "auto"
        The share of rows held out to judge the weights; 0 judges on the training rows.
    patience : int, "auto" or None, default "auto"
        The epochs without a gain that count as a stall; None runs every epoch at one rate.
    quantile_loss : {"huber", "pinball"}, default "huber"
        "huber" is the pinball loss with a rounded corner, which shrinks as training goes on.
    """

    def __init__(
        self,
        hidden: int | Sequence[int] = (64, 64),
        activation: str = "softplus",
        *,
        direct_link: bool = True,
        epochs: int | str = "auto",
        batch_size: int | str | None = "auto",
        learning_rate: float | str = "auto",
        validation: float | str = "auto",
        patience: int | str | None = "auto",
        quantile_loss: str = "huber",
    ) -> None:
        self.hidden = hidden
        self.activation = activation
        self.direct_link = direct_link
        self.epochs = epochs
        self.batch_size = batch_size
        self.learning_rate = learning_rate
        self.validation = validation
        self.patience = patience
        self.quantile_loss = quantile_loss


@dataclass(frozen=True)
class Hyperparameters:
    """An MLP's settings, checked and made definite for a number of training rows."""

    hidden: tuple[int, ...]
    activation: str
    direct_link: bool
    epochs: int
    batch_size: int
    learning_rate: float
    patience: int | None
    slows_later_layers: bool

    @classmethod
    def of(cls, spec: MLP, n: int) -> "Hyperparameters":
        check_choice(spec.quantile_loss, "quantile_loss", ("huber", "pinball"))
        check_flag(spec.direct_link, "direct_link")
        hidden = _widths(spec.hidden)
        batch_size = _batch_size(spec.batch_size, n)
        steps = math.ceil(n / batch_size)
        # Progress is made by the step, so a short epoch is given more of them.
        epochs = _count(spec.epochs, "epochs", max(300, 10_000 // steps))
        patience = None
        if spec.patience is not None:
            patience = _count(spec.patience, "patience", min(30, max(4, 300 // steps)))
        rate = 0.006 * min(1.0, 64 / max(hidden)) ** 0.5
        auto = _is_auto(spec.learning_rate, "learning_rate")
        if not auto:
            rate = check_number(spec.learning_rate, "learning_rate", above=0)
        activation = check_choice(spec.activation, "activation", ACTIVATIONS)
        # A full batch makes so few steps that a slowed start would pass for a stall.
        linked, slowed = bool(spec.direct_link), auto and steps > 1
        return cls(hidden, activation, linked, epochs, batch_size, rate, patience, slowed)


def held_out_share(spec: MLP, n: int) -> float:
    """The share of `n` rows that judges the weights and does not train them."""
    if not _is_auto(spec.validation, "validation"):
        return check_number(spec.validation, "validation", at_least=0, below=1)
    if n < _FEWEST_ROWS_TO_HOLD_OUT:
        return 0.0
    return min(0.2, max(0.1, 1_000 / n), 100_000 / n)


def _widths(hidden: Any) -> tuple[int, ...]:
    if not isinstance(hidden, tuple | list) and np.ndim(hidden) == 0:
        return (check_count(hidden, "hidden"),)
    if len(hidden) == 0:
        raise InputError(f"hidden must give at least one width, such as (64, 64); got {hidden!r}")
    return tuple(check_count(width, "each width in hidden") for width in hidden)


def _batch_size(value: Any, n: int) -> int:
    if isinstance(value, str):
        check_choice(value, "batch_size, unless a number or None,", ("auto", "full"))
    if value is None or (isinstance(value, str) and value == "full"):
        return n
    return min(n, _count(value, "batch_size", min(1024, max(128, n // 128))))


def _count(value: Any, name: str, auto: int) -> int:
    return auto if _is_auto(value, name) else check_count(value, name)


def _is_auto(value: Any, name: str) -> bool:
    if isinstance(value, str) and value != "auto":
        raise InputError(f"{name} must be 'auto' or a number; got {value!r}")
    return isinstance(value, str)
