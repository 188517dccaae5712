"""Finds damaged samples, and has them filled like missing ones."""

from collections.abc import Iterable

from pydantic import Field

from aloha_mri.corrections.repair import repair
from aloha_mri.data.kspace import KSpace
from aloha_mri.gadgets.engine.gadget import Ability
from aloha_mri.gadgets.engine.jobs import BufferGadget, JobContext


class Repair(BufferGadget):
    """Finds spikes, lines that contradict the rest, and dead or noisy channels. Non-Cartesian scans pass unchanged."""

    abilities = Ability.ANY_WIDTH

    enabled: bool = Field(True, description="Off keeps every sample as it was measured, and looks for no damage.")

    def keeps_damage(self) -> bool:
        return not self.enabled

    def process(self, buffer: KSpace, job: JobContext) -> Iterable[object]:
        if self.enabled:
            name = "channel weights", len(buffer.data)
            earlier = job.calibration.slice.get(name, {})
            buffer, weights = repair(buffer, earlier, job.scan.fills_gaps, job.scan.in_place)
            if weights != earlier:
                job.calibration.slice.put(name, weights)
        yield buffer
