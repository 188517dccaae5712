"""Coil compression ahead of the rest of the chain."""

from pydantic import Field

from aloha_mri.data.kspace import KSpace
from aloha_mri.fourier import Array
from aloha_mri.gadgets.engine.gadget import Gadget, Kind, Messages, ScanContext
from aloha_mri.solver.compression import compression_matrix


class Compress(Gadget):
    """Replaces the coils with fewer virtual ones, for good. One matrix serves all frames and echoes of a slice."""

    takes = (Kind.KSPACE,)

    coils: int | None = Field(
        None, ge=1, description="Virtual coils to keep. When not given, all stay: the solver compresses by itself."
    )

    def run(self, messages: Messages, scan: ScanContext) -> Messages:
        matrices: dict[tuple[int, ...], Array] = {}
        for message in messages:
            if isinstance(message, KSpace) and self.coils and self.coils < len(message.data):
                place = (*message.location, len(message.data))
                if place not in matrices:
                    planes = message.mask.reshape(-1, *message.mask.shape[-2:])
                    matrices[place] = compression_matrix(message.data.reshape(-1, *planes.shape), planes, self.coils)
                message = message.mixed(matrices[place]).noted(AlohaCompressedCoils=self.coils)
            yield message
