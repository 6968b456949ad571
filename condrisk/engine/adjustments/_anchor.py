"""What a full run lends to later ones, and how far they may stray from it."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from condrisk.engine.adjustments._cash_flows import SIGNS, XVACashFlows
from condrisk.engine.adjustments._decisions import Decisions
from condrisk.engine.adjustments._following import MarginFollower, on_every_date, state_features
from condrisk.engine.adjustments._margin import Margin, horizon_scaling
from condrisk.engine.adjustments._terms import Terms
from condrisk.scenarios._cube import Cube

LARGEST_MOVE = 0.2
_LARGEST_MOVE_IN_PNL = 0.3
_SHARE_THAT_MAY_BE_LARGE = 0.25
_FIXED = ("capital_level", "capital_horizon", "integration")


@dataclass(frozen=True)
class Anchor:
    """The fitted choices of a full run, and what they were fitted to.

    Attributes
    ----------
    terms : Terms
    margins : mapping of str to Margin
    pnl : ndarray or None
        The cube's margin P&L, if there is margin.
    calls_met : ndarray or None
        As in `Timeline`.
    decisions : Decisions or None
        None if nothing was regressed.
    gap : ndarray or None
        The timeline's, if there are decisions.
    profiles : mapping of str to ndarray
        What `profiles_of` found.
    offsets : mapping of str to float
        What the regressions add to each figure that holding the decisions gives.
    elasticities : mapping of str to float
        Of each figure, in the margin.
    smoothed : bool
        Whether exercise was smoothed.
    market : float
        The cube's `market_digest`.
    """

    terms: Terms
    margins: Mapping[str, Margin]
    pnl: np.ndarray | None
    calls_met: np.ndarray | None
    decisions: Decisions | None
    gap: np.ndarray | None
    profiles: Mapping[str, np.ndarray]
    offsets: Mapping[str, float]
    elasticities: Mapping[str, float]
    smoothed: bool
    market: float

    def follow(self, cube: Cube, sides: list[str]) -> tuple[dict[str, Margin], np.ndarray]:
        """These sides' margins moved to suit the cube, and the dates that have moved too far."""
        assert self.pnl is not None
        change, far = cube.margin_pnl() - self.pnl, np.zeros(cube.n_dates, bool)
        if not change.any():
            return {side: self.margins[side] for side in sides}, far
        moves, sizes = np.abs(change).mean(axis=1), np.abs(self.pnl).mean(axis=1)
        if is_large(moves, sizes, _LARGEST_MOVE_IN_PNL):
            far = on_every_date((moves > _LARGEST_MOVE_IN_PNL * sizes)[:, None], len(far))[:, 0]
        features, margins = state_features(cube, len(change)), {}
        for side in sides:
            own = self.margins[side]
            sign = SIGNS[side] * horizon_scaling(cube, self.terms.margin_horizon)
            follower = MarginFollower(sign * self.pnl, own.grid, features, cube.times)
            factor, noise = follower.factor(sign * change)
            grid = own.grid * on_every_date(factor, cube.n_dates)
            margins[side] = Margin(grid, own.influence + noise, own.source)
        return margins, far

    def doubts(self, flows: XVACashFlows) -> list[str]:
        """What has changed too much for the decisions to be held."""
        terms = flows.terms
        if self.decisions is None or self.gap is None:
            return ["the base has no funding or capital"]
        changed = [name for name in _FIXED if getattr(terms, name) != getattr(self.terms, name)]
        if (terms.hurdle_rate is None) != (self.terms.hurdle_rate is None):
            changed.append("hurdle_rate")
        if changed or self.gap.shape != flows.timeline.gap.shape:
            return [f"{', '.join(changed) or 'the rule of integration'} is not the base's"]
        moves = {
            name: (np.abs(profile - self.profiles[name]), self.profiles[name])
            for name, profile in profiles_of(flows).items()
        }
        moves["value"] = _by_date(flows.timeline.gap - self.gap), _by_date(self.gap)
        return [
            f"the {name} has moved by over {LARGEST_MOVE:.0%}"
            for name, (move, size) in moves.items()
            if is_large(move, size, LARGEST_MOVE)
        ]


def market_digest(cube: Cube) -> float:
    """A number that any bump of the market changes, and no trade does."""
    return float(sum(grid[:, 0].sum() for grid in (cube.numeraire, *cube.factors.values())))


def profiles_of(flows: XVACashFlows) -> dict[str, np.ndarray]:
    """The sizes, by date, that the decisions rest on."""
    times = flows.timeline.cube.times
    steps = np.diff(times, prepend=0.0)
    # Under margin few paths have any loss, so it is summed over each capital horizon.
    lost = np.r_[0.0, np.cumsum(steps * _by_date(flows.default_loss))]
    lost = lost[np.searchsorted(times, times + flows.terms.capital_horizon, "right")] - lost[:-1]
    return {
        "chance of default": _by_date(1 - flows.survival),
        "loss on default": lost * (flows.survival < 1).any(),
        "funding spread": _by_date(flows.rate("funding_spread")),
        "hurdle rate": (flows.terms.hurdle_rate or 0.0) * steps,
    }


def _by_date(grid: np.ndarray) -> np.ndarray:
    return np.abs(grid).mean(axis=-1).reshape(-1, grid.shape[-2]).mean(axis=0)


def is_large(moves: np.ndarray, sizes: np.ndarray, limit: float) -> bool:
    """Whether much of a change falls on dates where it is large, however small it is in all."""
    return bool(moves[moves > limit * sizes].sum() > _SHARE_THAT_MAY_BE_LARGE * moves.sum())
