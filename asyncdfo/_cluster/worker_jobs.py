"""Why a Dask worker died, if it was a SLURM job, as those of dask-jobqueue are."""

import shutil

import anyio

from asyncdfo._jobs.line import Line
from asyncdfo._jobs.scheduler import Listed, State, limit_reached
from asyncdfo._jobs.slurm import Slurm

JOB_ID = "SLURM_JOB_ID"
"""The variable in a worker's environment that names its job."""
_DIED = (
    "Every worker that ran this call died. Does it crash, run out of memory, or take longer than the "
    "workers' wall time?"
)
_PATIENCE = 45.0
"""Seconds for which SLURM may list a job as running that it is ending."""


class WorkerJobs:
    def __init__(self) -> None:
        self.by_worker: dict[str, str | None] = {}
        self._line = Line(Slurm(), lambda text: None)

    async def cause_of_death(self, worker: str, seconds: float) -> str | None:
        """Why a call fails that has lost its last worker after so long. None if it deserves another try.

        Dask counts each death against the call. But the workers of a job die together, and Dask hands the
        call from one to the next as they do. So a single job's end can use up all of a call's tries.
        """
        job = await self._ended(self.by_worker.get(worker))
        if job is None or job.state in (State.COMPLETED, State.FAILED):
            return _DIED
        if job.state is State.OUT_OF_MEMORY:
            return limit_reached("Dask worker's job", job.state, None, "the workers' `memory`")
        if job.state is State.OUT_OF_TIME and seconds > 0.9 * job.seconds:
            return limit_reached("Dask worker's job", job.state, None, "the workers' `walltime`")
        return None

    async def _ended(self, number: str | None) -> Listed | None:
        if number is None or not shutil.which("squeue"):
            return None
        began = anyio.current_time()
        with anyio.move_on_after(_PATIENCE):
            while True:
                await self._line.refresh((anyio.current_time() - began) / 2)
                if self._line.listed_at >= began:
                    job = next((job for job in self._line.listing if job.id == number), None)
                    if job is None or not job.state.is_active:
                        return job
                await anyio.sleep(0.2)
        return None
