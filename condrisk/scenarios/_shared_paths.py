"""One simulation of a job's paths, for all of its netting sets."""

import threading
from typing import Any

from condrisk.scenarios._limits import machine_memory
from condrisk.scenarios._recipe import Recipe
from condrisk.scenarios._scenario import Scenario

_SHARE_OF_MEMORY = 1 / 8


class SharedPaths:
    """Keeps paths until they have been asked for `uses` times, unless they are too large to keep.

    A copy in another process keeps nothing, as it cannot know how many sets will come its way.
    """

    def __init__(self, uses: int = 1) -> None:
        self._uses, self._lock = uses, threading.Lock()
        self._left, self._key = 0, tuple[Any, ...]()
        self._kept: Scenario | None = None

    def get(self, recipe: Recipe) -> Scenario:
        plan = recipe.plan
        size = 8 * 5 * len(plan.times) * plan.n_paths * len(plan.market.state_names)
        if self._uses == 1 or size > _SHARE_OF_MEMORY * machine_memory():
            return recipe.scenario()
        with self._lock:
            paths, key = self._kept, (plan, recipe.seed, recipe.device)
            if paths is None or key != self._key:
                paths = recipe.scenario()
                self._left, self._key = self._uses, key
            self._left -= 1
            self._kept = paths if self._left else None
            return paths

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return SharedPaths, ()
