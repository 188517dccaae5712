"""Hands what the solver learned from one frame of a slice to the later ones.

Which lesson a frame gets follows from its place in the scan alone, so timing, batches and workers cannot change it.
"""

from collections import defaultdict, deque
from collections.abc import Hashable
from concurrent.futures import Future
from dataclasses import dataclass, field, replace

from aloha_mri.gadgets.engine.executor import Executor, Solved
from aloha_mri.solver.job import Job, SolverCalibration

LAG = 4  # a frame takes no lesson from the few just before it, so that they can be solved at the same time


@dataclass
class _Series:
    frames: int = 0
    lesson: SolverCalibration | None = None  # the newest that has been taken up
    pending: deque[Future[SolverCalibration | None]] = field(default_factory=deque)


class Lessons:
    def __init__(self, executor: Executor) -> None:
        self._executor = executor
        self._series: dict[Hashable, _Series] = defaultdict(_Series)

    def submit(self, job: Job, location: Hashable) -> Future[Solved]:
        """Submit a job of one problem. It may wait for an earlier one of the same slice and sampling."""
        series = self._series[location, job.calibration_key]
        if series.frames == 1 or len(series.pending) == LAG:  # the first frame's lesson is always worth the wait
            series.lesson = series.pending.popleft().result() or series.lesson
        series.frames += 1
        solving = self._executor.submit(replace(job, calibrations=(series.lesson,)))
        series.pending.append(_new_lesson_of(solving))
        return solving


def _new_lesson_of(solving: Future[Solved]) -> Future[SolverCalibration | None]:
    """A future of its own, so that the job's k-space need not be kept."""
    learned: Future[SolverCalibration | None] = Future()

    def finished(done: Future[Solved]) -> None:
        reports = () if done.exception() else done.result().result.reports
        learned.set_result(next((report.calibration for report in reports if report.start != "reused"), None))

    solving.add_done_callback(finished)
    return learned
