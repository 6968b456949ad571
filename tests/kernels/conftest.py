from collections.abc import Iterator

import pytest

from condrisk.kernels._library import available, using


@pytest.fixture(params=available())
def instruction_set(request: pytest.FixtureRequest) -> Iterator[str]:
    """Runs a test once under each build of the kernels that this processor can run."""
    with using(request.param):
        yield request.param
