"""Removes readout oversampling, which halves the solver's work."""

from collections.abc import Iterable

from aloha_mri.corrections.oversampling import crop_readout
from aloha_mri.data.kspace import KSpace
from aloha_mri.gadgets.engine.gadget import Ability
from aloha_mri.gadgets.engine.jobs import BufferGadget, JobContext
from aloha_mri.solver.encodings.noncartesian import NonCartesian


class Oversampling(BufferGadget):
    """Crops the readout direction to the recon field of view."""

    abilities = Ability.CROPS

    def process(self, buffer: KSpace, job: JobContext) -> Iterable[object]:
        yield buffer if _has_holes(buffer) else crop_readout(buffer)


def _has_holes(buffer: KSpace) -> bool:
    """Within Cartesian lines. Cropping would smear them, so it is left to the image."""
    if isinstance(buffer.encoding, NonCartesian) or buffer.completed:
        return False
    mask = buffer.mask
    runs = mask[..., 0] + (mask[..., 1:] > mask[..., :-1]).sum(axis=-1)
    return bool(runs.max() > 1)
