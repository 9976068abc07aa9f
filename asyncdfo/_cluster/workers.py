"""What a run needs of a place that runs its calls. An executor and Dask each provide it."""

from collections.abc import Mapping
from typing import Protocol

from asyncdfo._cluster.shipping import Depot
from asyncdfo._cluster.worker_side import Job, Missing, Reply

PARTING = 1.5
"""Seconds to wait for the workers to end their processes."""


class Workers(Protocol):
    async def submit(self, job: Job, worker: str | None, seconds: float) -> Reply | Missing | None:
        """Run a job, best on the given worker. It is expected to take this long."""

    async def supply(self, missing: Missing, depot: Depot, asked: float) -> Mapping[str, bytes]:
        """Send a worker what it lacked for a job submitted at `asked`, or return that to go with the job."""
