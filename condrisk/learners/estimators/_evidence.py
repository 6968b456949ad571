"""What a fit knows of its own soundness, and the summary that prints it."""

import warnings
from dataclasses import asdict, dataclass, fields
from typing import Any

import numpy as np
import pandas as pd

from condrisk._backend import namespace, to_host
from condrisk.errors import CondriskWarning, CoverageWarning, TailWarning
from condrisk.learners._surfaces import Reading, RiskModel, surface_of
from condrisk.learners.estimators._screening import warn_caller
from condrisk.learners.forms._regression import Regression
from condrisk.learners.methods._coverage import BUCKETS, Coverage, coverage_of
from condrisk.learners.methods._degenerate import Atoms
from condrisk.learners.methods._jackknife import has_folds, out_of_fold
from condrisk.learners.methods._joint import Joint
from condrisk.learners.methods._learners import Fitter
from condrisk.learners.methods._levels import ByLevel
from condrisk.learners.methods.staged._cascade import Cascade
from condrisk.learners.tails import AutoTail

_CHECKED_ROWS = 20_000
_BODY_LEVELS, _BODY_ROWS = (0.1, 0.5, 0.8), 4_000
_DOUBTFUL_SHAPE = 0.8


@dataclass(frozen=True)
class Evidence:
    """How many observations a fit had, and how its quantiles cover them.

    `body` holds the tests that failed at lower levels, which a model serves but was not asked for.
    `tail_shape` is that of the residuals of a model with no tail, if their mean is in doubt.
    """

    observations: float
    coverage: tuple[Coverage, ...] = ()
    out_of_fold: bool = False
    body: tuple[Coverage, ...] = ()
    tail_shape: float | None = None

    @classmethod
    def of(cls, model: Any, fitter: Fitter, levels: tuple[float, ...]) -> "Evidence":
        """Test `model` at each of `levels`, out of fold if it can be had without its folds."""
        data, offset = fitter.data, fitter.log.fold_offset
        if not levels or not data.head().d:
            return cls(data.observations())
        rows = Regression.of(data.sample(_CHECKED_ROWS), offset or 0.0, bits=32).to_host()
        surface = surface_of(model)
        held_out = offset is not None and isinstance(surface, Cascade) and has_folds(surface)
        xp = namespace(rows.Z)
        u = out_of_fold(surface, rows) if held_out else surface(xp.astype(rows.Z, xp.float64))
        u, body, shape = to_host(u), list[Coverage](), None
        with warnings.catch_warnings():  # Whoever reads a level is warned then.
            warnings.simplefilter("ignore", CondriskWarning)
            found = [test for p in levels for test in coverage_of(_quantile(model, u, p), rows, p)]
            if isinstance(model, ByLevel | Joint):
                shape = _doubtful_shape(rows, _quantile(model, u, min(levels)))
            elif isinstance(model, RiskModel):
                few = rows[: min(rows.n, _BODY_ROWS)]
                for p in sorted(set(_BODY_LEVELS) - set(levels)):
                    body += coverage_of(_quantile(model, u[: few.n], p), few, p)
        failed = tuple(test for test in body if not test.passed)
        return cls(data.observations(), tuple(found), held_out, failed, shape)

    def warn(self) -> None:
        if failed := [test for test in self.coverage if not test.passed]:
            remedy = "See summary(); try another learner or more rows."
            warn_caller(f"{_worst(failed)}. {remedy}", CoverageWarning)
        if self.tail_shape is not None:
            warn_caller(
                "expected shortfall may be far too low, or infinite: the losses beyond VaR have a "
                f"tail of shape {self.tail_shape:.2g}, and from 1 there is no mean. This method "
                "cannot tell; use method='staged', which fits a tail.",
                TailWarning,
            )

    def warn_at(self, level: float) -> None:
        """Warn if the tested level that is nearest to this one is in the `body`, and failed."""
        tested = [*(test.level for test in self.coverage), *_BODY_LEVELS]
        nearest = min(tested, key=lambda other: abs(other - level))
        if failed := [test for test in self.body if test.level == nearest]:
            warn_caller(
                f"VaR at level {level:g} may be far off, since {_worst(failed)}. Fit that level "
                "itself, by QuantileRegressor with a learner such as Spline().",
                CoverageWarning,
            )


