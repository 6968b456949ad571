"""The valuation of one netting set, as a task that can be sent to another process."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from condrisk import _version
from condrisk._progress import within
from condrisk.engine._cluster import RECORDER, RecordedWarning, check_version
from condrisk.engine.adjustments._result import XVAResult
from condrisk.engine.adjustments._terms import Terms
from condrisk.engine.adjustments._xva import xva
from condrisk.engine.book._fingerprint import fingerprint
from condrisk.engine.margin._model import check_cube
from condrisk.scenarios import Cube, Job

CubeSource = Cube | Job | Callable[[], Cube]


@dataclass(frozen=True)
class Valuation:
    """A netting set's result, the warnings raised on the way, and the digest of its inputs."""

    result: XVAResult
    notices: list[RecordedWarning]
    fingerprint: str | None


@dataclass(frozen=True)
class ValuationTask:
    """All that is needed to value one netting set. A job here holds only that set."""

    source: CubeSource
    terms: Terms
    margin: Any
    learner: Any
    seed: int
    version: str = field(default_factory=lambda: _version.__version__)

    def fingerprint(self) -> str | None:
        """The digest of the inputs; None for a function, whose cube is not known until it runs."""
        return None if callable(self.source) else fingerprint(self)

    def run(self, checked: bool = False, saved: str | None = None) -> Valuation | None:
        """Value the set. With `checked`, take a fingerprint, and return None if it is `saved`."""
        check_version(self.version)
        with RECORDER.recording() as notices:
            source = check_cube(self.source()) if callable(self.source) else self.source
            mark = replace(self, source=source).fingerprint() if checked else None
            if checked and mark == saved:
                return None
            if isinstance(source, Job):
                with within("Simulating"):
                    source = source.cube()
            result = xva(
                source, self.terms, margin=self.margin, learner=self.learner, random_state=self.seed
            )
            result = result._settled()  # Or the regressions would be left to the caller.
        return Valuation(result, notices, mark)


def single_set_job(job: Job, name: str) -> Job:
    """The job with only this netting set, so that a task does not grow with the book."""
    return replace(job, path=Path(), netting_sets=(name,), _sets={name: job._sets[name]}, _terms={})
