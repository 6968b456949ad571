"""Sizes that are refused before any work is done."""

import os
from pathlib import Path

from condrisk.errors import InputError

MAX_YEARS = 200.0
MAX_DATES = 100_000
_ASSUMED_MEMORY = 64 << 30
_CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")


def check_memory(numbers_per_path: int, n_paths: int) -> None:
    """Refuse a simulation that could not fit in this machine's memory."""
    needed, memory = 8 * numbers_per_path * n_paths, machine_memory()
    if needed > memory:
        raise InputError(
            f"{n_paths:,} paths need about {needed >> 30:,} GiB on these dates, and this machine "
            f"has {memory / 2**30:.1f} GiB; use fewer paths or dates"
        )


def machine_memory() -> int:
    """The bytes of physical memory, or the container's limit if that is lower."""
    try:
        memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return _ASSUMED_MEMORY
    try:
        return min(memory, int(_CONTAINER_LIMIT.read_text()))
    except (OSError, ValueError):
        return memory
