"""Removes readout oversampling, which halves the solver's work."""

from aloha_mri.corrections.oversampling import crop_readout
from aloha_mri.data.kspace import KSpace
from aloha_mri.gadgets.engine.gadget import Gadget, Kind, Messages, ScanContext


class Oversampling(Gadget):
    """Crops the readout direction to the recon field of view."""

    takes = (Kind.KSPACE,)

    def run(self, messages: Messages, scan: ScanContext) -> Messages:
        for message in messages:
            yield crop_readout(message) if isinstance(message, KSpace) and not _has_holes(message) else message


def _has_holes(buffer: KSpace) -> bool:
    """Within lines on the grid. Cropping would smear them, so it is left to the image."""
    if buffer.samples or buffer.completed:
        return False
    mask = buffer.mask
    runs = mask[..., 0] + (mask[..., 1:] > mask[..., :-1]).sum(axis=-1)
    return bool(runs.max() > 1)
