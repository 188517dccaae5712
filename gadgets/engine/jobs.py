"""One buffer's way through neighbouring gadgets, as one job."""

import time
from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar, NamedTuple

from aloha_mri.data.calibration import Calibration, Calibrations
from aloha_mri.data.finding import applying
from aloha_mri.data.kspace import KSpace
from aloha_mri.errors import AlohaError, CancelledError, where
from aloha_mri.gadgets.engine.dispatch import Outcome, on_workers
from aloha_mri.gadgets.engine.executor import Executor, Solve, Solved, in_order
from aloha_mri.gadgets.engine.gadget import Gadget, Kind, Messages, ScanContext
from aloha_mri.gadgets.engine.watching import blaming, release, watched
from aloha_mri.solver import Job
from aloha_mri.sorting.bucket import Bucket

Buffer = Bucket | KSpace


class JobContext(NamedTuple):
    scan: ScanContext
    calibration: Calibration
    solve: Solve | None  # None if completions are only to be planned
    given: Any  # by this gadget's `before`


class Given(NamedTuple):
    """What a gadget's `before` yields in front of a buffer, for its `process` to have."""

    gadget: Gadget
    value: object


class BufferGadget(Gadget):
    """A gadget that works on a buffer at a time, on any worker. What it must remember goes in the calibration."""

    takes: ClassVar[tuple[Kind, ...]] = (Kind.KSPACE,)

    def before(self, messages: Messages, scan: ScanContext) -> Messages:
        """In the server's process, on what goes into the jobs."""
        return messages

    @abstractmethod
    def process(self, buffer: Any, job: JobContext) -> Iterable[object]: ...

    def after(self, messages: Messages, scan: ScanContext) -> Messages:
        """In the server's process, on what comes out of the jobs."""
        return messages

    def run(self, messages: Messages, scan: ScanContext) -> Messages:
        return as_jobs(((type(self).__name__.lower(), self),), messages, scan)


Stage = tuple[tuple[str, BufferGadget], ...]  # with their names


class KeepUnfilled(BufferGadget):
    """Gives each buffer a copy of itself, for a noise map's replicas to start from."""

    def process(self, buffer: KSpace, job: JobContext) -> Iterable[object]:
        yield replace(buffer, unfilled=replace(buffer, data=buffer.data.copy()))


@dataclass(frozen=True, eq=False)
class BufferJob:
    stage: Stage
    scan: ScanContext
    buffer: Buffer
    given: dict[int, object]  # by the gadget's place in the stage
    calibration: Calibration = field(default_factory=lambda: Calibrations().copy_for((), 0))

    @property
    def location(self) -> tuple[int, int]:
        return self.buffer.location

    @property
    def nbytes(self) -> int:
        return self.buffer.nbytes if isinstance(self.buffer, Bucket) else self.buffer.data.nbytes

    def calibrated(self, calibration: Calibration) -> "BufferJob":
        return replace(self, calibration=calibration)

    def __call__(self, solve: Solve, check_cancelled: Callable[[], None]) -> Outcome:
        messages: list[object] = [self.buffer]
        scan, seconds = replace(self.scan, check_cancelled=check_cancelled), []
        try:
            for at, (name, gadget) in enumerate(self.stage):
                check_cancelled()
                start = time.perf_counter()
                if gadget.wants_replicas() and (refill := _refill(self.stage[:at])) is not None:
                    scan = replace(scan, fill_again=partial(_here, refill, scan=scan, solve=solve))
                job = JobContext(scan, self.calibration, solve if scan.solves else None, self.given.get(at))
                with blaming(name, where), applying(scan.skip) as silent:
                    messages = [new for old in messages for new in _processed(gadget, old, job)]
                messages = [each.found(*silent) if isinstance(each, KSpace) else each for each in messages]
                seconds.append((name, time.perf_counter() - start))
        except CancelledError:
            raise
        except AlohaError as error:  # it counts only if the calibration was right, and after the earlier jobs' images
            return Outcome([], self.calibration.used(), seconds, type(error)(str(error)))
        return Outcome(messages, self.calibration.used(), seconds)


def as_jobs(stage: Stage, messages: Messages, scan: ScanContext) -> Messages:
    for name, gadget in stage:
        messages = watched(name, gadget.before, messages, scan)
    # Replicas that must pass a plug-in can do so only in this process.
    stays = any(gadget.wants_replicas() and _refill(stage[:at]) is None for at, (_, gadget) in enumerate(stage))
    if scan.workers is None or stays:
        messages = _here(stage, messages, scan, partial(_by_executor, scan.executor))
    else:
        messages = on_workers(_jobs(stage, messages, scan.for_a_worker()), BufferJob, scan.workers, scan.add_time)
    for name, gadget in reversed(stage):
        messages = watched(name, gadget.after, messages, scan)
    return messages


def _jobs(stage: Stage, messages: Messages, scan: ScanContext) -> Messages:
    given: dict[int, object] = {}
    try:
        for message in messages:
            if isinstance(message, Given):
                given[next(at for at, (_, gadget) in enumerate(stage) if gadget is message.gadget)] = message.value
            else:
                yield BufferJob(stage, scan, message, dict(given)) if isinstance(message, Buffer) else message
    finally:
        release(messages)


def _here(stage: Stage, messages: Messages, scan: ScanContext, solve: Solve) -> Messages:
    """One job after the other, in this thread."""
    calibrations, jobs = Calibrations(), _jobs(stage, messages, scan)
    try:
        for job in jobs:
            if not isinstance(job, BufferJob):
                yield job
                continue
            calibration = calibrations.copy_for(job.location, calibrations.next_number(job.location))
            outcome = job.calibrated(calibration)(solve, scan.check_cancelled)
            calibrations.accept(job.location, outcome.calibration)
            yield from outcome.handed_on(scan.add_time)
    finally:
        release(jobs)


def _by_executor(executor: Executor, jobs: Iterator[Job]) -> Iterator[Solved]:
    return in_order(executor.submit, lambda: executor.capacity, jobs)


def _processed(gadget: BufferGadget, message: object, job: JobContext) -> Iterable[object]:
    return gadget.process(message, job) if isinstance(message, Buffer) else [message]


def _refill(earlier: Stage) -> Stage | None:
    """The gadgets after `KeepUnfilled`, if that is among these."""
    return next((earlier[at + 1 :] for at, (_, gadget) in enumerate(earlier) if isinstance(gadget, KeepUnfilled)), None)
