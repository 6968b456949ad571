"""The netting sets of an XVA run, each with its terms, from ORE's files, a table or a job."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from condrisk._checks import check_choice
from condrisk.cli._cubes import CubeReader, is_table
from condrisk.engine.adjustments._terms import Terms
from condrisk.engine.book._task import only
from condrisk.engine.jobs._terms_file import read_terms
from condrisk.io._toml import section
from condrisk.scenarios._cube import Cube
from condrisk.scenarios._job import Job, read_job
from condrisk.scenarios.ore._run import OreRun

_UNNAMED = "all trades"


@dataclass(frozen=True)
class Book:
    terms: dict[str, Terms]
    """By netting set, all checked before any cube is built."""
    source: Callable[[str], Cube | Job]
    """Files are read here, as a worker may not see them; a job is left for it to simulate."""
    facts: dict[str, Any] = field(default_factory=dict)
    """What a report needs to repeat the paths."""

    def cube(self, name: str) -> Cube:
        source = self.source(name)
        return source.cube() if isinstance(source, Job) else source

    @classmethod
    def read(
        cls,
        source: Path,
        chosen: Sequence[str] = (),
        terms_file: Path | None = None,
        flags: Mapping[str, Any] | None = None,
        reader: CubeReader | None = None,
    ) -> "Book":
        """Flags override the terms file, which overrides a job's own terms."""
        flags = dict(flags or {})
        Terms.from_mapping(flags)
        settings, cube, facts = _read_source(source, reader or CubeReader())
        for name in chosen:
            check_choice(name, "--netting-set", settings)
        from_file = {} if terms_file is None else read_terms(terms_file, settings)
        terms = {}
        for name, own in settings.items():
            with section(f"{source}: terms of netting set {name!r}"):
                terms[name] = Terms.from_mapping(own | from_file.get(name, {}) | flags)
        return cls({name: terms[name] for name in chosen or terms}, cube, facts)


def _read_source(
    source: Path, reader: CubeReader
) -> tuple[dict[str, dict[str, Any]], Callable[[str], Cube | Job], dict[str, Any]]:
    reader.check_used(source)
    if is_table(source):
        if names := reader.netting_sets(source):
            return {name: {} for name in names}, partial(reader.read, source), {}
        return {_UNNAMED: {}}, lambda _: reader.read(source, None), {}
    if source.suffix.lower() == ".toml":
        job = read_job(source)
        return (
            {name: job.terms(name) for name in job.netting_sets},
            partial(only, job),
            {"simulation_seed": job.seed},
        )
    run = OreRun.read(source)
    if not run.netting_sets:
        return {_UNNAMED: {}}, lambda _: run.cube(), {}
    return {name: {} for name in run.netting_sets}, run.cube, {}
