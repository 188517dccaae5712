"""Fills the missing samples of each buffer."""

from collections.abc import Iterable, Iterator

from pydantic import field_validator

from aloha_mri.data.kspace import KSpace
from aloha_mri.gadgets.engine.gadget import Ability
from aloha_mri.gadgets.engine.jobs import BufferGadget, JobContext
from aloha_mri.imaging.completing import complete_buffer
from aloha_mri.imaging.reuse import Reuse
from aloha_mri.solver import Job, Options, Result


class Aloha(BufferGadget, Options):
    """Weighting, pyramidal low-rank Hankel completion and unweighting, inside the acquired extent.

    The solver takes all three steps at once, so that the data cross to a GPU once.
    """

    abilities = Ability.FILLS_GAPS

    @field_validator("volume")
    @classmethod
    def _from_the_scan(cls, volume: bool) -> bool:
        if volume:
            raise ValueError("a chain tells 3-D scans by their partitions; leave it out")
        return volume

    def process(self, buffer: KSpace, job: JobContext) -> Iterable[object]:
        devices: set[str] = set()
        warnings: list[str] = []
        reuse = Reuse(job.calibration)

        def solve(jobs: Iterator[Job]) -> Iterator[Result]:
            assert job.solve
            for solved in job.solve(jobs):
                devices.add(solved.device)
                warnings.extend(solved.warnings)
                yield reuse.taken_from(solved.result)

        for done in complete_buffer(buffer, self, solve if job.solve else None, job.scan.in_place, reuse.given_to):
            yield done.noted(AlohaDevice=" ".join(sorted(devices))).warned(*warnings) if devices else done
