"""Every XVA example in a checkout of ORE's repository, and the outside runs, against ORE's xva.csv.

    python -m benchmarks.ore_examples PATH_TO_ORE_CHECKOUT

An example counts where it has cubes: kept in ExpectedOutput, or in Output once it has been run.
"""

import sys
import warnings
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

from benchmarks._common import SHARED, publish
from condrisk.engine.jobs._book_inputs import BookInputs
from condrisk.engine.jobs._xva import XVAJob
from condrisk.engine.ore._book import OreOptions
from condrisk.engine.reports._page import label
from condrisk.errors import FileFormatError, InputError
from condrisk.scenarios.ore._input import OreInput

# The outside runs keep neither ore.xml nor, most of them, a curve. Their notes give these for
# all whose defaulting name has a flat curve.
STATED = {"counterparty_hazard": 0.01, "counterparty_recovery": 0.4}


class Run(NamedTuple):
    name: str
    folder: Path
    source: Path
    flags: dict[str, float]


def examples(checkout: Path) -> Iterator[Run]:
    root = checkout / "Examples"
    for folder in sorted({path.parent for path in root.rglob("*cube*.csv*")}):
        tops = [p for p in (folder, *folder.parents) if p.name in ("ExpectedOutput", "Output")]
        if tops:
            source = _input_of(tops[0].parent, folder.relative_to(tops[0])) or folder
            name = folder.relative_to(root).as_posix().replace("/ExpectedOutput", "")
            yield Run(name, folder, source, {})


def _input_of(example: Path, below: Path) -> Path | None:
    """The example's ore.xml that writes to this folder, by its script's order if several do."""
    script = "".join(p.read_text("utf-8") for p in sorted(example.glob("run*.py")))
    script += "".join(p.read_text("utf-8") for p in sorted(example.glob("*.ipynb")))
    writers = []
    for path in sorted(example.glob("Input/ore*.xml")):
        try:
            given = OreInput.read(path)
        except FileFormatError:
            continue
        if given.is_on("active") and Path(given.get("setup", "outputPath")) == "Output" / below:
            writers.append(path)
    return max(writers, key=lambda p: (script.rfind(p.name), p.name == "ore.xml"), default=None)


def outside_runs() -> Iterator[Run]:
    root = SHARED / "data/ore"
    for folder in sorted(path.parent for path in root.rglob("xva.csv")):
        whole = folder.name in ("three_sets", "wrong_way", "flipped_view")
        yield Run(folder.name, folder, folder, {} if whole else STATED)


def compare(run: Run) -> tuple[str, str]:
    """How far the run agrees with ORE, and why no further."""
    options = OreOptions(run.folder if run.source != run.folder else None)
    try:
        with warnings.catch_warnings(), TemporaryDirectory() as out:
            warnings.simplefilter("ignore")
            book = BookInputs.read(run.source, flags=run.flags, options=options)
            outcome = XVAJob(Path(out), 0).value(book)
            table = book.ore.reconciliation(outcome.results, own_margin=False)
    except (InputError, FileFormatError) as error:
        return "refused", str(error).replace(str(run.folder), run.name)
    if outcome.failures:
        return "refused", str(next(iter(outcome.failures.values())))
    if table is None:
        return "read", "No xva.csv to compare with"
    if run.source == run.folder:  # Without ore.xml, the other figures have no terms.
        table = table[table.measure == "cva"]
    causes, missed = [], table[~table.matches]
    # What would write a missing file is left out, and names, so that like causes fall together.
    brief = missed.cause.replace(
        [";.*", r"the \w+ curve '.*'", "survival of '[^']*'"],
        ["", "their curves", "survival"],
        regex=True,
    )
    for cause, rows in missed.groupby(brief, sort=False):
        gap = (rows.difference / rows.ore).abs()[rows.condrisk != 0]
        size = "missing" + f", or off by up to {gap.max():.2%}" * bool(len(gap))
        size = size if len(gap) < len(rows) else f"off by up to {gap.max():.2%}"
        causes.append(f"{', '.join(map(label, rows.measure.unique()))} {size}: {cause}")
    cva = table[table.measure == "cva"].matches.all()
    return "all" if not causes else "cva" if cva else "read", ". ".join(causes)


def main(checkout: Path) -> None:
    counts, misses = [], []
    for title, runs in (("ORE's examples", examples(checkout)), ("Other runs", outside_runs())):
        seen: Counter[str] = Counter()
        for run in runs:
            agreement, causes = compare(run)
            seen[agreement] += 1
            print(f"{run.name}: {agreement}", file=sys.stderr, flush=True)
            if causes:
                misses.append({"Run": run.name, "What differs, and why": causes})
        counts.append(
            {
                "Runs with cubes": title,
                "Count": seen.total(),
                "Read": seen.total() - seen["refused"],
                "CVA matches": seen["cva"] + seen["all"],
                "Every figure compared matches": seen["all"],
            }
        )
    publish("ore-examples", counts)
    publish("ore-examples-misses", misses)


if __name__ == "__main__":
    if len(sys.argv) != 2 or not (Path(sys.argv[1]) / "Examples").is_dir():
        sys.exit("give the path of a checkout of ORE's repository, which holds Examples")
    main(Path(sys.argv[1]))
