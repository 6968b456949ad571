"""A real Dask cluster of separate processes, on the loopback interface."""

import pytest


@pytest.fixture(scope="module")
def client():
    """Two single-thread workers. Never the default scheduler: pass it, or use `as_current`."""
    distributed = pytest.importorskip("distributed", reason="needs the dask extra")
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            processes=True,
            host="127.0.0.1",
            dashboard_address=None,
            # Without this the scheduler's health and metrics pages take a fixed port.
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as connected,
    ):
        yield connected


@pytest.fixture
def cluster(client):
    """The same as Dask's current scheduler. A client in the config would stop worker restarts."""
    with client.as_current(), pytest.importorskip("dask").config.set(scheduler="distributed"):
        yield client
