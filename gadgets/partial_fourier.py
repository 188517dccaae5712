"""Fills a one-sided margin of k-space from its mirror image."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Literal

from pydantic import Field

from aloha_mri.data.kspace import KSpace
from aloha_mri.gadgets.engine.gadget import Ability
from aloha_mri.gadgets.engine.jobs import BufferGadget, JobContext
from aloha_mri.imaging.partial_fourier import is_one_sided, pocs


class PartialFourier(BufferGadget):
    """POCS for partial Fourier and asymmetric echoes."""

    abilities = Ability.FILLS_MARGINS

    method: Literal["auto", "pocs", "zero"] = Field(
        "auto", description="auto: POCS, but zero filling when the chain makes phase or complex images."
    )

    def process(self, buffer: KSpace, job: JobContext) -> Iterable[object]:
        if not any(map(is_one_sided, buffer.data.shape[2:], buffer.extent)):
            return [buffer]
        if buffer.has_gaps or self.method == "zero" or (self.method == "auto" and job.scan.phase_wanted):
            return [buffer.noted(AlohaMargin="zero")]
        data = buffer.data if job.scan.in_place else buffer.data.copy()
        pocs(data, buffer.extent)
        return [replace(buffer, data=data).noted(AlohaMargin="pocs")]
