"""Fills the missing samples of each buffer."""

from collections.abc import Generator, Iterator
from concurrent.futures import Future
from contextlib import closing
from dataclasses import dataclass, replace
from itertools import takewhile
from typing import Any, cast

from pydantic import field_validator

from aloha_mri.data.kspace import KSpace
from aloha_mri.errors import InputError
from aloha_mri.fourier import Array
from aloha_mri.gadgets.engine.ahead import read_ahead, release
from aloha_mri.gadgets.engine.executor import Executor, Solved
from aloha_mri.gadgets.engine.gadget import Ability, Gadget, Kind, Messages, ScanContext
from aloha_mri.gadgets.engine.lessons import Lessons
from aloha_mri.gadgets.engine.off_grid import SamplesPlan, as_cartesian, lacks_partitions
from aloha_mri.solver import Options, Plan, Result, plan

_END_OF_JOBS = object()


@dataclass(frozen=True)
class _Planned:
    buffer: KSpace
    plan: Plan | SamplesPlan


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
        # A slice takes three places in the queue: its plan, its job and the end of its jobs.
        with closing(read_ahead(self._submit(messages, scan.executor), 3 * scan.executor.capacity + 1)) as steps:
            for step in steps:
                if isinstance(step, _Planned):
                    jobs = takewhile(lambda item: item is not _END_OF_JOBS, steps)
                    buffer = _collect(step, cast(Iterator[Future[Solved]], jobs), scan)
                    yield from self.run(as_cartesian(buffer), scan) if lacks_partitions(buffer) else [buffer]
                else:
                    yield step

    def plan(self, buffer: KSpace) -> Plan | SamplesPlan:
        volume = buffer.data.shape[2] > 1
        chosen: dict[str, Any] = {name: getattr(self, name) for name in Options.model_fields}
        options = Options(**chosen | {"volume": volume, "noise": buffer.noise if self.noise is None else self.noise})
        if buffer.samples:
            return SamplesPlan(buffer, options)
        centre = tuple(n // 2 - box.start for n, box in zip(buffer.data.shape[2:], buffer.extent, strict=True))
        if not all(0 <= at < box.stop - box.start for at, box in zip(centre, buffer.extent, strict=True)):
            raise InputError("the centre of k-space was not reached")
        reference = buffer.reference
        if reference is not None and not volume:
            reference = reference[:, reference.shape[1] // 2]
        inside = _inside(buffer)
        work = plan(buffer.data[inside], buffer.mask[inside], options, reference, centre=centre[0 if volume else 1 :])
        groups = self._groups(buffer)
        return work if groups is None else replace(work, groups=groups[buffer.extent[1]])

    def has_work(self, buffer: KSpace) -> bool:
        if buffer.samples:  # the solver improves on gridding even where that leaves no gap
            return not buffer.completed
        return buffer.has_gaps or self._groups(buffer) is not None

    def _groups(self, buffer: KSpace) -> Array | None:
        """EPI's, which only irls can complete apart."""
        return buffer.trains.groups if buffer.trains and self.solver == "irls" else None

    def _submit(self, messages: Messages, executor: Executor) -> Generator[object]:
        lessons = Lessons(executor)
        try:
            for message in messages:
                if isinstance(message, KSpace) and self.has_work(message):
                    try:
                        planned = _Planned(message, self.plan(message))
                    except InputError as error:  # one bad buffer must not cost the others
                        yield _unsolved(message, error)
                        continue
                    yield planned
                    jobs = planned.plan.jobs()
                    if planned.plan.takes_a_lesson:
                        yield from (lessons.submit(job, message.location) for job in jobs)
                    else:
                        yield from map(executor.submit, jobs)
                    yield _END_OF_JOBS
                else:
                    yield message
        finally:
            release(messages)


def _unsolved(buffer: KSpace, error: InputError) -> KSpace:
    if buffer.samples:
        warning = f"the samples off the grid are only gridded: {error}"
        return buffer.zero_filled(warning).warned(warning)
    return buffer.zero_filled(f"the missing samples cannot be filled, and are left at zero: {error}")


def _inside(buffer: KSpace) -> tuple[Any, ...]:
    """The acquired extent on the solver's axes: (kz, ky, kx), (frame, ky, kx) or (ky, kx)."""
    frames, partitions = buffer.mask.shape[:2]
    kz, ky, kx = buffer.extent
    return ..., slice(None) if frames > 1 else 0, kz if partitions > 1 else 0, ky, kx


def _collect(planned: _Planned, jobs: Iterator[Future[Solved]], scan: ScanContext) -> KSpace:
    devices: set[str] = set()
    warnings: dict[str, None] = {}

    def results() -> Iterator[Result]:
        for job in jobs:
            solved = job.result()
            devices.add(solved.device)
            warnings.update(dict.fromkeys(solved.warnings))
            scan.add_time("aloha", solved.seconds)
            yield solved.result

    pending = results()
    completion = planned.plan.assemble(pending, overwrite=scan.in_place)
    next(pending, None)  # passes the end of the jobs, if the plan has not read that far
    if isinstance(planned.plan, Plan):
        try:
            completion = planned.plan.judged(completion)
        except Exception as error:  # the image is worth more than its estimate
            warnings[f"the image's error could not be estimated ({type(error).__name__})"] = None
    data: Array = planned.buffer.data
    if not scan.in_place:
        data = data.copy()
        data[_inside(planned.buffer)] = completion.kspace
    settings = dict(completion.settings)
    grouped = planned.plan.groups is not None and settings.get("start") in ("grouped", "reused")
    corrected = {"AlohaEpiCorrection": "aloha"} if grouped else {}
    frames = planned.buffer.frames
    if completion.errors:  # a stack of spokes may be completed twice: in its planes, and then along kz
        pairs = zip(frames, completion.errors, strict=True)
        frames = tuple(replace(frame, error=(frame.error or 0) + own.total) for frame, own in pairs)
    return (
        replace(planned.buffer, data=data, frames=frames, completed=True)
        .doubted(completion.frame_warnings)
        .noted(AlohaSolver=settings.pop("solver"), AlohaDevice=" ".join(sorted(devices)), **corrected)
        .noted(AlohaSettings="; ".join(f"{name}={value}" for name, value in settings.items()))
        .warned(*warnings)
    )
