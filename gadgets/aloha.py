"""Fills the missing samples of each buffer."""

from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future
from typing import cast

from pydantic import field_validator

from aloha_mri.data.kspace import KSpace
from aloha_mri.gadgets.engine.executor import Solved
from aloha_mri.gadgets.engine.gadget import Ability, Gadget, Kind, Messages, ScanContext
from aloha_mri.gadgets.engine.lessons import Lessons
from aloha_mri.imaging.completing import complete_buffer, needs_solver
from aloha_mri.solver import Job, Options, Result


class Aloha(Gadget, Options):
    """Weighting, pyramidal low-rank Hankel completion and unweighting, inside the acquired extent.

    Each job takes all three steps on its worker, so that its data cross to the device once.
    """

    takes = (Kind.KSPACE,)
    abilities = Ability.FILLS_GAPS

    @field_validator("volume")
    @classmethod
    def _from_the_scan(cls, volume: bool) -> bool:
        if volume:
            raise ValueError("a chain tells 3-D scans by their partitions; leave it out")
        return volume

    def run(self, messages: Messages, scan: ScanContext) -> Messages:
        lessons = Lessons(scan.executor)
        for message in messages:
            if isinstance(message, KSpace) and needs_solver(message, self):
                yield from self._completed(message, lessons, scan)
            else:
                yield message

    def _completed(self, buffer: KSpace, lessons: Lessons, scan: ScanContext) -> Iterator[KSpace]:
        devices: set[str] = set()
        warnings: list[str] = []

        def result_of(future: Future[Solved]) -> Result:
            solved = future.result()
            devices.add(solved.device)
            warnings.extend(solved.warnings)
            scan.add_time("aloha", solved.seconds)
            return cast(Result, solved.result)

        def solve(jobs: Iterator[Job]) -> Iterator[Result]:
            waiting: deque[Future[Solved]] = deque()
            for job in jobs:
                reuses = job.calibration_key is not None
                waiting.append(lessons.submit(job, buffer.location) if reuses else scan.executor.submit(job))
                if len(waiting) > 3 * scan.executor.capacity:
                    yield result_of(waiting.popleft())
            while waiting:
                yield result_of(waiting.popleft())

        for done in complete_buffer(buffer, self, solve, scan.in_place):
            solved = "AlohaSolver" in done.meta
            yield done.noted(AlohaDevice=" ".join(sorted(devices))).warned(*warnings) if solved else done
