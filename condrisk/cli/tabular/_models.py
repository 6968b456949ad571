"""The learners and tails that the command line knows by name."""

from collections.abc import Sequence
from typing import Any

from condrisk._checks import check_choice, check_level
from condrisk._registry import BASES, TAILS
from condrisk.cli._options import LEARNERS
from condrisk.errors import InputError
from condrisk.learners.neural import MLP

_THRESHOLD_FLAGS = {
    "threshold": "--threshold",
    "threshold_level": "--threshold-level",
    "n_exceedances": "--exceedances",
}


def parse_levels(texts: Sequence[str]) -> tuple[float, ...]:
    """The distinct levels in flags such as "0.975,0.99"."""
    try:
        values = [float(part) for text in texts for part in text.split(",")]
    except ValueError:
        raise InputError(
            f"--level must be numbers such as 0.975,0.99; got {' '.join(texts)!r}"
        ) from None
    return tuple(dict.fromkeys(check_level(value, "--level") for value in values))


def named_learner(name: str) -> Any:
    check_choice(name, "--learner", LEARNERS)
    return name if name == "auto" else MLP() if name == "mlp" else BASES[name]()


def named_tail(name: str, seed: int, **threshold: float | None) -> Any:
    """An unfitted tail. A threshold that it has no use for is an error, not a silent no-op."""
    tail = TAILS[check_choice(name, "--tail", TAILS.choices())]()
    given = {setting: value for setting, value in threshold.items() if value is not None}
    flags = [_THRESHOLD_FLAGS[setting] for setting in given]
    if len(given) > 1:
        raise InputError(f"{' and '.join(flags)} each set the threshold; give one")
    settings = tail.get_params()
    if "anchor" in settings and "n_exceedances" in given:
        given = {"anchor": given["n_exceedances"]}
    if not given.keys() <= settings.keys():
        raise InputError(f"{flags[0]} has no part in --tail {name}; drop it, or use --tail gpd")
    return tail.set_params(
        **given, **({"random_state": seed} if "random_state" in settings else {})
    )
