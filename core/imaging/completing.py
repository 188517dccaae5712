"""Fills the missing samples of a whole buffer, of any encoding."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from aloha_mri.data.finding import WARNING, Findings, Rule
from aloha_mri.data.kspace import KSpace
from aloha_mri.data.released import GIVEN_UP
from aloha_mri.errors import InputError, log_failure
from aloha_mri.fourier import Array
from aloha_mri.solver import Job, Options, Plan, Result
from aloha_mri.solver.completion import first_findings
from aloha_mri.solver.encodings.cartesian import Cartesian

NO_ESTIMATE = Rule("no-error-estimate", WARNING, "the image's error could not be estimated ({cause})")
SKIPPED_PARTITIONS = Rule(
    "skipped-partitions",
    WARNING,
    "the stack skips partitions; filling them takes coils that differ along z, so check for folds",
)

# Gives each job's result, in order. It should draw only a few jobs ahead, or a volume is held twice.
Solve = Callable[[Iterator[Job]], Iterator[Result]]


def needs_solver(buffer: KSpace, options: Options) -> bool:
    return not buffer.completed and (buffer.encoding.always_solved(options) or buffer.has_gaps)


def complete_buffer(
    buffer: KSpace, options: Options, solve: Solve | None, in_place: bool, recall: Callable[[Job], Job] | None = None
) -> Iterator[KSpace]:
    """The completed buffer; or, of a stack that skips partitions, each wanted frame as a buffer of its own.

    One with nothing to solve comes back as it is, and one that cannot be planned says why. With no `solve`, a buffer
    counts as completed and has the findings of its sampling, but its data stay. With `in_place` they are overwritten,
    and no plug-in can have changed them.
    """
    if not needs_solver(buffer, options):
        yield buffer
        return
    data = buffer.data if in_place or solve is None else buffer.data.copy()
    try:
        if not (in_place or buffer.encoding.is_adjoint(data)):
            raise InputError("a gadget changed the gridded data, which the solver cannot follow; put it after aloha")
        plans = buffer.encoding.plans(data, buffer.mask, buffer.extent, buffer.reference, _options(buffer, options))
    except InputError as error:  # one bad buffer must not cost the others
        yield buffer.found_in_frames(buffer.encoding.unsolved(error, buffer.gaps)).found(GIVEN_UP)
        return
    if solve is None:
        planned = first_findings((work.frame_findings for work in plans), len(buffer.frames))
        buffer = replace(buffer, completed=True).found_in_frames(planned).noted(AlohaSolver=options.solver)
        buffer = buffer.noted(AlohaEpiCorrection="aloha") if plans[0].encoding.phase_groups else buffer
    else:
        buffer = _solved(replace(buffer, data=data), [replace(work, recall=recall) for work in plans], solve)
    del plans  # they hold the samples, and perhaps more
    if (skipped := buffer.encoding.skipped_partitions(buffer.mask, buffer.extent)) is None:
        yield buffer
    else:
        for volume in _as_volumes(buffer.found(*SKIPPED_PARTITIONS.fire()), skipped):
            yield from complete_buffer(volume, options, solve, in_place)


def _options(buffer: KSpace, options: Options) -> Options:
    """Plain ones, since a worker need not know the gadget that they may be part of."""
    chosen = {name: getattr(options, name) for name in Options.model_fields}
    return Options(**chosen | {"noise": buffer.noise if options.noise is None else options.noise})


def _solved(buffer: KSpace, plans: list[Plan], solve: Solve) -> KSpace:
    results = solve(job for work in plans for job in work.jobs())
    completions, failures = [], Findings()
    for work in plans:
        completion = work.assemble(results, overwrite=True)
        try:
            completion = work.judged(completion)
        except Exception as error:  # the image is worth more than its estimate
            log_failure("the error estimate failed", error)
            failures += NO_ESTIMATE.fire(cause=type(error).__name__)
        completions.append(completion)
    next(results, None)  # lets `solve` finish
    completion = buffer.encoding.joined(buffer.data, plans, completions)

    frames, settings = buffer.frames, dict(completion.settings)
    if completion.errors:  # a stack may be completed twice: in its planes, and then along kz
        pairs = zip(frames, completion.errors, strict=True)
        frames = tuple(replace(frame, error=(frame.error or 0) + own.total) for frame, own in pairs)
    buffer = replace(buffer, frames=frames, completed=True).found_in_frames(completion.frame_findings).found(*failures)
    buffer = buffer.noted(AlohaSolver=settings.pop("solver"))
    if plans[0].encoding.phase_groups and settings.get("start") in ("grouped", "reused"):
        buffer = buffer.noted(AlohaEpiCorrection="aloha")
    return buffer.noted(AlohaSettings="; ".join(f"{name}={value}" for name, value in settings.items()))


def _as_volumes(stack: KSpace, skipped: Array) -> Iterator[KSpace]:
    """Each frame of a stack whose planes are complete, as a Cartesian volume that lacks the other partitions."""
    mask = np.ones((1, *stack.mask.shape[1:]), bool)
    mask[:, skipped] = False
    for index, frame in enumerate(stack.frames):
        if frame.wanted:
            volume = replace(stack, data=stack.data[:, index : index + 1], mask=mask, frames=(frame,))
            yield replace(volume, encoding=Cartesian(), completed=False, noise=None)
