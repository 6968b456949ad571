"""The netting sets of a book, to be passed over one at a time."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from condrisk._progress import report
from condrisk.engine.adjustments._errors import standard_error
from condrisk.engine.adjustments._pathwise import RECURSIVE
from condrisk.engine.whole._contribution import Member
from condrisk.engine.whole._controls import slopes_of
from condrisk.engine.whole._defaults import default_times
from condrisk.engine.whole._result import NETTED
from condrisk.engine.whole._totals import Bank, Drawn, Grids, add


class Estimate(NamedTuple):
    """Today's figures, each path's influence on them, and their means on the dates."""

    figures: dict[str, float]
    samples: Grids
    profiles: Grids


@dataclass(frozen=True)
class Book:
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
    def own(self) -> Estimate:
        """The sums over the sets as they stand alone. Profiles are weighted for survival."""
        own = Estimate(dict.fromkeys(NETTED, 0.0), {}, {})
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
        slope = float(np.clip(slopes_of(extra, own[None])[0], -1.0, 0.0))
        rest = (extra - slope * own).mean(axis=0)
        return (1 + slope) * figure + float(rest.mean()), (1 + slope) * self.own.samples[
            name
        ] + rest
