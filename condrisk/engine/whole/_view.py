"""The whole book's figures, from passes over its netting sets, one at a time."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from condrisk.engine.adjustments._anchor import LARGEST_MOVE, is_large
from condrisk.engine.adjustments._pathwise import RECURSIVE
from condrisk.engine.whole._agreement import check_members
from condrisk.engine.whole._backward import dividends, roll_back
from condrisk.engine.whole._contribution import Member
from condrisk.engine.whole._controls import controlled, reweighted
from condrisk.engine.whole._decisions import Deciding, Decisions, Holding
from condrisk.engine.whole._defaults import draws_for, likelihood_ratio
from condrisk.engine.whole._members import Book, Estimate
from condrisk.engine.whole._result import NETTED, BookAnchor, WholeBook
from condrisk.engine.whole._totals import FEWEST_DEFAULTS, Grids, add
from condrisk.errors import DataWarning

_LARGEST_SPREAD_OF_WEIGHTS = 0.5


class _TooFar(Exception):
    """Why a base's decisions cannot be held."""


def value_whole_book(
    members: Sequence[Member], base: WholeBook | None, release: Callable[[], None]
) -> WholeBook:
    """`release` is called whenever a set's grids are done with."""
    check_members(members)
    hazards = {member.counterparty: member.hazard for member in members}
    book = Book(members, release, hazards, members[0].flows.seed)
    if base is not None:
        try:
            return _held(book, base)
        except _TooFar as reason:
            warnings.warn(
                f"the change is too large for the base's whole book: {reason}. It was fitted "
                "afresh, so its difference from the base is noisier",
                DataWarning,
                stacklevel=4,
            )
    estimate, decisions = _fitted(book)
    shares, plain, linear, luck = _shared_out(book, decisions, 1.0)
    grids = roll_back(book.bank, linear, Holding(decisions, 1.0, with_var=True))
    held = {n: (grids[n][0].copy(), grids[n][1:].mean(axis=(1, 2))) for n in RECURSIVE}
    drawn = book.counterparties, hazards, book.seed
    anchor = BookAnchor(*drawn, decisions, linear, luck, held, *estimate)
    return _result(book, [estimate, plain], shares, anchor, base, held=False)


def _fitted(book: Book) -> tuple[Estimate, Decisions]:
    bank, own, totals = book.bank, book.own, Grids()
    for drawn in book.each("Adding up"):
        for name, grid in drawn.own():
            add(totals, name, grid)
    policy = Deciding(totals, alone=len(book.members) == 1)
    extra, decisions = roll_back(bank, totals, policy), policy.decisions
    figures, samples = {}, {}
    figures["fva"], samples["fva"] = book.against_own(
        "fva", extra["funding"].sum(axis=0), totals["funding"].sum(axis=0)
    )
    figures["kva"], _ = book.against_own(
        "kva", dividends(bank, extra["at_risk"]), dividends(bank, totals["at_risk"])
    )
    figures["capital"] = max(own.figures["capital"] + float(extra["capital"][0].mean()), 0.0)
    # A path moves the fitted capital by its residual, and the rest of the error is the sets' own.
    noise, reliance = policy.residuals, policy.reliance
    samples["capital"] = reliance[0] * own.samples["capital"] + noise[0].mean(axis=0)
    noise[:-1] *= decisions.positive.all(axis=0)
    sizes = totals["at_risk"].mean(axis=(1, 2))
    relied = float(dividends(bank, reliance * sizes) / (dividends(bank, sizes) or 1.0))
    unexplained = noise + extra["at_risk"] + (1 - reliance[:, None, None]) * totals["at_risk"]
    samples["kva"] = relied * own.samples["kva"] + dividends(bank, unexplained).mean(axis=0)
    saved = bank.spread * decisions.borrowing.mean(axis=0) * (noise[:-1] + noise[1:]) / 2
    samples["fva"] = samples["fva"] - saved.sum(axis=0).mean(axis=0)
    profiles = {
        name: np.maximum(own.profiles[name] + extra[name][1:].mean(axis=(1, 2)), 0.0)
        for name in RECURSIVE
    }
    return Estimate(figures, samples, profiles), decisions


def _held(fresh: Book, base: WholeBook) -> WholeBook:
    """The base's figures and their change to first order, on its draws of the defaults."""
    anchor = base._anchor
    if fresh.counterparties != anchor.counterparties:
        raise _TooFar("its netting sets or their counterparties are not the base's")
    if refitted := [member.name for member in fresh.members if not member.result.held]:
        raise _TooFar(f"netting set {refitted[0]!r} was not held")
    if (fresh.bank.level is not None) != ("loss" in anchor.linear) or (
        fresh.members[0].flows.unsecured.shape[:2] != anchor.linear["need"].shape[:2]
    ):
        raise _TooFar("its hurdle rate or rule of integration is not the base's")
    book = replace(fresh, hazards=anchor.hazards, seed=anchor.seed)
    weights = _weights(book, fresh.hazards)
    shares, plain, linear, luck = _shared_out(book, anchor.decisions, weights)
    for name, label in (("need", "net position"), ("loss", "loss")):
        if name in linear:
            move, size = _sizes(linear[name] - anchor.linear[name]), _sizes(anchor.linear[name])
            if is_large(move, size, LARGEST_MOVE):
                raise _TooFar(f"the {label} has moved by over {LARGEST_MOVE:.0%}")
    now = roll_back(book.bank, linear, Holding(anchor.decisions, weights, with_var=True))
    controls = np.vstack([weights * luck - anchor.luck, weights[None] - 1])
    estimate = Estimate({}, {}, {})
    for name in RECURSIVE:
        before, means = anchor.held[name]
        change = controlled(weights * now[name][0] - before, controls)
        estimate.figures[name] = anchor.figures[name] + float(change.mean())
        estimate.samples[name] = anchor.samples[name] + change
        moved = (weights * now[name][1:]).mean(axis=(1, 2)) / weights.mean() - means
        estimate.profiles[name] = anchor.profiles[name] + moved
    return _result(book, [estimate, plain], shares, anchor, base, held=True)


