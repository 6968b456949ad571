"""The netting sets of an XVA run, each with its terms, from ORE's files, a table or a job."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import partial
from pathlib import Path
from typing import Any

from condrisk._checks import check_choice
from condrisk.engine.adjustments._terms import Terms
from condrisk.engine.book._task import single_set_job
from condrisk.engine.jobs._cubes import CubeReader, is_table
from condrisk.engine.ore._book import UNNAMED, OreBook, OreOptions
from condrisk.errors import InputError
from condrisk.io._toml import one_of, reading_toml, section, table
from condrisk.scenarios._cube import Cube
from condrisk.scenarios._job import Job, read_job, stress_tables
from condrisk.scenarios._stress import Stress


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
    origins : dict of str to dict
        By netting set, where each term came from.
    ore : OreBook or None
    """

    terms: dict[str, Terms]
    source: Callable[[str], Cube | Job]
    facts: dict[str, Any] = field(default_factory=dict)
    stress: dict[str, Stress] = field(default_factory=dict)
    origins: dict[str, dict[str, str]] = field(default_factory=dict)
    ore: OreBook | None = None
    _own_terms: dict[str, dict[str, Any]] = field(default_factory=dict)

    def cube(self, name: str, device: str = "auto") -> Cube:
        source = self.source(name)
        return source.cube(device=device) if isinstance(source, Job) else source

    @classmethod
    def read(
        cls,
        source: Path,
        chosen: Sequence[str] = (),
        terms_file: Path | None = None,
        flags: Mapping[str, Any] | None = None,
        reader: CubeReader | None = None,
        options: OreOptions | None = None,
    ) -> "BookInputs":
        """Read a source. Flags override the terms file, which overrides the source's own terms."""
        flags = dict(flags or {})
        Terms.from_mapping(flags)
        book = cls.paths_only(source, chosen, reader, options)
        settings, ore = book._own_terms, book.ore
        from_file, stress = ({}, {}) if terms_file is None else _read_terms(terms_file, settings)
        terms, origins = {}, {}
        for name in book.terms if ore else settings:
            given = from_file.get(name, {}) | flags
            found = ore.find(name, given) if ore else None
            own = found.values if found else settings[name]
            with section(f"{source}: terms of netting set {name!r}"):
                terms[name] = Terms.from_mapping(own | given)
            origins[name] = (
                {term.name: "default" for term in fields(Terms)}
                | (found.sources if found else dict.fromkeys(own, source.name))
                | dict.fromkeys(from_file.get(name, {}), terms_file.name if terms_file else "")
                | {term: f"--{term.replace('_', '-')}" for term in flags}
            )
        terms = {name: terms[name] for name in book.terms}
        return replace(book, terms=terms, stress=book.stress | stress, origins=origins)

    @classmethod
    def paths_only(
        cls,
        source: Path,
        chosen: Sequence[str] = (),
        reader: CubeReader | None = None,
        options: OreOptions | None = None,
    ) -> "BookInputs":
        """The cubes, with default terms."""
        reader, options = reader or CubeReader(), options or OreOptions()
        reader.check_used(source)
        cube: Callable[[str], Cube | Job]
        facts: dict[str, Any] = {}
        job = ore = None
        if is_table(source):
            names = reader.netting_sets(source)
            cube = partial(reader.read, source) if names else lambda _: reader.read(source, None)
        elif source.suffix.lower() == ".toml":
            job = read_job(source)
            names, cube = job.netting_sets, partial(single_set_job, job)
            facts["simulation_seed"] = job.seed
        else:
            ore = OreBook.read(source, options, reader.ore)
            names, cube = ore.netting_sets, ore.cube
            facts |= options.given | ({"ore_output": ore.folder} if ore.folder != source else {})
        if ore is None and options.given:
            flag = next(iter(options.given)).replace("_", "-")
            raise InputError(f"--{flag} is for a run of ORE, and {source} is not one")
        own = {name: job.terms(name) if job else {} for name in names or [UNNAMED]}
        for name in chosen:
            check_choice(name, "--netting-set", own)
        terms = dict.fromkeys(chosen or own, Terms())
        return cls(terms, cube, facts, dict(job.stress) if job else {}, ore=ore, _own_terms=own)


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
