"""A real Dask scheduler with two workers, on loopback."""

from contextlib import contextmanager

import pytest


@contextmanager
def two_workers():
    """Yield the scheduler's address and the workers' process ids."""
    distributed = pytest.importorskip("distributed")
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            silence_logs=50,
        ) as cluster,
    ):
        yield cluster.scheduler_address, [nanny.pid for nanny in cluster.workers.values()]