def _worst(failed: list[Coverage]) -> str:
    worst = max(failed, key=lambda test: abs(test.z))
    where = f"fifth {worst.bucket} of {BUCKETS} by its size" if worst.bucket else "all"
    return (
        f"the fitted quantile at level {worst.level:g} fails its coverage check: in {where}, "
        f"it is breached on {worst.observed:.2%} of {worst.rows:,} rows, where "
        f"{worst.expected:.2%} is right"
    )


def _doubtful_shape(rows: Regression, var: np.ndarray) -> float | None:
    """The shape of the residuals' tail, if it is so near 1 that they may have no mean."""
    atoms = Atoms.of(rows.y)
    if atoms.main is not None or atoms.support:  # They pass for a tail, and have their own warning.
        return None
    tail = AutoTail(use_origin=False).fit(rows.y - var, sample_weight=rows.w)
    return float(tail.shape_) if tail.shape_ >= _DOUBTFUL_SHAPE else None


def _quantile(model: Any, u: np.ndarray, level: float) -> np.ndarray:
    if isinstance(model, Reading):
        return model.sign * model.model.read(u, model.measure, model.level)
    return model.read(u, "var", level) if isinstance(model, RiskModel) else u[:, 0]


@dataclass(frozen=True, repr=False)
class FitSummary:
    """What a fit chose, and how it fared in its coverage check. Print it to read it.

    Attributes
    ----------
    title : str
        The estimator and the size of its data.
    choices : DataFrame
        The rows of `choices_` that have a share in the model.
    coverage : DataFrame
        For each `level`, the `expected` and `observed` rates of breaches, their `z` score, and
        whether the test `passed`. `bucket` 0 is all rows, and 1 to 5 are fifths by the fitted
        quantile. It is empty for a mean, and for a model that was saved without it.
    out_of_fold : bool
        Whether each row was predicted without its own fold. If not, overfitting does not show.
    """

    title: str
    choices: pd.DataFrame
    coverage: pd.DataFrame
    out_of_fold: bool

    @property
    def passed(self) -> bool:
        """Whether no test of coverage failed."""
        return bool(self.coverage["passed"].all())

    def __repr__(self) -> str:
        parts = [self.title]
        if len(self.choices):
            parts.append(self.choices.to_string(index=False, float_format="{:.2f}".format))
        if len(self.coverage):
            rate = "{:.2%}".format
            formats: dict[str, Any] = {"expected": rate, "observed": rate, "z": "{:.1f}".format}
            formats["bucket"] = lambda k: str(k or "all")
            parts.append(
                f"Coverage {'out of fold' if self.out_of_fold else 'in sample'}: "
                f"{'passed' if self.passed else 'FAILED'}\n"
                + self.coverage.to_string(index=False, formatters=formats)
            )
        return "\n\n".join(parts)


def summary_of(estimator: Any, evidence: Evidence | None) -> FitSummary:
    """A model from a file of format 1 has no `evidence`."""
    title = f"{type(estimator).__name__} on {estimator.n_features_in_:,} inputs"
    title += f" and {evidence.observations:,.0f} observations" if evidence else ""
    tests = [asdict(test) for test in evidence.coverage] if evidence else []
    choices = estimator.choices_.query("share > 0")[["stage", "candidate", "share"]]
    coverage = pd.DataFrame(tests, columns=[each.name for each in fields(Coverage)])
    held_out = bool(evidence and evidence.out_of_fold)
    return FitSummary(title, choices.reset_index(drop=True), coverage, held_out)
