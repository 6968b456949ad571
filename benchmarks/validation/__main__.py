"""Write the tables of docs/validation.md."""

import argparse
import time
from collections.abc import Sequence

from benchmarks._common import publish
from benchmarks.validation._sections import SECTIONS


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.validation", description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"of {', '.join(SECTIONS)}; by default all")
    parser.add_argument("--quick", action="store_true", help="one small case each; writes nothing")
    options = parser.parse_args(arguments)
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"no section {min(unknown)!r}; choose from {', '.join(SECTIONS)}")
    for section in options.sections or SECTIONS:
        start = time.process_time()
        for name, rows in SECTIONS[section](0.05 if options.quick else 1):
            # The page has no slot for a quick table, so it is only printed.
            publish(f"{'quick' if options.quick else 'validation'}-{name}", rows)
        print(f"{section}: {time.process_time() - start:.0f} CPU seconds\n")


if __name__ == "__main__":
    main()
