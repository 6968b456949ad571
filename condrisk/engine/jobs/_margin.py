"""A margin study from end to end: fit both methods, score them, and write the files."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from condrisk._checks import check_level, check_number
from condrisk._progress import report
from condrisk.engine.jobs._files import RunRecord, margin_writers
from condrisk.engine.margin._model import DynamicMargin
from condrisk.engine.margin._study import MarginStudy, study_margin
from condrisk.engine.reports._margin import margin_report
from condrisk.engine.saving._archive import save
from condrisk.errors import InputError
from condrisk.io._atomic import check_not_inputs, check_writable, text_writer, write_all
from condrisk.scenarios import Cube

_FILES = "margin.csv", "margin_by_date.csv", "margin.png", "report.html"


@dataclass(frozen=True)
class MarginJob:
    """The settings of `condrisk margin`, checked before any file is read."""

    out: Path
    level: float
    seed: int
    side: str = "received"
    measure: str = "var"
    regressors: list[str] | None = None
    order: int = 2
    model_file: Path | None = None
    horizon_days: float | None = None
    period_days: float | None = None
    device: str = "auto"

    def __post_init__(self) -> None:
        check_level(self.level, "--level")
        for flag, days in ("--horizon", self.horizon_days), ("--margin-period", self.period_days):
            if days is not None:
                check_number(days, f"{flag}, in days,", at_least=0.5, at_most=365)
        check_writable(self.out)
        if self.model_file is not None:
            check_writable(self.model_file.parent)
            taken = [self.out, *(self.out / name for name in _FILES)]
            if self.model_file.is_dir() or self.model_file.resolve() in map(Path.resolve, taken):
                raise InputError(f"--save needs a file of its own; got {self.model_file}")

    def check_not_inputs(self, *inputs: Path | None) -> None:
        model = [] if self.model_file is None else [self.model_file]
        check_not_inputs([*model, *(self.out / name for name in _FILES)], *inputs)

    def study(self, cube: Cube, test: Cube | None, executor: Any = None) -> MarginStudy:
        """Fit the learned and the polynomial margin, and score both out of sample."""
        shared = self.level, self.side, self.measure
        horizon = None if self.horizon_days is None else self.horizon_days / 365
        learned = DynamicMargin(
            *shared, horizon=horizon, random_state=self.seed, device=self.device
        )
        polynomial = DynamicMargin(
            *shared, "polynomial", horizon=horizon, regressors=self.regressors, order=self.order
        )
        return study_margin(
            learned, polynomial, self._timed(cube), test and self._timed(test), executor
        )

    def _timed(self, cube: Cube) -> Cube:
        """With the period of its close-outs, which files do not hold."""
        if self.period_days is None:
            return cube
        if cube.close_out is None:
            raise InputError(
                "--margin-period says when the close-out values are, but the cube has none; "
                "--horizon scales from the step between its dates"
            )
        return replace(cube, margin_period=self.period_days / 365)

    def write(
        self, study: MarginStudy, inputs: Mapping[str, Any], raised: Sequence[str]
    ) -> RunRecord:
        """Write the files. `inputs` say where the cubes came from; `raised` are the warnings."""
        report(f"Writing to {self.out}")
        settings = {**inputs, **self._settings()}
        page = margin_report(study, settings | {"warnings": raised})
        writers = margin_writers(study) | {"report.html": text_writer(page)}
        write_all(self.out, writers)
        if self.model_file is not None:
            self.model_file.parent.mkdir(parents=True, exist_ok=True)
            save(study.model, self.model_file)
        return RunRecord(settings, raised, [self.out / name for name in writers])

    def _settings(self) -> dict[str, Any]:
        days = {"horizon_days": self.horizon_days, "margin_period_days": self.period_days}
        return {
            "level": self.level,
            "side": self.side,
            "measure": self.measure,
            **{name: value for name, value in days.items() if value is not None},
            "polynomial_regressors": self.regressors or "default",
            "polynomial_order": self.order,
            "seed": self.seed,
        }
