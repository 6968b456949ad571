"""The whole book's figures, from passes over its netting sets, one at a time."""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from condrisk._progress import report
from condrisk.engine.adjustments._anchor import _LARGEST_MOVE, _is_large
from condrisk.engine.adjustments._errors import standard_error
from condrisk.engine.adjustments._pathwise import RECURSIVE
from condrisk.engine.whole._agreement import check_members
from condrisk.engine.whole._backward import dividends, roll_back
from condrisk.engine.whole._contribution import Member
from condrisk.engine.whole._decisions import Deciding, Decisions, Holding
from condrisk.engine.whole._defaults import default_times, draws_for, likelihood_ratio
from condrisk.engine.whole._result import NETTED, BookAnchor, WholeBook
from condrisk.engine.whole._totals import Bank, Drawn, Grids, add
from condrisk.errors import DataWarning

_LARGEST_SPREAD_OF_WEIGHTS = 0.5


class _Estimate(NamedTuple):
    """Today's figures, each path's influence on them, and their means on the dates."""

    figures: dict[str, float]
    samples: Grids
    profiles: Grids


class _TooFar(Exception):
    """Why a base's decisions cannot be held."""


def value_whole_book(
    members: Sequence[Member], base: WholeBook | None, release: Callable[[], None]
) -> WholeBook:
    """`release` is called whenever a set's grids are done with."""
    check_members(members)
    hazards = {member.counterparty: member.hazard for member in members}
    book = _Book(members, release, hazards, members[0].flows.seed)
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
    grids = roll_back(book.bank, linear, Holding(decisions, with_var=True))
    held = {n: (grids[n][0].copy(), grids[n][1:].mean(axis=(1, 2))) for n in RECURSIVE}
    drawn = book.counterparties, hazards, book.seed
    anchor = BookAnchor(*drawn, decisions, linear, luck, held, *estimate)
    return _result(book, [estimate, plain], shares, anchor, base, held=False)


@dataclass(frozen=True)
class _Book:
    """Netting sets, and what their defaults are drawn from."""

    members: Sequence[Member]
    release: Callable[[], None]
    hazards: Mapping[str, np.ndarray]
    seed: int

    @cached_property
    def bank(self) -> Bank:
        return Bank(self.members[0])

    @property
    def n_paths(self) -> int:
        return self.members[0].flows.default_loss.shape[1]

    @property
    def counterparties(self) -> dict[str, str]:
        return {member.name: member.counterparty for member in self.members}

    def times(self, counterparty: str) -> np.ndarray:
        return default_times(counterparty, self.hazards[counterparty], self.n_paths, self.seed)

    def each(self, doing: str) -> Iterator[Drawn]:
        for number, member in enumerate(self.members, 1):
            report(f"{doing}, set {number:,} of {len(self.members):,}")
            yield Drawn(member, self.bank, self.times(member.counterparty))
            self.release()

    @cached_property
    def own(self) -> _Estimate:
        """The sums over the sets as they stand alone. Profiles are weighted for survival."""
        own = _Estimate(dict.fromkeys(NETTED, 0.0), {}, {})
        for member in self.members:
            alive = np.exp(-np.cumsum(member.hazard, axis=0))
            for name in NETTED:
                own.figures[name] += getattr(member.result, name)
                add(own.samples, name, member.result._samples[name])
            for name in RECURSIVE:
                add(own.profiles, name, (alive * member.result._deflated()[name]).mean(axis=1))
            self.release()
        return own

    def error(self, sample: np.ndarray) -> float:
        return standard_error(sample, self.members[0].flows.batches)

    def against_own(
        self, name: str, extra: np.ndarray, own: np.ndarray
    ) -> tuple[float, np.ndarray]:
        """A figure and its sample, from the sets' drawn amounts and what the book adds to them."""
        figure = self.own.figures[name]
        slope = float(np.clip(_slopes(extra, own[None])[0], -1.0, 0.0))
        rest = (extra - slope * own).mean(axis=0)
        return (1 + slope) * figure + float(rest.mean()), (1 + slope) * self.own.samples[
            name
        ] + rest


