"""Jobs that a GPU takes at once: about a second's work, so that no other scan waits for longer."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate, pairwise

from aloha_mri.gadgets.engine.executor import Solved, Task
from aloha_mri.solver.job import Job, Result, join

BATCH_SECONDS = 1.0
MOST_JOINED = 8

Work = Job | Task | list[Task]  # what a worker is sent


def size_of(job: Job | Task) -> int:
    return int(job.kspace.nbytes if isinstance(job, Job) else job.nbytes)


def can_follow(batch: Sequence[Job | Task], job: Job | Task, pace: float) -> bool:
    """`pace` is in bytes a second. Tasks can always run together, and join what they have to solve."""
    last = batch[-1]
    alike = last.can_join(job) if isinstance(last, Job) and isinstance(job, Job) else type(last) is type(job)
    return alike and len(batch) < MOST_JOINED and sum(map(size_of, (*batch, job))) <= BATCH_SECONDS * pace


def joined(batch: Sequence[Job | Task]) -> Work:
    tasks = [job for job in batch if not isinstance(job, Job)]
    return batch[0] if len(batch) == 1 else tasks or join([job for job in batch if isinstance(job, Job)])


def split(solved: Solved, batch: Sequence[Job | Task]) -> list[Solved]:
    parts = whole = solved.result
    if len(batch) == 1:
        return [solved]
    if isinstance(whole, Result):
        ends = accumulate((len(job.kspace) for job in batch if isinstance(job, Job)), initial=0)
        parts = [Result(whole.kspace[a:b], whole.settings, whole.reports[a:b]) for a, b in pairwise(ends)]
    return [replace(solved, result=part, seconds=solved.seconds / len(batch)) for part in parts]
