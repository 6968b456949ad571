"""The valuation of one netting set, as a task that can be sent to another process."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from condrisk import _version
from condrisk._gpus import mark_as_worker
from condrisk._progress import within
from condrisk.engine._cluster import RECORDER, RecordedWarning, check_version
from condrisk.engine.adjustments._result import XVAResult
from condrisk.engine.adjustments._terms import Terms
from condrisk.engine.adjustments._xva import checked_valuer, result_of, warn_of_doubts, xva
from condrisk.engine.book._fingerprint import fingerprint
from condrisk.engine.margin._model import check_cube
from condrisk.engine.revaluing._incremental import with_trade
from condrisk.engine.revaluing._sensitivities import bumps_of, sensitivity_table
from condrisk.engine.whole._contribution import Contribution
from condrisk.errors import InputError
from condrisk.scenarios import Cube, Job
from condrisk.scenarios._marks import by_name, from_names
from condrisk.scenarios._recipe import Recipe
from condrisk.scenarios.products._base import Product

CubeSource = Cube | Job | Callable[[], Cube]


@dataclass(frozen=True)
class Valuation:
    """A netting set's result, the warnings raised on the way, and the digest of its inputs."""

    result: XVAResult
    notices: list[RecordedWarning]
    fingerprint: str | None
    contribution: Contribution | None = None


@dataclass(frozen=True)
class Extras:
    """What is wanted of a netting set beyond its own figures.

    Attributes
    ----------
    base : XVAResult or None
        Its choices are held, and the change from it is given.
    new_trades : tuple of products
        The result is then with them, and its change is theirs.
    by_trade, sensitivities : bool
    scenarios : mapping
        As in `sensitivities`.
    keep_marks : bool
        Whether the result keeps the trades' values, so that they need not be valued again.
    """

    base: XVAResult | None = None
    new_trades: tuple[Product, ...] = ()
    by_trade: bool = False
    sensitivities: bool = False
    scenarios: Mapping[str, Any] = field(default_factory=dict)
    keep_marks: bool = False


@dataclass(frozen=True)
class ValuationTask:
    """All that is needed to value one netting set. A job here holds only that set."""

    source: CubeSource
    terms: Terms
    margin: Any
    learner: Any
    seed: int
    extras: Extras = field(default_factory=Extras)
    device: str = field(default="auto", compare=False)
    """Not compared, and so no part of the fingerprint."""
    version: str = field(default_factory=lambda: _version.__version__)

    def fingerprint(self) -> str | None:
        """The digest of the inputs; None for a function, whose cube is not known until it runs."""
        return None if callable(self.source) else fingerprint(self)

    def run(
        self, checked: bool = False, saved: str | None = None, whole_book: bool = False
    ) -> Valuation | None:
        """Value the set. With `checked`, take a fingerprint, and return None if it is `saved`."""
        check_version(self.version)
        mark_as_worker()
        with RECORDER.recording() as notices:
            source = check_cube(self.source()) if callable(self.source) else self.source
            mark = replace(self, source=source).fingerprint() if checked else None
            if checked and mark == saved:
                return None
            with within("Simulating"):
                cube = self._simulated(source) if isinstance(source, Job) else source
            result, contribution = self._value(cube, whole_book)
        return Valuation(result, notices, mark, contribution)

    def _simulated(self, job: Job) -> Cube:
        recipe, base = job._recipe(device=self.device), self.extras.base
        kept = base._marks if base and base._marks else {}
        marks = from_names(kept) if kept and kept["of"] == _digest(recipe) else None
        return recipe.cube(job._paths.get(recipe), self.extras.by_trade, marks)

    def _value(self, cube: Cube, whole_book: bool) -> tuple[XVAResult, Contribution | None]:
        extras, base = self.extras, self.extras.base
        if extras.by_trade and cube.by_trade is None:
            raise InputError("figures by trade need values by trade, which this cube does not have")
        if extras.new_trades:
            settings = {"margin": self.margin, "learner": self.learner, "random_state": self.seed}
            base = xva(cube, self.terms, base=base, device=self.device, **settings)
            cube = with_trade(cube, extras.new_trades)
        valuer = checked_valuer(
            cube, self.terms, self.margin, self.learner, self.seed, base, self.device
        )
        bumps = bumps_of(cube, self.terms, extras.scenarios, None if extras.sensitivities else ())
        valuation = valuer.value(cube, self.terms)
        if not extras.new_trades:
            warn_of_doubts(valuation)
        result = result_of(valuation, valuer, base)
        if extras.by_trade:
            result.trade_frame()
        elif cube.by_trade is not None:
            result = replace(result, _trades=None)
        result = result._settled()  # Or the regressions would be left to the caller.
        if bumps:
            result = replace(result, _sensitivities=sensitivity_table(valuation, valuer, bumps))
        if extras.keep_marks and (simulated := cube._simulated) is not None:
            marks = {"of": _digest(simulated.recipe), **by_name(simulated.marks)}
            result = replace(result, _marks=marks)  # type: ignore[arg-type]
        return result, Contribution.of(valuation, self.seed) if whole_book else None


def _digest(recipe: Recipe) -> str:
    return fingerprint(_version.__version__, recipe.plan, recipe.seed, recipe.netting_set)


def single_set_job(job: Job, name: str) -> Job:
    """The job with only this netting set, so that a task does not grow with the book."""
    return replace(job, path=Path(), netting_sets=(name,), _sets={name: job._sets[name]}, _terms={})
