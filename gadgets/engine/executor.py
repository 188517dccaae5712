"""Where jobs run, as a chain sees it. A job is a solver's `Job`, or a `Task` that may have several of those."""

import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Any, Protocol

from aloha_mri.data.finding import applying
from aloha_mri.errors import DeviceError
from aloha_mri.solver import Job, solve
from aloha_mri.solver.backend import CudaError


@dataclass(frozen=True)
class Solved:
    result: Any  # a `Result`, or what a task gave
    device: str
    seconds: float
    warnings: tuple[str, ...] = ()
    cuda_error: str = ""  # after which the process that solved it should not be trusted with the GPU


Solve = Callable[[Iterator[Job]], Iterator[Solved]]  # in order, and only a few ahead of its consumer


class Task(Protocol):
    """It travels to a worker as a pickle."""

    @property
    def nbytes(self) -> int:
        """Of its samples."""

    def __call__(self, solve: Solve, check_cancelled: Callable[[], None], /) -> object: ...


@dataclass(frozen=True)
class Call:
    function: Callable[..., object]
    arguments: tuple[object, ...]
    skip: frozenset[str]
    nbytes = 0

    def __call__(self, *_: object) -> object:
        with applying(self.skip):
            return self.function(*self.arguments)


class Executor(Protocol):
    job_bytes: int | None  # for plug-ins that cut jobs. None is a CPU's size, which the pool joins for a GPU.

    @property
    def capacity(self) -> int:
        """How many jobs can run at once."""

    def submit(self, job: Job | Task) -> Future[Solved]: ...


def in_order(
    submit: Callable[[Job], Future[Solved]], ahead: Callable[[], int], jobs: Iterator[Job]
) -> Iterator[Solved]:
    """A `Solve`. The next job is cut and submitted before a result is handed on, so that no worker waits for that."""
    pending: deque[Future[Solved]] = deque()
    for job in jobs:
        most = ahead()
        done = [pending.popleft().result() for _ in range(len(pending) + 1 - most)]
        pending.append(submit(job))
        del job
        while done:
            yield done.pop(0)
    while pending:
        yield pending.popleft().result()


def run_job(
    job: Job, device: str = "cpu", cancel: Callable[[], None] | None = None, threads: int | None = None
) -> Solved:
    """Solve on the device. If it fails, the CPU takes over, and the result says so."""
    start = time.perf_counter()
    try:
        return Solved(solve(job, device, cancel, threads), device, time.perf_counter() - start)
    except DeviceError as error:
        if device == "cpu":
            raise
        cause, from_cuda = str(error), isinstance(error, CudaError)
    result = solve(job, "cpu", cancel, threads)  # out here, where the exception no longer holds the GPU's arrays
    return Solved(result, "cpu", time.perf_counter() - start, (taken_over(cause),), cause if from_cuda else "")


def taken_over(cause: str) -> str:
    return f"solved on the CPU, because the GPU failed: {cause}"


class InlineExecutor:
    """Solves in the caller's thread."""

    capacity = 1
    job_bytes: int | None = None

    def submit(self, job: Any) -> Future[Solved]:
        future: Future[Solved] = Future()
        future.set_result(run_job(job))
        return future
