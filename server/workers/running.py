"""What a worker does with its work, in a process of ours or of Dask's."""

import math
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from itertools import chain, islice
from queue import SimpleQueue
from typing import Any

from aloha_mri.gadgets.engine.executor import Solve, Solved, Task, in_order, run_job
from aloha_mri.server.workers.batches import BATCH_SECONDS, MOST_JOINED, Work, can_follow, joined, size_of, split
from aloha_mri.solver import Job
from aloha_mri.solver.threads import MOST_THREADS, using_threads

_Request = tuple[list[Job], Future[list[Solved]]]


@dataclass
class Runner:
    device: str
    threads: int
    warnings: tuple[str, ...]  # for every image that is solved here
    check_cancelled: Callable[[], None]
    # Between the jobs of a long task, it lets another scan's work in. It gives the number of threads from then on.
    pause: Callable[[], int]
    elsewhere: Solve | None = None  # for such jobs, if other machines can help
    _summary: Solved = field(default_factory=lambda: Solved(None, "", 0))
    _pace: float = 0.0

    def run(self, work: Work) -> Solved:
        """Its device is empty if there was nothing to solve."""
        start, tasks = time.perf_counter(), work if isinstance(work, list) else [work]
        if isinstance(work, Job):
            results = [self._solve(work, self.threads).result]
        elif self.device == "cpu" and not isinstance(work, list):
            results = [self._do(work, self._on_the_cpu)]
        else:
            results = self._in_step([task for task in tasks if not isinstance(task, Job)])
        result = results if isinstance(work, list) else results[0]
        return replace(self._summary, result=result, seconds=time.perf_counter() - start)

    def _do(self, task: Task, solve: Solve) -> object:
        with using_threads(self.threads):  # for the passes over a large buffer
            return task(solve, self.check_cancelled)

    def _solve(self, job: Any, threads: int) -> Solved:
        solved = run_job(job, self.device, self.check_cancelled, threads)
        solved = replace(solved, warnings=(*self.warnings, *solved.warnings))
        if solved.cuda_error:  # only a new process can use the GPU again
            self.device, self.warnings = "cpu", solved.warnings
        if solved.cuda_error or not (self._summary.device == "cpu" and self._summary.warnings):  # the worst news
            self._summary = replace(solved, result=None)
        return solved

    def _on_the_cpu(self, jobs: Iterator[Job]) -> Iterator[Solved]:
        """One job gets all the threads. Of several, as of a volume's planes, each gets one."""
        first = list(islice(jobs, 2))
        if len(first) < 2:
            yield from (self._solve(job, self.threads) for job in first)
            return
        jobs = chain((first.pop(0) for _ in range(2)), jobs)
        if self.elsewhere:
            yield from self.elsewhere(jobs)
            return
        with ThreadPoolExecutor(MOST_THREADS, "job") as pool:
            yield from in_order(lambda job: pool.submit(self._solve, job, 1), self.pause, jobs)

    def _in_step(self, tasks: list[Task]) -> list[object]:
        """Each task has a thread. Whenever all wait for the solver, this one solves their jobs as batches."""
        requests: SimpleQueue[_Request | None] = SimpleQueue()

        def solve(jobs: Iterator[Job]) -> Iterator[Solved]:
            for job in jobs:
                more = min(int(BATCH_SECONDS * self._pace / size_of(job)), MOST_JOINED) - 1
                requests.put(([job, *islice(jobs, max(more, 0))], answer := Future[list[Solved]]()))
                yield from answer.result()

        def work(task: Task) -> object:
            try:
                return self._do(task, solve)
            finally:
                requests.put(None)

        with ThreadPoolExecutor(len(tasks), "task") as pool:
            futures, running = [pool.submit(work, task) for task in tasks], len(tasks)
            while asked := [request for _ in range(running) if (request := requests.get())]:
                running = len(asked)
                try:
                    self.threads = self.pause() if self._summary.device else self.threads
                    solved = iter(self._in_batches([job for jobs, _ in asked for job in jobs]))
                    for jobs, answer in asked:
                        answer.set_result(list(islice(solved, len(jobs))))
                except Exception as error:
                    for _, answer in asked:
                        answer.set_exception(error)
            return [future.result() for future in futures]

    def _in_batches(self, jobs: list[Job]) -> list[Solved]:
        solved: dict[int, Solved] = {}
        while waiting := [at for at in range(len(jobs)) if at not in solved]:
            places = waiting[:1]
            for at in waiting[1:]:
                places += [at] * can_follow([jobs[place] for place in places], jobs[at], math.inf)
            batch = [jobs[at] for at in places]
            whole = self._solve(joined(batch), self.threads)
            self._pace = sum(map(size_of, batch)) / whole.seconds
            solved.update(zip(places, split(whole, batch), strict=True))
        return [solved[at] for at in range(len(jobs))]
