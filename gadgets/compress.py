"""Coil compression ahead of the rest of the chain."""

from collections.abc import Iterable
from functools import partial

from pydantic import Field

from aloha_mri.data.kspace import KSpace
from aloha_mri.gadgets.engine.jobs import BufferGadget, JobContext
from aloha_mri.solver.compression import compression_matrix


class Compress(BufferGadget):
    """Replaces the coils with fewer virtual ones, for good. One matrix serves all frames and echoes of a slice."""

    coils: int | None = Field(
        None, ge=1, description="Virtual coils to keep. When not given, all stay: the solver compresses by itself."
    )

    def process(self, buffer: KSpace, job: JobContext) -> Iterable[object]:
        if not self.coils or self.coils >= len(buffer.data):
            return [buffer]
        planes = buffer.mask.reshape(-1, *buffer.mask.shape[-2:])
        own = partial(compression_matrix, buffer.data.reshape(-1, *planes.shape), planes, self.coils)
        matrix = job.calibration.slice.settle(("coil basis", len(buffer.data)), own)
        return [buffer.mixed(matrix).noted(AlohaCompressedCoils=self.coils)]
