"""Shares the workers among scans, a job at a time, so that a long scan cannot starve a short one."""

import threading
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from aloha_mri.errors import AlohaError, CancelledError, DeviceError, WorkerError
from aloha_mri.gadgets.engine.executor import Solved, Task
from aloha_mri.server.logs import log, scan_log, where
from aloha_mri.server.workers.batches import MOST_JOINED, Work, can_follow, joined, size_of, split
from aloha_mri.solver import Job
from aloha_mri.solver.device import SelfTest

MOST_GPU_LOSSES = 3  # jobs in a row that end in an error of CUDA, after which no new process is tried


class WorkerLostError(WorkerError):
    """The worker died. Another may succeed."""


class WorkerReplacedError(WorkerError):
    """It happened while this work paused for another scan's, so it is no fault of this scan."""


class WorkerGoneError(DeviceError):
    """The worker does not start, and has stopped trying."""


def without_gpu(test: SelfTest, cause: str) -> str:
    return f"{test.description}, because the GPU failed: {cause}"


class Turn(NamedTuple):
    scan_id: str
    cancelled: Callable[[], bool]
    shares: int  # the work may use the cores of so many workers: its own, and those of idle ones
    pause: Callable[[], int]  # long work calls it now and then. It may give the worker other work, and gives `shares`.


class Worker(Protocol):
    device: str  # its name, with the reason if it is not the one asked for; empty while it has not proved one
    kind: str  # of that device: cpu or cuda; none once the pool has given it up

    def start(self) -> None:
        """Return once a real solve has worked. Does nothing for a worker that is running."""

    def run(self, work: Work, turn: Turn) -> Solved: ...

    def stop(self) -> None: ...


@dataclass(eq=False)
class _Queued:
    job: Job | Task
    future: Future[Solved] = field(default_factory=Future)


class Lease:
    """One scan's executor."""

    job_bytes: int | None = None

    def __init__(self, pool: "Pool", scan_id: str) -> None:
        self._pool, self.scan_id = pool, scan_id
        self.capacity = sum(MOST_JOINED if worker.kind == "cuda" else 1 for worker in pool.workers)
        self.gpu_pace = 0.0  # bytes of samples a second, in this scan's last batch
        self.waiting: deque[_Queued] = deque()
        self.closed = False

    def submit(self, job: Job | Task) -> Future[Solved]:
        task = _Queued(job)
        with self._pool.changed:
            if self.closed:
                raise CancelledError("the scan was cancelled")
            if not self.waiting:
                self._pool.turns.appendleft(self)  # it has had no turn lately, so it goes first
            self.waiting.append(task)
            self._pool.changed.notify_all()
        return task.future

    def take(self, most: int) -> list[_Queued]:
        """The next job, and the like ones that are already waiting behind it, up to `most`. It never waits for more."""
        tasks = [self.waiting.popleft()]
        for task in list(self.waiting) if most > 1 else ():
            if len(tasks) < most and can_follow([each.job for each in tasks], task.job, self.gpu_pace):
                tasks.append(task)
                self.waiting.remove(task)
        return tasks

    def give_back(self, tasks: list[_Queued]) -> None:
        with self._pool.changed:
            if not self.waiting:
                self._pool.turns.appendleft(self)
            self.waiting.extendleft(reversed(tasks))
            if self.closed:
                self.close()
            self._pool.changed.notify_all()

    def close(self) -> None:
        """Drop the waiting jobs, and stop the running ones."""
        with self._pool.changed:
            self.closed = True
            if self.waiting:
                self._pool.turns.remove(self)
            while self.waiting:
                self.waiting.pop().future.set_exception(CancelledError("the scan was cancelled"))