def _fitted(book: _Book) -> tuple[_Estimate, Decisions]:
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
    return _Estimate(figures, samples, profiles), decisions


def _held(fresh: _Book, base: WholeBook) -> WholeBook:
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
            if _is_large(move, size, _LARGEST_MOVE):
                raise _TooFar(f"the {label} has moved by over {_LARGEST_MOVE:.0%}")
    now = roll_back(book.bank, linear, Holding(anchor.decisions, with_var=True))
    controls = np.vstack([weights * luck - anchor.luck, weights[None] - 1])
    estimate = _Estimate({}, {}, {})
    for name in RECURSIVE:
        before, means = anchor.held[name]
        change = _controlled(weights * now[name][0] - before, controls)
        estimate.figures[name] = anchor.figures[name] + float(change.mean())
        estimate.samples[name] = anchor.samples[name] + change
        moved = (weights * now[name][1:]).mean(axis=(1, 2)) / weights.mean() - means
        estimate.profiles[name] = anchor.profiles[name] + moved
    return _result(book, [estimate, plain], shares, anchor, base, held=True)


def _weights(book: _Book, hazards: Mapping[str, np.ndarray]) -> np.ndarray:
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
    book: _Book, decisions: Decisions, weights: np.ndarray | float
) -> tuple[pd.DataFrame, _Estimate, Grids, np.ndarray]:
    """The sets' terms in the linear figures; FCA and FBA; and the sums of `linear` and `luck`."""
    bank, totals, gross, rows = book.bank, Grids(), Grids(), []
    for drawn in book.each("Netting"):
        add(totals, "position", position := drawn.position())
        for name, amount in bank.plain_funding(position, position).items():
            add(gross, name, weights * amount)
    net = totals.pop("position")
    for drawn in book.each("Sharing out"):
        linear, luck, row = drawn.linear(), drawn.luck(), dict[str, float]()
        grids = roll_back(bank, linear, Holding(decisions, with_var=False))
        amounts = {name: grids[name][0] for name in RECURSIVE}
        for name, amount in (amounts | bank.plain_funding(drawn.position(), net)).items():
            sample = _controlled(weights * amount, weights * luck)
            row |= {name: sample.mean(), f"{name}_error": book.error(sample)}
        rows.append(row)
        for name, grid in (linear | {"luck": luck}).items():
            add(totals, name, grid)
    plain = _Estimate({}, {}, {})
    for name, amount in bank.plain_funding(net, net).items():
        found = book.against_own(name, weights * amount - gross[name], gross[name])
        plain.figures[name], plain.samples[name] = found
    shares = pd.DataFrame(rows, index=pd.Index(list(book.counterparties), name="netting_set"))
    luck = totals.pop("luck")
    return shares, plain, totals, luck


def _result(
    book: _Book,
    parts: Sequence[_Estimate],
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


def _slopes(amounts: np.ndarray, controls: np.ndarray) -> np.ndarray:
    """The coefficients of the controls that leave the least noise in each path's mean."""
    design = controls.mean(axis=1).T
    units = np.abs(design).max(axis=0) + np.finfo(float).tiny
    columns = np.column_stack([design / units, np.ones(len(design))])
    spread = np.ptp(columns[:, :-1], axis=0) > 1e-9
    slopes = np.linalg.lstsq(columns * np.r_[spread, True], amounts.mean(axis=0), rcond=1e-9)[0]
    return spread * slopes[:-1] / units


def _controlled(amounts: np.ndarray, controls: np.ndarray) -> np.ndarray:
    """Each path's mean amount, less what controls of mean zero explain."""
    return (amounts - np.tensordot(_slopes(amounts, controls), controls, 1)).mean(axis=0)


def _sizes(grid: np.ndarray) -> np.ndarray:
    return np.abs(grid).mean(axis=(-1, -2)).reshape(-1, grid.shape[-3]).mean(axis=0)
