"""The netting sets of an XVA run, each with its terms, from ORE's files, a table or a job."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import partial
from pathlib import Path
from typing import Any

from condrisk._checks import check_choice
from condrisk.engine.adjustments._terms import Terms
from condrisk.engine.book._task import single_set_job
from condrisk.engine.jobs._cubes import CubeReader, is_table
from condrisk.errors import InputError
from condrisk.io._toml import one_of, reading_toml, section, table
from condrisk.scenarios._cube import Cube
from condrisk.scenarios._job import Job, read_job, stress_tables
from condrisk.scenarios._stress import Stress
from condrisk.scenarios.ore._run import OreRun

_UNNAMED = "all trades"


@dataclass(frozen=True)
class BookInputs:
    """The netting sets of a run, before any cube is built.

    Attributes
    ----------
    terms : dict of str to Terms
        By netting set, all checked.
    source : callable
        Takes a set's name to its cube or job. Files are read here, as a worker may not see them; a
        job is left for the worker to simulate.
    facts : dict
        What a report needs to repeat the paths.
    stress : dict of str to Stress
        The named scenarios of the job and the terms file.
    """

    terms: dict[str, Terms]
    source: Callable[[str], Cube | Job]
    facts: dict[str, Any] = field(default_factory=dict)
    stress: dict[str, Stress] = field(default_factory=dict)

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
    ) -> "BookInputs":
        """Read a source. Flags override the terms file, which overrides a job's own terms."""
        flags = dict(flags or {})
        Terms.from_mapping(flags)
        settings, cube, facts = _read_source(source, reader or CubeReader())
        for name in chosen:
            check_choice(name, "--netting-set", settings)
        from_file, stress = ({}, {}) if terms_file is None else _read_terms(terms_file, settings)
        stress = facts.pop("stress", {}) | stress
        terms = {}
        for name, own in settings.items():
            with section(f"{source}: terms of netting set {name!r}"):
                terms[name] = Terms.from_mapping(own | from_file.get(name, {}) | flags)
        return cls({name: terms[name] for name in chosen or terms}, cube, facts, stress)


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
            partial(single_set_job, job),
            {"simulation_seed": job.seed, "stress": job.stress},
        )
    run = OreRun.read(source)
    if not run.netting_sets:
        return {_UNNAMED: {}}, lambda _: run.cube(), {}
    return {name: {} for name in run.netting_sets}, run.cube, {}


def _read_terms(
    path: Path, netting_sets: Collection[str]
) -> tuple[dict[str, dict[str, Any]], dict[str, Stress]]:
    """Each netting set's settings: its table `[netting_sets.NAME]`, over those that all share.

    Either may hold its terms directly or, as a job does, in a table `terms`. The file's stress
    scenarios come second.
    """
    with reading_toml(path) as document:
        with section("[netting_sets]"):
            own = table(document.pop("netting_sets", {}))
        stress = stress_tables(document.pop("stress", {}))
        shared = _settings(document)
        settings = dict.fromkeys(netting_sets, shared)
        for name, entry in own.items():
            one_of(name, netting_sets, "netting set")
            with section(f"netting set {name!r}"):
                settings[name] = shared | _settings(entry)
    return settings, stress


def _settings(given: Any) -> dict[str, Any]:
    direct = dict(table(given, [*(field.name for field in fields(Terms)), "terms"]))
    with section("terms"):
        nested = table(direct.pop("terms", {}))
    if twice := set(direct) & set(nested):
        raise InputError(f"{min(twice)} is given twice")
    Terms.from_mapping(direct | nested)
    return direct | nested