def _weights(book: Book, hazards: Mapping[str, np.ndarray]) -> np.ndarray:
    """Drawing again would flip a few defaults, so a change of hazard weights the old draws."""
    weights = np.ones((draws_for(book.n_paths), book.n_paths))
    for counterparty, hazard in hazards.items():
        before = book.hazards[counterparty]
        if hazard.sum() and ((before == 0) * hazard).sum() > 1e-3 * hazard.sum():
            raise _TooFar(f"{counterparty!r} can default where in the base it could not")
        if not np.array_equal(before, hazard):
            weights *= likelihood_ratio(book.times(counterparty), before, hazard)
        book.release()
    if weights.std() > _LARGEST_SPREAD_OF_WEIGHTS:
        raise _TooFar("the chances of default have moved far")
    return weights


def _shared_out(
    book: Book, decisions: Decisions, weights: np.ndarray | float
) -> tuple[pd.DataFrame, Estimate, Grids, np.ndarray]:
    """The sets' terms in the linear figures; FCA and FBA; and the sums of `linear` and `luck`."""
    bank, totals, gross, rows, rare = book.bank, Grids(), Grids(), [], []
    for drawn in book.each("Netting"):
        add(totals, "position", position := drawn.position())
        for name, amount in bank.plain_funding(position, position).items():
            add(gross, name, reweighted(amount, weights))
    net, policy = totals.pop("position"), Holding(decisions, weights, with_var=False)
    for drawn in book.each("Sharing out"):
        linear, luck, row = drawn.linear(), drawn.luck(), dict[str, float]()
        grids = roll_back(bank, linear, policy)
        amounts = {name: grids[name][0] for name in RECURSIVE}
        for name, amount in (amounts | bank.plain_funding(drawn.position(), net)).items():
            sample = controlled(weights * amount, weights * luck)
            row |= {name: sample.mean(), f"{name}_error": book.error(sample)}
        rows.append(row)
        if drawn.defaults < FEWEST_DEFAULTS and drawn.member.hazard[0].any():
            rare.append(drawn.member.name)
        for name, grid in (linear | {"luck": luck}).items():
            add(totals, name, grid)
    if rare and bank.level is not None:
        warnings.warn(
            f"under {FEWEST_DEFAULTS} defaults were drawn within the capital horizon for "
            f"{len(rare):,} netting sets, such as {rare[0]!r}. Their shares of capital and KVA, "
            "and their part in a change from a base, are rougher than the errors show",
            DataWarning,
            stacklevel=5,
        )
    plain = Estimate({}, {}, {})
    for name, amount in bank.plain_funding(net, net).items():
        found = book.against_own(name, reweighted(amount, weights) - gross[name], gross[name])
        plain.figures[name], plain.samples[name] = found
    shares = pd.DataFrame(rows, index=pd.Index(list(book.counterparties), name="netting_set"))
    luck = totals.pop("luck")
    return shares, plain, totals, luck


def _result(
    book: Book,
    parts: Sequence[Estimate],
    shares: pd.DataFrame,
    anchor: BookAnchor,
    base: WholeBook | None,
    held: bool,
) -> WholeBook:
    figures: dict[str, Any] = {name: f for part in parts for name, f in part.figures.items()}
    samples = {name: sample for part in parts for name, sample in part.samples.items()}
    for name, figure in figures.items():
        # What is left is noise and the regressions' smoothing.
        sizes = shares[name].abs() if shares[name].any() else np.ones(len(shares))
        shares[name] += (figure - shares[name].sum()) * sizes / sizes.sum()
    first, changes = book.members[0].result, None
    profiles = {**first._calendar, **{name: parts[0].profiles[name] for name in RECURSIVE}}
    profiles |= {f"{name}_sum_of_sets": book.own.profiles[name] for name in RECURSIVE}
    if base is not None and len(base._samples["fva"]) == book.n_paths:
        changes = {
            name: (figures[name] - getattr(base, name), book.error(sample - base._samples[name]))
            for name, sample in ((name, samples[name]) for name in NETTED)
        }
    return WholeBook(
        **figures | {f"{name}_error": book.error(sample) for name, sample in samples.items()},
        times=first.times,
        draws=draws_for(book.n_paths),
        held=held,
        _sums=book.own.figures,
        _shares=shares,
        _profiles=profiles,
        _samples=samples,
        _changes=changes,
        _anchor=anchor,
    )


def _sizes(grid: np.ndarray) -> np.ndarray:
    return np.abs(grid).mean(axis=(-1, -2)).reshape(-1, grid.shape[-3]).mean(axis=0)
