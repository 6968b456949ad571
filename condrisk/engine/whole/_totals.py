"""A netting set's amounts under drawn defaults, which add up over a book.

Grids are (steps, draws, paths) and deflated. Those that stand at the start of a step have one more
row, for the last date.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from condrisk.engine.adjustments._capital import Defaults, Horizons
from condrisk.engine.adjustments._pathwise import hurdle_weights
from condrisk.engine.whole._contribution import Member, with_today

Grids = dict[str, np.ndarray]

FEWEST_DEFAULTS = 10


@dataclass(frozen=True)
class Bank:
    """What every set of the book has in common, read from any one of them."""

    member: Member

    @property
    def level(self) -> float | None:
        """That of capital, if any is held."""
        terms = self.member.result.terms
        return None if terms.hurdle_rate is None else terms.capital_level

    @cached_property
    def horizons(self) -> Horizons:
        result = self.member.result
        return Horizons.of(result.times, result.terms.capital_horizon, result.integration == "end")

    @cached_property
    def hurdle(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        result = self.member.result
        return hurdle_weights(result.times, result.terms.hurdle_rate, result.integration)

    @property
    def spread(self) -> np.ndarray:
        return self.member.flows.rates["funding_spread"][:, :, None]

    @cached_property
    def plain_rates(self) -> Grids:
        """What FCA and FBA charge on each step's position, weighted for our own survival."""
        flows = self.member.flows
        own, at_start = flows.rates["own_hazard"], self.member.result.integration == "end"
        passed = 0.0 if at_start else flows.position.mean(axis=0)
        alive = np.exp(own * (1 - passed) - np.cumsum(own, axis=0))
        spreads = {"fca": flows.rates["funding_spread"], "fba": -flows.rates["lending_spread"]}
        return {name: (spread * alive)[:, None] for name, spread in spreads.items()}

    def plain_funding(self, position: np.ndarray, net: np.ndarray) -> Grids:
        """FCA and FBA of a position, where `net` decides whether we borrow or lend."""
        sides = {"fca": net > 0, "fba": net < 0}
        return {
            name: (rate * (position * sides[name]).mean(axis=0)).sum(axis=0)
            for name, rate in self.plain_rates.items()
        }


@dataclass(frozen=True)
class Drawn:
    """One set, and the times at which its counterparty defaults."""

    member: Member
    bank: Bank
    times: np.ndarray

    @property
    def defaults(self) -> int:
        """How many were drawn within today's capital horizon."""
        horizons = self.bank.horizons
        return int((self.times < horizons.last[0] + horizons.part[0]).sum())

    def own(self) -> Iterator[tuple[str, np.ndarray]]:
        """The set as it stands alone, one grid at a time: its figures and what they add up."""
        member, alive = self.member, self._alive
        grids = {name: member.grid(name) for name in ("cva", "fva", "kva", "capital")}
        grids["at_risk"] = np.maximum(grids["capital"], grids["kva"])
        grids["squares"] = grids["capital"] ** 2
        grids["value"] = with_today(0.0, member.flows.on_dates)
        yield from ((name, alive * grid[:, None]) for name, grid in grids.items())
        yield "alive", alive.astype(np.float32)
        need, funding, reserves = self._own_funding
        yield "need", self._lasting * need[:, :, None]
        yield "funding", self._lasting * funding[:, None]
        if self.bank.level is not None:
            var = alive[:-1] * (self._var - reserves[:-1])[:, None]
            losses = self._losses(reserves, funding)[0]
            yield from {"var": var, "loss": losses}.items()
            yield "shortfall", var + np.maximum(losses - var, 0.0) / (1 - self.bank.level)

    def linear(self) -> Grids:
        """What the book's figures are linear in, once its decisions are held."""
        cva = self.member.grid("cva")
        grids = {"need": self._lasting * self._unfunded(cva)[:, :, None]}
        if self.bank.level is not None:
            grids["loss"] = self._losses(cva, np.zeros(cva.shape))[0]
        return grids

    def position(self) -> np.ndarray:
        """What FCA and FBA are charged on, (calls, steps, draws, paths)."""
        alive = self._alive[:-1] if self.member.result.integration == "end" else self._lasting
        return alive * self.member.flows.unsecured[:, :, None]

    def luck(self) -> np.ndarray:
        """By how much the draws overstate the set's own tail, today and summed over time.

        Both have a mean of zero on every market path, so they serve as control variates. With
        too few defaults the sample does not show that mean, and they are left at zero.
        """
        if self.bank.level is None or self.defaults < FEWEST_DEFAULTS:
            return np.zeros((2, *self.times.shape))
        _, funding, reserves = self._own_funding
        losses, expected = self._losses(reserves, funding, self._var)
        excess = np.maximum(losses - (self._var - reserves[:-1])[:, None], 0.0)
        surplus = self._alive[:-1] * (excess - expected[:, None])
        steps = np.diff(self.member.result.times, prepend=0.0)
        return np.stack([surplus[0], np.tensordot(steps, surplus, 1)])

    @cached_property
    def _alive(self) -> np.ndarray:
        return self.times >= np.arange(len(self.member.hazard) + 1)[:, None, None]

    @cached_property
    def _lasting(self) -> np.ndarray:
        """Whether it lives to the time in each step at which costs are taken."""
        passed = self.member.flows.position.mean(axis=0)
        return self.times >= (np.arange(len(passed))[:, None] + passed)[:, None]

    @property
    def _var(self) -> np.ndarray:
        decisions = self.member.result._anchor.decisions
        assert decisions is not None
        return decisions.var

    @cached_property
    def _own_funding(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """What it has to borrow if positive, the cost of that, and its CVA + FVA."""
        grid = self.member.grid
        reserves = grid("cva") + grid("fva")
        need = self._unfunded(reserves + np.maximum(grid("capital"), grid("kva")))
        return need, self.bank.spread[:, 0] * np.maximum(need, 0.0).mean(axis=0), reserves

    def _unfunded(self, held: np.ndarray) -> np.ndarray:
        flows = self.member.flows
        return flows.unsecured - held[:-1] - flows.position * np.diff(held, axis=0)

    def _losses(
        self, reserves: np.ndarray, funding: np.ndarray, var: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The drawn loss over each horizon, and the exact mean of its cost above `var`."""
        own, horizons, rule = self.member.flows, self.bank.horizons, self.member.result.integration
        survival = np.exp(-self.member.hazard)
        defaults = Defaults(own.default_loss, survival, own.position, rule == "sampled")
        losses = np.empty((len(own.default_loss), *self.times.shape))
        expected, today_last = np.zeros(own.default_loss.shape), np.roll(reserves, -1, axis=0)
        default_step = self.times.astype(int)
        for step, (last, part) in enumerate(zip(horizons.last, horizons.part, strict=True)):
            costs, probabilities = horizons.outcomes(step, defaults, today_last, funding)
            inside = own.position[0, last] <= part if rule == "sampled" and part < 1 else part
            outcome = np.where(self.times >= last + inside, -1, np.maximum(default_step - step, 0))
            losses[step] = np.take_along_axis(costs - reserves[step], outcome, axis=0)
            if var is not None:
                excess = np.maximum(costs - var[step], 0.0)
                expected[step] = np.einsum("op,op->p", probabilities, excess)
        return self._alive[:-1] * losses, expected


def add(totals: Grids, name: str, grid: np.ndarray) -> None:
    if name in totals:
        totals[name] += grid
    else:
        totals[name] = grid.copy()