class Pool:
    def __init__(self, workers: Sequence[Worker], attempts: int) -> None:
        self.workers, self._attempts = workers, attempts
        self.changed = threading.Condition()
        self.turns: deque[Lease] = deque()
        self.working_for = [""] * len(workers)
        self.failure: AlohaError | None = None  # of a worker's first start, or of the last worker's last
        self.on_takeover: Callable[[int], None] = lambda jobs: None  # that the CPU solved for a GPU
        self._busy = 0
        self._closed = self._warm_start = False
        self._threads: list[threading.Thread] = []

    @property
    def ready(self) -> bool:
        return not self.failure and all(worker.device for worker in self.workers)

    @property
    def queue_depth(self) -> int:
        with self.changed:
            return sum(len(lease.waiting) for lease in self.turns)

    def count_on(self, device: str) -> int:
        """How many workers really solve on cuda, on the cpu, or on none."""
        return sum((worker.kind if worker.device else "none") == device for worker in self.workers)

    def lease(self, scan_id: str = "") -> Lease:
        return Lease(self, scan_id)

    def start(self, warm: bool) -> None:
        """Warm workers start now and are replaced when they die; others start with their first job."""
        self._warm_start = warm
        for index in range(len(self.workers)):
            self._threads.append(threading.Thread(target=self._serve, args=(index,), name="pool", daemon=True))
            self._threads[-1].start()

    def close(self) -> None:
        with self.changed:
            self._closed = True
            self.changed.notify_all()
        for worker in self.workers:
            worker.stop()
        for thread in self._threads:
            thread.join(3)

    def _serve(self, index: int) -> None:
        worker, proved = self.workers[index], False
        while not self._closed:
            if self._warm_start and not (proved := self._warm(worker, proved)):
                return
            with self.changed:
                if not self.changed.wait_for(lambda: self.turns or self._closed, 1) or self._closed:
                    continue
                lease = self.turns[0]
                share = -(-len(lease.waiting) // max(self._idle, 1))  # the other cards get theirs
                tasks = self._take(lease, share if worker.kind == "cuda" else 1)
                self._busy += 1
            self._run(index, tasks, lease)
            del tasks  # or their arrays would stay until the next job

    def _take(self, lease: Lease, most: int) -> list[_Queued]:
        self.turns.remove(lease)
        tasks = lease.take(most)
        if lease.waiting:
            self.turns.append(lease)
        return tasks

    def _run(self, index: int, tasks: list[_Queued], lease: Lease) -> None:
        jobs, paused = [task.job for task in tasks], self.working_for[index]
        self.working_for[index] = lease.scan_id
        try:
            solved = self._attempt(index, jobs, lease)
            answers: Sequence[Solved | Exception] = split(solved, jobs)
            if solved.device == "cuda":
                lease.gpu_pace = sum(map(size_of, jobs)) / solved.seconds
            elif solved.warnings:
                self.on_takeover(len(jobs))
        except Exception as error:
            answers = [error] * len(tasks)
            if self._warm_start and isinstance(error, WorkerGoneError):  # for another worker, or the next start
                lease.give_back(tasks)
                answers, tasks = [], []
        with self.changed:
            self._busy -= 1  # first, so that a job which waited for this one finds the cores idle
            self.working_for[index] = paused
        for task, answer in zip(tasks, answers, strict=True):
            if isinstance(answer, Exception):
                task.future.set_exception(answer)
            else:
                task.future.set_result(answer)

    def _let_in(self, index: int, own: Lease, size: int) -> int:
        """A volume is one long job. So that it starves no slice, another scan's smaller job may come in between."""
        with self.changed:
            lease = next((each for each in self.turns if each is not own and size_of(each.waiting[0].job) < size), None)
            tasks = self._take(lease, 1) if lease and self._idle <= 0 else []
            self._busy += len(tasks)
        if lease and tasks:
            self._run(index, tasks, lease)
        return self._shares()

    @property
    def _idle(self) -> int:
        return sum(each.kind != "none" for each in self.workers) - self._busy

    def _shares(self) -> int:
        return max(1, len(self.workers) // (self._busy + self.queue_depth))

    def _warm(self, worker: Worker, proved_before: bool) -> bool:
        """Whether the worker runs. If it does not, it never will."""
        try:
            worker.start()
        except Exception as error:
            if self._closed:
                return False
            cause = error if isinstance(error, AlohaError) else DeviceError(f"a worker cannot start: {where(error)}")
            with self.changed:
                worker.kind = "none"
                if proved_before and any(each.kind != "none" for each in self.workers):
                    log.error("going on without a worker: %s", cause)
                    worker.device = f"None, because {cause}"
                else:
                    self.failure = cause
            return False
        return True

    def _attempt(self, index: int, jobs: list[Job | Task], lease: Lease) -> Solved:
        def cancelled() -> bool:
            return lease.closed or self._closed

        def pause() -> int:
            return self._let_in(index, lease, sum(map(size_of, jobs)))

        worker, work, failures = self.workers[index], joined(jobs), 0
        while failures < self._attempts:
            try:
                worker.start()
                solved = worker.run(work, Turn(lease.scan_id, cancelled, self._shares(), pause))
            except WorkerReplacedError:
                continue
            except WorkerLostError as error:
                if cancelled():
                    raise CancelledError("the scan was cancelled") from None
                cause, failures = error, failures + 1
                scan_log(lease.scan_id).warning("%s, in attempt %d of %d", error, failures, self._attempts)
            else:
                for warning in solved.warnings:
                    scan_log(lease.scan_id).warning("%s", warning)
                return solved
        raise WorkerError(
            f"{cause}, in each of {self._attempts} attempts at this scan, perhaps for lack of memory; "
            "the raw data are untouched, so rerun it with fewer workers or another chain"
        )
