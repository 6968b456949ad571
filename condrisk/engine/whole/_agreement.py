"""Whether netting sets can be taken as one book."""

import warnings
from collections.abc import Mapping, Sequence

import numpy as np

from condrisk.engine.adjustments._terms import Terms
from condrisk.engine.whole._contribution import Member
from condrisk.errors import DataWarning, InputError
from condrisk.scenarios._cube import HALF_A_DAY

_BANKS_OWN = ("funding_spread", "lending_spread", "own_hazard", "hurdle_rate", "integration")
_OF_CAPITAL = ("capital_level", "capital_horizon")
_SINGLE_PRECISION_NOISE = 1e-5


def check_terms(terms: Mapping[str, Terms]) -> None:
    """Refuse sets that disagree about the bank, or about a counterparty that they share."""
    first, counterparties = next(iter(terms)), dict[str, str]()

    def check_same(term: str, one: str, other: str, whose: str) -> None:
        ours, theirs = getattr(terms[one], term), getattr(terms[other], term)
        if ours != theirs:
            raise InputError(
                f"{whose} has one {term}, but netting set {one!r} has {ours!r} and {other!r} "
                f"has {theirs!r}"
            )

    for name, own in terms.items():
        for term in _BANKS_OWN + _OF_CAPITAL * (own.hurdle_rate is not None):
            check_same(term, first, name, "the whole book")
        party = own.counterparty or name
        sibling = counterparties.setdefault(party, name)
        check_same("counterparty_hazard", sibling, name, f"counterparty {party!r}")


def check_members(members: Sequence[Member]) -> None:
    check_terms({member.name: member.result.terms for member in members})
    seen: dict[str, Member] = {}
    unlinked = []
    for member in members:
        _check_same_grid(members[0], member)
        linked = member is members[0]
        for name, probe in member.flows.probes.items():
            other = seen.setdefault(name, member)
            noise = _SINGLE_PRECISION_NOISE * np.abs(probe).max()
            if np.abs(probe - other.flows.probes[name]).max() > noise:
                raise InputError(
                    f"netting sets {other.name!r} and {member.name!r} are not on the same paths, "
                    f"as their {name} differs; simulate them together"
                )
            linked |= other is not member and bool(np.ptp(probe, axis=1).any())
        if not linked:
            unlinked.append(member.name)
    if unlinked:
        warnings.warn(
            f"netting set {unlinked[0]!r} shares no random factor or numeraire with those before "
            "it, so nothing shows that it is on the same paths. If it is not, the whole book's "
            "figures are wrong; give the cubes a factor in common to have it checked",
            DataWarning,
            stacklevel=5,
        )
    _warn_of_shared_hazards(members)


def _check_same_grid(first: Member, other: Member) -> None:
    both = f"netting sets {first.name!r} and {other.name!r}"
    shapes = first.flows.default_loss.shape, other.flows.default_loss.shape
    if shapes[0] != shapes[1]:
        raise InputError(
            f"{both} must share dates and paths, but have {shapes[0]} and {shapes[1]} of them"
        )
    if np.abs(first.result.times - other.result.times).max() > HALF_A_DAY:
        raise InputError(f"{both} must share dates, but their times differ")
    if first.result.integration != other.result.integration:
        raise InputError(
            f"{both} are integrated by different rules, {first.result.integration!r} and "
            f"{other.result.integration!r}; give all of them the same integration in their terms"
        )


def _warn_of_shared_hazards(members: Sequence[Member]) -> None:
    """A factor may be one name's intensity or a sector's, and only the user knows which."""
    users: dict[str, Member] = {}
    for member in members:
        if isinstance(factor := member.result.terms.counterparty_hazard, str):
            other = users.setdefault(factor, member)
            named = member.result.terms.counterparty and other.result.terms.counterparty
            if other.counterparty != member.counterparty and not named:
                warnings.warn(
                    f"netting sets {other.name!r} and {member.name!r} share the hazard factor "
                    f"{factor!r}, but are taken to default apart, which needs less capital. Name "
                    "the counterparty in the terms of each: the same one if they default together",
                    DataWarning,
                    stacklevel=6,
                )
                return
