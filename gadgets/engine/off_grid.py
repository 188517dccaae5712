"""How the aloha gadget completes a buffer that was measured off the grid: from its samples, a plane at a time."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain, islice

import numpy as np

from aloha_mri.data.kspace import KSpace
from aloha_mri.errors import InputError
from aloha_mri.solver import Job, Options, Result
from aloha_mri.solver.offgrid import plan_off_grid
from aloha_mri.solver.planning import CPU_JOB_BYTES, Completion
from aloha_mri.solver.quality.error import ErrorEstimate

_FAINT = 0.05  # of the brightest plane's energy: the solver's doubts about an empty slice do not mark a volume


class SamplesPlan:
    """What the aloha gadget needs of a `Plan`."""

    takes_a_lesson = False
    groups = None

    def __init__(self, buffer: KSpace, options: Options) -> None:
        assert buffer.samples
        if not buffer.samples.are_behind(buffer.data):
            raise InputError("a gadget changed the gridded data, which the solver cannot follow; put it after aloha")
        self._buffer, self._samples = buffer, buffer.samples
        (ny, nx), options = buffer.data.shape[3:], options.model_copy(update={"volume": False})
        self._plans = [plan_off_grid(plane, (ny, nx), options) for plane in buffer.samples.planes]
        self._job_counts: list[int] = []

    @property
    def frame_warnings(self) -> tuple[tuple[str, ...], ...]:
        return self._merged(plan.frame_warnings for plan in self._plans)

    def jobs(self, job_bytes: int = CPU_JOB_BYTES) -> Iterator[Job]:
        for plan in self._plans:
            jobs = list(plan.jobs(job_bytes))
            self._job_counts.append(len(jobs))
            yield from jobs

    def assemble(self, results: Iterable[Result], overwrite: bool = False) -> Completion:
        """The k-space is the buffer's inside its extent, without the axes of frames or partitions that it lacks."""
        data = self._buffer.data if overwrite else self._buffer.data.copy()
        pending, completions, energies = iter(results), [], []
        for index, (plan, row) in enumerate(zip(self._plans, self._samples.partitions, strict=True)):
            first = next(pending)  # only now is it certain that another thread has counted this plane's jobs
            completion = plan.judged(plan.assemble([first, *islice(pending, self._job_counts[index] - 1)]))
            data[:, : completion.kspace.shape[1], row] = completion.kspace
            energies.append(np.square(np.abs(completion.kspace), dtype=np.float64).sum())
            completions.append(replace(completion, kspace=None))
        self._samples.to_partitions(data)
        bright = (each for each, energy in zip(completions, energies, strict=True) if energy >= _FAINT * max(energies))
        verdicts = self._merged([self.frame_warnings, *(each.frame_warnings for each in bright)])
        warnings = tuple(dict.fromkeys(chain.from_iterable(verdicts)))
        kspace = data[:, :, *self._buffer.extent].squeeze(tuple(axis for axis in (1, 2) if data.shape[axis] == 1))
        brightest = replace(completions[int(np.argmax(energies))], errors=_mean_errors(completions, energies))
        return replace(brightest, kspace=kspace, warnings=warnings, reliable=not warnings, frame_warnings=verdicts)

    def _merged(self, planes: Iterable[tuple[tuple[str, ...], ...]]) -> tuple[tuple[str, ...], ...]:
        """For each frame, what the first plane that objects has to say. Others would repeat it with other figures."""
        verdicts: list[tuple[str, ...]] = [()] * len(self._buffer.frames)
        for said in planes:
            lacking = [("a partition has no samples in this frame, so the image lacks data",)] * len(verdicts)
            verdicts = [old or new for old, new in zip(verdicts, chain(said, lacking), strict=False)]
        return tuple(verdicts)


def _mean_errors(planes: Sequence[Completion], energies: Sequence[float]) -> tuple[ErrorEstimate, ...]:
    """Each frame's, over the planes. None unless all have one."""
    if len({len(plane.errors) for plane in planes}) > 1 or not planes[0].errors or not any(energies):
        return ()
    means = np.average([plane.errors for plane in planes], axis=0, weights=energies)
    return tuple(ErrorEstimate(*frame) for frame in means.tolist())


def lacks_partitions(buffer: KSpace) -> bool:
    """Whether a stack skips some."""
    return (
        buffer.samples is not None and len(buffer.samples.partitions) < buffer.extent[0].stop - buffer.extent[0].start
    )


def as_cartesian(buffer: KSpace) -> Iterator[KSpace]:
    """Each frame of a stack whose planes are complete, as a Cartesian volume that lacks the other partitions."""
    buffer = buffer.warned(
        "the stack skips partitions; filling them takes coils that differ along z, so check for folds"
    )
    assert buffer.samples
    mask = np.zeros((1, *buffer.mask.shape[1:]), bool)
    mask[:, list(buffer.samples.partitions)] = True
    for index, frame in enumerate(buffer.frames):
        if frame.wanted:
            data = buffer.data[:, index : index + 1]
            yield replace(buffer, data=data, mask=mask, frames=(frame,), samples=None, completed=False, noise=None)
